package main

import (
	"context"
	"fmt"

	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// A backlog is so many records, drawn from so many keys.
type backlog struct{ records, keys int }

func (b backlog) String() string {
	return fmt.Sprintf("%s records of %s keys", format(float64(b.records)), format(float64(b.keys)))
}

// memoryBacklog is, even once, several times what a router holds.
func memoryBacklog(w workload, times int) backlog {
	return backlog{2 * w.records * times, defaultKeys * times}
}

// runMemory has new routers drain a backlog, and then one with ten times the records and keys.
func runMemory(ctx context.Context, r *rig, results *table) error {
	for _, w := range workloads {
		for _, times := range []int{1, 10} {
			b := memoryBacklog(w, times)
			b.records = r.scaled(b.records)
			if err := r.try(ctx, partitions, func(t *trial) error {
				return t.drains(results.row(w.name, b.String()), b.records, zipfSource(b.keys, w.valueBytes, 0))
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *trial) drains(row *row, records int, next source) error {
	feed, err := t.backlogFeeder(t.topic)
	if err != nil {
		return err
	}
	ends, err := feed.fill(records, next)
	if err != nil {
		return err
	}
	var name string
	for round := range min(t.repeats, 3) {
		name = fmt.Sprintf("%s-%d", t.topic, round)
		router, err := t.keysplit("router", "GROUP="+name, "SPLIT_TOPIC="+name)
		if err != nil {
			return err
		}
		_, used, err := span([]*proc.Child{router}, func() error { return t.awaitGroup(name, ends) })
		if err != nil {
			return err
		}
		row.add(peakMiB, used[0].peakMiB)
		t.stop(router)
	}
	return t.checkCopy(name, feed.sent)
}
