package integration_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/router"
	"github.com/keysplit/keysplit/worker"
)

// windowed is a pipeline that counts in hopping windows of 2 minutes, 1 apart,
// on a source with two busy partitions and one that never has a record.
type windowed struct {
	*kafkatest.Cluster
	t     *testing.T
	topic string
	began time.Time // record time, a year ago
	want  map[string]int
}

const windowSpec = "2m/1m"

func newWindowed(t *testing.T) *windowed {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(3, "retention.ms=-1", "message.timestamp.after.max.ms=9223372036854775807")
	return &windowed{c, t, topic, time.Now().AddDate(-1, 0, 0).Truncate(time.Hour), map[string]int{}}
}

func (w *windowed) route() {
	cfg := router.Config{Config: w.Instance(w.topic).Config}
	kafkatest.Start(w.t, func(ctx context.Context) error { return router.Run(ctx, cfg) })
}

func (w *windowed) work() {
	cfg := worker.Config{Config: w.Instance(w.topic).Config, Window: windowSpec, Period: 50 * time.Millisecond}
	kafkatest.Start(w.t, func(ctx context.Context) error { return worker.Run(ctx, cfg) })
}

func (w *windowed) merge() (*kafkatest.Instance, *kafkatest.Running) {
	in := w.Instance(w.topic)
	cfg := aggregator.Config{Config: in.Config, Window: windowSpec, Period: 50 * time.Millisecond, WindowGrace: new(20 * time.Second), WindowIdle: 300 * time.Millisecond}
	return in, kafkatest.Start(w.t, func(ctx context.Context) error { return aggregator.Run(ctx, cfg) })
}

// at returns a record, and counts it in the naive way.
func (w *windowed) at(key string, at time.Time) *kgo.Record {
	for _, start := range []time.Time{at.Truncate(time.Minute), at.Truncate(time.Minute).Add(-time.Minute)} {
		w.want[fmt.Sprintf("%s@%d/%d", key, start.UnixMilli(), start.Add(2*time.Minute).UnixMilli())]++
	}
	return &kgo.Record{Key: []byte(key), Value: []byte("v"), Timestamp: at}
}

// tenMinutes returns a record a second, out of order by less than the grace.
func (w *windowed) tenMinutes(seed uint64) []*kgo.Record {
	rng := rand.New(rand.NewPCG(seed, 0))
	var records []*kgo.Record
	for second := range 600 {
		records = append(records, w.at(fmt.Sprint("key", rng.IntN(5)), w.began.Add(time.Duration(second+rng.IntN(15))*time.Second)))
	}
	return records
}

// finals returns the final counts, and fails if anything follows one.
func (w *windowed) finals() map[string]string {
	finals := map[string]string{}
	for _, r := range w.ReadAll(w.topic + "-merged") {
		key := string(r.Key)
		if _, again := finals[key]; again || !strings.HasSuffix(key, "@"+kafkatest.Header(r, keysplit.HeaderWindow)) {
			w.t.Fatalf("%s is %s with headers %q; it was final before: %v", key, r.Value, r.Headers, again)
		}
		if kafkatest.Header(r, keysplit.HeaderFinal) == "true" {
			finals[key] = string(r.Value)
		}
	}
	return finals
}

// waitForFinals waits until the windows of the keys that start with "key" are final.
func (w *windowed) waitForFinals() {
	w.t.Helper()
	want := map[string]string{}
	all := map[string]string{}
	for key, n := range w.want {
		if all[key] = fmt.Sprint(n); strings.HasPrefix(key, "key") {
			want[key] = all[key]
		}
	}
	w.WaitForLatest(w.topic+"-merged", all)
	kafkatest.Eventually(w.t, "final windows", func() error {
		if got := w.finals(); !maps.Equal(got, want) {
			return fmt.Errorf("%d are final, want %d", len(got), len(want))
		}
		return nil
	})
}

func TestAReplayWaitsForAPartitionThatLagsFarBehind(t *testing.T) {
	w := newWindowed(t)
	// An open transaction keeps the router from reading partition 1 at all.
	slow := w.NewClient(kgo.TransactionalID(w.topic), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	behind := w.tenMinutes(1)
	for _, r := range behind {
		r.Topic, r.Partition = w.topic, 1
	}
	if err := slow.BeginTransaction(); err != nil {
		t.Fatal(err)
	}
	if err := slow.ProduceSync(t.Context(), behind...).FirstErr(); err != nil {
		t.Fatal(err)
	}
	w.ProduceTo(w.topic, 0, append(w.tenMinutes(2), w.at("end", w.began.Add(time.Hour)))...)
	w.route()
	w.work()
	in, running := w.merge()
	w.merge()
	// A trickle shows that time passes: many periods, and longer than Idle.
	for i := range 8 {
		w.ProduceTo(w.topic, 0, w.at("end", w.began.Add(time.Hour)))
		kafkatest.Eventually(t, "a running total", func() error {
			for key, value := range w.Latest(w.topic + "-merged") {
				if strings.HasPrefix(key, "end@") && value == fmt.Sprint(i+2) {
					return nil
				}
			}
			return fmt.Errorf("none is %d", i+2)
		})
	}
	if finals := w.finals(); len(finals) > 0 || in.Metric("partials_late_total") > 0 {
		t.Fatalf("%d windows closed before the slow partition was read", len(finals))
	}

	if err := running.Stop(); err != nil { // Open windows move to the other instance.
		t.Fatal(err)
	}
	if err := slow.EndTransaction(t.Context(), kgo.TryCommit); err != nil {
		t.Fatal(err)
	}
	w.waitForFinals()
	w.WaitForRecords(w.topic+"-dead", 0)
}

func TestWindowsWaitForWorkersIgnoreTheFutureAndRefuseLateData(t *testing.T) {
	w := newWindowed(t)
	records := w.tenMinutes(3)
	future := func() *kgo.Record { return w.at("future", time.Now().AddDate(50, 0, 0)) }
	w.ProduceTo(w.topic, 0, append(append(records[:100:100], future()), records[100:]...)...)
	w.ProduceTo(w.topic, 1, w.at("end", w.began.Add(time.Hour)), future())
	in, running := w.merge()
	w.route()
	w.WaitForCommits(w.topic+"-router", w.topic)
	w.work() // The router is an hour on, but nothing may close before the workers are.
	w.waitForFinals()
	in.WaitForMetric("state_keys", 4)
	if stored := len(w.Latest(w.topic + "-state")); stored > 4+1 {
		t.Errorf("%d keys are stored, want those of the 4 open windows and the description", stored)
	}

	if err := running.Stop(); err != nil { // What is closed stays closed.
		t.Fatal(err)
	}
	in, _ = w.merge()
	w.ProduceTo(w.topic, 0, &kgo.Record{Key: []byte("key0"), Timestamp: w.began})
	for _, letter := range w.WaitForRecords(w.topic+"-dead", 2) {
		if !strings.Contains(kafkatest.Header(letter, "keysplit-dead-reason"), "late") || string(letter.Value) != "1" {
			t.Errorf("the dead letter is %q with %q", letter.Value, letter.Headers)
		}
	}
	in.WaitForMetric("partials_late_total", 2)
	w.waitForFinals()
}
