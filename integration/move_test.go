package integration_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// This follows docs/moving.md step by step, while the producer never stops.
func TestALiveSystemMovesInAndBackOutWithNoGapAndNoRepeat(t *testing.T) {
	t.Parallel()
	p := newPipeline(t, 4)
	old := &oldSystem{pipeline: p, name: p.group("old"), totals: map[string]int{}}
	proc.Binary(t) // Built first, so that the stream stays short.
	takeOver := "KEYSPLIT_START=group:" + old.name
	stopFeeding := p.feed(trickle)
	stopOld := old.consume()

	early := p.start("router", takeOver)
	if early.Wait() == 0 || !strings.Contains(early.Log(), "still active") {
		t.Fatalf("the router ended with %v while the old group ran; want a refusal", early.State())
	}
	delete(p.running, "router")

	// In.
	stopOld()
	before := len(old.seen)
	p.start("router", takeOver)
	p.start("aggregator", "KEYSPLIT_PARTIALS=delta").WaitReady()
	for range 2 { // A seed can be repeated.
		var seeds []*kgo.Record
		for key, n := range old.totals {
			seeds = append(seeds, kafkatest.WithHeaders(kafkatest.Record(key, strconv.Itoa(n)),
				keysplit.HeaderSource+"=before-move", keysplit.HeaderOffset+"=0"))
		}
		p.Produce(p.input("aggregator"), seeds...)
	}
	// The results topic now also has the seeds that the aggregator has forwarded.
	p.WaitForCommits(p.group("aggregator"), p.input("aggregator"))
	p.start("worker")
	p.waitForProgress("worker")
	// The setting is still there at the next restart, and must not rewind.
	p.stop("router")
	p.start("router", takeOver)
	p.waitForProgress("router")

	// Out.
	p.stop("router")
	for _, service := range []string{"worker", "aggregator"} {
		p.WaitForCommits(p.group(service), p.input(service))
		p.stop(service)
	}
	routed, err := p.Admin.FetchOffsets(t.Context(), p.group("router"))
	if err == nil {
		err = p.Admin.CommitAllOffsets(t.Context(), old.name, routed.Offsets())
	}
	if err != nil {
		t.Fatal(err)
	}
	clear(old.totals)
	for key, total := range p.Latest(p.merged()) {
		if old.totals[key], err = strconv.Atoi(total); err != nil {
			t.Fatal(err)
		}
	}
	stopOld = old.consume()
	keys := stopFeeding()
	p.WaitForCommits(old.name, p.topic)
	stopOld()

	split := p.ReadAll(p.split())
	copies := map[string]int{}
	for _, r := range append(split, old.seen...) {
		copies[string(r.Value)]++
	}
	var faults []string
	for i := range keys {
		if n := copies[strconv.Itoa(i)]; n != 1 {
			faults = append(faults, fmt.Sprintf("record %d was handled %d times", i, n))
		}
	}
	report(t, "the two systems together", faults)
	totals := map[string]string{}
	for key, n := range old.totals {
		totals[key] = strconv.Itoa(n)
	}
	report(t, "the final totals", wrongCounts(totals, keys))
	t.Logf("%d records before the move, %d through keysplit, %d after it", before, len(split), len(old.seen)-before)
}

// oldSystem is a plain consumer group that counts the keys of the source topic.
// Read its totals and records only while it is stopped.
type oldSystem struct {
	*pipeline
	name   string
	totals map[string]int
	seen   []*kgo.Record
}

// consume starts the group, and returns once it has counted something.
func (o *oldSystem) consume() (stop func()) {
	o.t.Helper()
	client := o.NewClient(kgo.ConsumerGroup(o.name), kgo.ConsumeTopics(o.topic), kgo.DisableAutoCommit())
	var committed atomic.Bool
	running := kafkatest.Start(o.t, func(ctx context.Context) error {
		defer client.Close()
		for ctx.Err() == nil {
			records := client.PollFetches(ctx).Records()
			if len(records) == 0 {
				continue
			}
			for _, r := range records {
				o.totals[string(r.Key)]++
			}
			o.seen = append(o.seen, records...)
			if err := client.CommitRecords(context.WithoutCancel(ctx), records...); err != nil {
				return err
			}
			committed.Store(true)
		}
		return nil
	})
	kafkatest.Eventually(o.t, "the old group to count", func() error {
		if !committed.Load() {
			return errors.New("no commit yet")
		}
		return nil
	})
	return func() {
		if err := running.Stop(); err != nil {
			o.t.Fatalf("the old group: %v", err)
		}
	}
}
