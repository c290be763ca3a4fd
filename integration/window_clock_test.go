package integration_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/cli/doctor"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func (w *windowed) mergeWith(cfg aggregator.Config) *kafkatest.Instance {
	in := w.Instance(w.topic)
	cfg.Config, cfg.Window, cfg.Period, cfg.WindowGrace = in.Config, windowSpec, 50*time.Millisecond, new(20*time.Second)
	kafkatest.Start(w.t, func(ctx context.Context) error { return aggregator.Run(ctx, cfg) })
	return in
}

// wantDoctorToWarn requires a warning about windows that has the text.
func (w *windowed) wantDoctorToWarn(idle time.Duration, text string) {
	w.t.Helper()
	var report doctor.Report
	doctor.Run(w.t.Context(), doctor.Deployment{
		Config: w.Instance(w.topic).Config, Services: []string{"aggregator"}, WindowGroups: []string{w.topic + "-router", w.topic + "-worker"}, WindowIdle: idle,
	}, &report)
	for _, f := range report.Findings {
		if f.Check == "windows" && f.Status == doctor.Warning && strings.Contains(f.Message+f.Fix, text) {
			return
		}
	}
	w.t.Errorf("doctor does not say %q: %v", text, report.Findings)
}

func TestAProducerWhoseClockIsFastKeepsNoWindowOpenAndIsReported(t *testing.T) {
	w := newWindowed(t)
	for partition := range 2 {
		end := w.began.Add(time.Hour)
		w.ProduceTo(w.topic, partition, append(w.tenMinutes(uint64(partition)), w.at("end", end), w.at("end", end))...)
	}
	w.route()
	w.work()
	in := w.mergeWith(aggregator.Config{WindowIdle: time.Hour})
	kafkatest.Eventually(t, "a final window", func() error {
		w.ProduceTo(w.topic, 2, w.at("fast", time.Now().Add(5*time.Minute)))
		if len(w.finals()) == 0 {
			return errors.New("there is none")
		}
		return nil
	})
	w.waitForFinals()
	in.Log.WaitFor("in the future")
	if skew := in.Metric("window_clock_skew_seconds"); skew < 200 || skew > 300 {
		t.Errorf("the skew is %v seconds", skew)
	}
	w.wantDoctorToWarn(time.Hour, "partition 2")
}

func TestWithAnIdleTimeOfNeverAPauseMakesNothingLateAndTheWaitIsExplained(t *testing.T) {
	const never = math.MaxInt64
	w := newWindowed(t)
	var bursts [2][]*kgo.Record
	for second := range 600 {
		bursts[second/300] = append(bursts[second/300], w.at(fmt.Sprint("key", second%3), w.began.Add(time.Duration(second)*time.Second)))
	}
	end := func(partition int) {
		w.ProduceTo(w.topic, partition, w.at("end", w.began.Add(time.Hour)), w.at("end", w.began.Add(time.Hour)))
	}
	end(1)
	end(2)
	w.ProduceTo(w.topic, 0, bursts[0]...)
	w.route()
	w.WaitForCommits(w.topic+"-router", w.topic)
	w.wantDoctorToWarn(never, "KEYSPLIT_WORKER_GROUP")

	w.work()
	in := w.mergeWith(aggregator.Config{WindowIdle: never})
	kafkatest.Eventually(t, "the wait to be reported", func() error {
		if in.Metric("waiting", "reason=windows") != 1 || in.Metric("window_watermark_timestamp_seconds") == 0 {
			return errors.New("it is not")
		}
		return nil
	})
	w.wantDoctorToWarn(never, "stands still in partition 0")

	w.ProduceTo(w.topic, 0, bursts[1]...)
	end(0)
	w.waitForFinals()
	w.WaitForRecords(w.topic+"-dead", 0)
	in.WaitForMetric("waiting", 0)
}
