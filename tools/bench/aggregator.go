package main

import (
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"time"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

const (
	// changedKeys is how many keys change in a measured period.
	changedKeys = 50_000
	shortPeriod = 500 * time.Millisecond
)

var heldKeys = []int{1_000_000, 10_000_000}

// runAggregator fills an aggregator with keys, changes a few, and restarts it.
func runAggregator(ctx context.Context, r *rig, results *table) error {
	for _, keys := range heldKeys {
		row := results.row(format(float64(keys)), "count")
		if err := r.try(ctx, partitions, func(t *trial) error { return t.aggregator(row, r.scaled(keys)) }); err != nil {
			return fmt.Errorf("%d keys: %w", keys, err)
		}
	}
	return nil
}

// ones returns a delta of 1 for every step-th key from first on.
func ones(first, step int) source {
	var names namer
	id, one := first-step, []byte("1")
	return func() (key, value []byte) {
		id += step
		return names.name(uint64(id)), one
	}
}

func (t *trial) startAggregator() (*proc.Child, error) {
	return t.keysplit("aggregator", "PARTIALS=delta", "PERIOD="+shortPeriod.String())
}

func (t *trial) aggregator(row *row, keys int) error {
	service, err := t.startAggregator()
	if err != nil {
		return err
	}
	feed, err := t.backlogFeeder(t.topic + "-results")
	if err != nil {
		return err
	}
	changed := t.scaled(changedKeys)
	for round := -1; round < t.repeats; round++ {
		n, next := changed, ones(round%(keys/changed), keys/changed)
		if round < 0 {
			n, next = keys, ones(0, 1)
		}
		ends, err := feed.backlog(n, next)
		if err != nil {
			return err
		}
		_, used, err := span([]*proc.Child{service}, func() error {
			if err := feed.release(); err != nil {
				return err
			}
			defer time.Sleep(shortPeriod / 4) // It updates its tables after the commit.
			return t.awaitGroup(t.topic+"-aggregator", ends)
		})
		if err != nil {
			return err
		}
		if round >= 0 {
			row.add(periodCPU, milliseconds(used[0].cpu))
		}
	}

	for range min(t.repeats, max(1, 3*t.scaled(heldKeys[0])/keys)) { // The larger state is restored once, to save time.
		t.stop(service)
		began := time.Now()
		if service, err = t.startAggregator(); err != nil {
			return err
		}
		row.add(restoreRate, float64(keys)/time.Since(began).Seconds())
		used, err := usages(service)
		if err != nil {
			return err
		}
		row.add(peakMiB, used[0].peakMiB)
	}
	t.stop(service)
	if err := t.heap(row, keys, feed); err != nil {
		return err
	}
	return t.checkCounts(t.topic+"-merged", decimal, feed.sent)
}

// heap restores an aggregator inside this process, where garbage can be
// collected before counting. It is ready once it has merged one more partial.
func (t *trial) heap(row *row, keys int, feed *feeder) error {
	before := liveHeap()
	t.embed(func(ctx context.Context) error {
		return aggregator.Run(ctx, aggregator.Config{Config: t.config(t.topic), Partials: "delta", Period: shortPeriod})
	})
	ends, err := feed.fill(min(keys, 1000), ones(0, 1))
	if err != nil {
		return err
	}
	if err := t.awaitGroup(t.topic+"-aggregator", ends); err != nil {
		return err
	}
	row.add(heapPerKey, (liveHeap()-before)/float64(keys))
	return nil
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // A sync.Pool lasts for two.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// config configures a service that runs inside this process.
func (t *trial) config(topic string) keysplit.Config {
	return keysplit.Config{Brokers: []string{t.brokers}, Topic: topic, Logger: slog.New(slog.DiscardHandler)}
}

// embed runs a service inside this process until the trial ends.
func (t *trial) embed(run func(context.Context) error) {
	done := make(chan struct{})
	t.onClose(func() { <-done })
	go func() {
		defer close(done)
		if err := run(t.ctx); err != nil {
			t.fail(err)
		}
	}()
}
