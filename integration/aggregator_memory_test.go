//go:build realkafka && linux && !race

package integration_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// peakUntilExit returns the most that a process has resident, in MiB, before it exits by itself.
func peakUntilExit(t *testing.T, s *proc.Service) (mib int) {
	t.Helper()
	for tick, timeout := time.Tick(2*time.Millisecond), time.After(kafkatest.Timeout); ; {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
		if match := highWater.FindSubmatch(status); match != nil {
			kib, _ := strconv.Atoi(string(match[1]))
			mib = kib >> 10
		}
		select {
		case <-s.Done():
			return mib
		case <-timeout:
			t.Fatal("the process did not stop")
		case <-tick:
		}
	}
}

func TestTheAggregatorStopsBelowItsMemoryLimitWhenMergingAndWhenRestoring(t *testing.T) {
	const keys, limit = 1200, 128
	p := newPipeline(t, 4)
	p.common = []string{"KEYSPLIT_PARTIALS=delta", "KEYSPLIT_AGGREGATE=distinct(user)", "KEYSPLIT_PERIOD=2s"}
	p.CreateTopic(p.input("aggregator"), 4)
	rng, registers := rand.New(rand.NewPCG(1, 1)), make([]byte, 1<<16)
	for i := range registers {
		registers[i] = "0000000123"[rng.IntN(10)]
	}
	value, partials := fmt.Appendf(nil, `{"dense":"%s"}`, registers), make([]*kgo.Record, keys)
	for i := range partials {
		partials[i] = &kgo.Record{Key: fmt.Append(nil, i), Value: value}
	}
	for batch := range slices.Chunk(partials, 40) {
		p.Produce(p.input("aggregator"), batch...)
	}
	limited := func(doing string) {
		s := proc.Keysplit(t, p.settings(fmt.Sprintf("GOMEMLIMIT=%dMiB", limit)), "aggregator")
		peak := peakUntilExit(t, s)
		if t.Logf("peak resident memory when %s: %d MiB", doing, peak); peak > limit || !strings.Contains(s.Log(), "nothing is lost") {
			t.Errorf("want a clean stop below %d MiB", limit)
		}
	}
	limited("merging")
	p.start("aggregator")
	p.WaitForCommits(p.group("aggregator"), p.input("aggregator"))
	p.stop("aggregator")
	if n := len(p.Latest(p.merged())); n != keys {
		t.Errorf("%d totals, want %d", n, keys)
	}
	limited("restoring")
}
