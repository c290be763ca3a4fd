package worker

import (
	"fmt"
	"math"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/job"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/partial"
)

func TestTheRoomFollowsTheMemoryLimitAndTheClustersSpeed(t *testing.T) {
	for _, c := range []struct {
		from     room
		took     time.Duration
		limit    int64
		wantMiBs room
	}{
		{fullCommit, time.Second, 192 << 20, 120},
		{fullCommit, 0, math.MaxInt64, 120},
		{fullCommit, time.Second, 1 << 30, 128},
		{512 << 20, time.Second, 1 << 30, 640},
		{fullCommit, 5 * time.Second, 1 << 30, 64},
		{fullCommit, 20 * time.Second, 1 << 30, 32},
		{fullCommit, time.Second, 128 << 20, 56},
		{fullCommit, time.Second, 64 << 20, 32},
		{120 << 20, time.Second, 64 << 20, 32},
	} {
		if got := c.from.grown(c.took, mostRoom(c.limit)); got != c.wantMiBs<<20 {
			t.Errorf("%+v gives %d MiB", c, got>>20)
		}
	}
}

func bareStage(t *testing.T, cfg job.Config) (*stage, *kafkatest.Log) {
	t.Helper()
	cfg.Period = time.Second
	j, err := job.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	log := kafkatest.Logger(t)
	s := newStage(&service.Service{Config: keysplit.Config{Logger: log.Logger}}, j, nil, nil)
	s.limit = 1 << 20
	return s, log
}

func TestOneCommitHasRoomFor200000KeysOfSketches(t *testing.T) {
	const keys, sample = 200_000, 1000
	for _, text := range []string{"n=count,u=distinct(u),ms=quantiles(ms)", "distinct(u)", "quantiles(ms)", "topk(u)", "histogram(ms)"} {
		s, _ := bareStage(t, job.Config{Aggregate: text})
		for i := range 10 * sample {
			r := kafkatest.Record(fmt.Sprintf("%016d", i%sample), fmt.Sprintf(`{"u":"user%d","ms":%d}`, i, 1+i))
			if err := s.Process(t.Context(), r, nil); err != nil {
				t.Fatal(err)
			}
		}
		if share := mostRoom(usualLimit).share(s.held * keys / sample); share >= fullCommit {
			t.Errorf("%s: a key takes %d bytes, and they all %d%% of the room", text, s.held/sample, 100*share/fullCommit)
		}
	}
}

// heavy is an aggregate whose states claim a MiB each.
type heavy struct {
	partial.Aggregate
	partial.State
}

func (heavy) New() partial.State    { return heavy{} }
func (heavy) Add(*kgo.Record) error { return nil }
func (heavy) Size() int             { return 1 << 20 }

func TestAWorkerMakesRoomAndSaysWhenThereIsNoMore(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(usualLimit))
	s, log := bareStage(t, job.Config{Custom: heavy{}})
	fill := func(want int, warned bool) {
		t.Helper()
		keys := 0
		for ; s.Held() < fullCommit; keys++ {
			if err := s.Process(t.Context(), kafkatest.Record(strconv.Itoa(keys), ""), nil); err != nil {
				t.Fatal(err)
			}
		}
		s.flushed = time.Now()
		if s.Committed(nil); keys != want || log.Contains("raise GOMEMLIMIT") != warned {
			t.Errorf("a commit took %d keys, want %d; the log has %q", keys, want, log)
		}
	}
	s.Committed(nil) // One that is not full says nothing of the cluster.
	fill(32, false)
	fill(120, true)
	fill(120, true)
	if err := s.Assign(t.Context(), nil); err != nil {
		t.Fatal(err)
	}
	fill(32, true)
}
