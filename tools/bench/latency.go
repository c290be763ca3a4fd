package main

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/testbed/proc"
)

const (
	latencyRate  = 10_000
	latencyRound = 3 * latencyRate // records
	latencyCase  = "10,000/s"
)

var guarantees = []string{"exactly-once", "at-least-once"}

// runLatency reads the same steady records from T and from the split topic.
func runLatency(ctx context.Context, r *rig, results *table) error {
	warmUps := 10 // The broker has yet to compile its paths for small requests.
	for _, guarantee := range guarantees {
		if err := r.try(ctx, partitions, func(t *trial) error { return t.latency(results, guarantee, warmUps) }); err != nil {
			return fmt.Errorf("%s: %w", guarantee, err)
		}
		warmUps = 1
	}
	return nil
}

func (t *trial) latency(results *table, guarantee string, warmUps int) error {
	router, err := t.keysplit("router", "GUARANTEE="+guarantee)
	if err != nil {
		return err
	}
	feed, err := t.steadyFeeder()
	if err != nil {
		return err
	}
	var direct, split ages
	for topic, seen := range map[string]*ages{t.topic: &direct, t.topic + "-split": &split} {
		if err := t.consume(0, func(records []*kgo.Record) { seen.add(records...) }, kgo.ConsumeTopics(topic)); err != nil {
			return err
		}
	}
	records, next := t.scaled(latencyRound), zipfSource(defaultKeys, 100, 0)
	for round := -warmUps; round < t.repeats; round++ {
		took, used, err := span([]*proc.Child{router}, func() error { return feed.steady(records, latencyRate, next) })
		if err != nil {
			return err
		}
		if err := t.until("the records", func() (bool, error) { return direct.len() >= records && split.len() >= records, nil }); err != nil {
			return err
		}
		before, after := direct.take(), split.take()
		if round < 0 {
			continue
		}
		row := results.row(latencyCase, "T")
		row.add(p50, quantile(before, 0.5))
		row.add(p99, quantile(before, 0.99))
		row = results.row(latencyCase, "T-split, "+guarantee)
		row.add(p50, quantile(after, 0.5))
		row.add(p99, quantile(after, 0.99))
		row.add(addedP99, quantile(after, 0.99)-quantile(before, 0.99))
		row.add(cpuShare, 100*used[0].cpu.Seconds()/took.Seconds())
	}
	return t.checkCopy(t.topic+"-split", feed.sent)
}

// consume passes each poll of a new consumer, of at most limit records, to handle.
func (t *trial) consume(limit int, handle func([]*kgo.Record), opts ...kgo.Opt) error {
	client, err := t.client(opts...)
	if err != nil {
		return err
	}
	done := make(chan struct{})
	t.onClose(func() { <-done })
	go func() {
		defer close(done)
		defer client.Close()
		for t.ctx.Err() == nil {
			handle(client.PollRecords(t.ctx, limit).Records())
		}
	}()
	return nil
}

// ages collects how old records are when they are read, in milliseconds.
type ages struct {
	mu sync.Mutex
	ms []float64
}

func (a *ages) add(records ...*kgo.Record) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range records {
		a.ms = append(a.ms, milliseconds(age(r)))
	}
}

func (a *ages) len() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.ms)
}

// take returns the ages so far, sorted, and starts again.
func (a *ages) take() []float64 {
	a.mu.Lock()
	ms := a.ms
	a.ms = nil
	a.mu.Unlock()
	slices.Sort(ms)
	return ms
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
