package state

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/service"
)

// Restore brings each table up to date with its partition of the state topic.
// It can be interrupted and called again, and reads only what a table lacks.
// After each step it calls progress with the number of offsets still to read.
func Restore(ctx context.Context, svc *service.Service, tables map[int32]*Table, progress func(remaining int64) error) error {
	if len(tables) == 0 {
		return progress(0)
	}
	// The last stable offset would not do: an open transaction of an earlier
	// owner holds it back, and hides what a later owner committed.
	ends, err := kafka.Offsets(ctx, svc.Admin, svc.StateTopic, kafka.HighWatermark)
	if err != nil {
		return err
	}
	starts, err := kafka.Offsets(ctx, svc.Admin, svc.StateTopic, kafka.LogStart)
	if err != nil {
		return err
	}
	from := map[int32]kgo.Offset{}
	for partition, table := range tables {
		end, listed := ends[partition]
		if !listed {
			return fmt.Errorf("the broker does not yet know partition %d of topic %q", partition, svc.StateTopic)
		}
		if table.Next < starts[partition] || table.Next > end {
			*table = *NewTable()
			table.Next = starts[partition]
		}
		if table.Start = starts[partition]; table.Next < end {
			from[partition] = kgo.NewOffset().At(table.Next)
		}
	}
	if len(from) == 0 {
		return progress(0)
	}

	opts, err := kafka.Options(svc.Config)
	if err != nil {
		return err
	}
	fetcher := kafka.Fetcher{Partitions: len(from)}
	client, err := kgo.NewClient(append(append(opts, fetcher.Options()...),
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{svc.StateTopic: from}),
		kgo.FetchMaxWait(250*time.Millisecond), // Some brokers do not wake a fetch when a transaction ends.
	)...)
	if err != nil {
		return err
	}
	defer client.Close()

	for {
		var remaining int64
		for partition, table := range tables {
			remaining += max(0, ends[partition]-table.Next)
		}
		if err := progress(remaining); err != nil || remaining == 0 {
			return err
		}
		if err := step(ctx, svc, client, &fetcher, tables); err != nil {
			return err
		}
	}
}

// Metas returns the description of each partition that has one. Commits end in
// it, so it is looked for from the end.
func Metas(ctx context.Context, svc *service.Service, extents map[int32]kafka.Extent) (map[int32]*Meta, error) {
	metas := map[int32]*Meta{}
	for back, last := int64(16), int64(0); ; back, last = 16*back, back {
		tails := map[int32]*Table{}
		for partition, extent := range extents {
			if metas[partition] == nil && extent.End-last > extent.Start {
				tails[partition] = NewTable()
				tails[partition].Next = extent.End - back
			}
		}
		if len(tails) == 0 {
			return metas, nil
		}
		if err := Restore(ctx, svc, tails, func(int64) error { return nil }); err != nil {
			return nil, err
		}
		for partition, tail := range tails {
			if tail.Meta != nil {
				metas[partition] = tail.Meta
			}
		}
	}
}

// step applies one fetch.
func step(ctx context.Context, svc *service.Service, client *kgo.Client, fetcher *kafka.Fetcher, tables map[int32]*Table) error {
	// Long enough for a dead owner's transaction to time out and be aborted.
	patience := 2*svc.Failover + 30*time.Second
	polling, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	fetches := client.PollFetches(polling)
	if err := fetcher.Polled(client, fetches); err != nil {
		return err
	}
	runs := map[int32][][]*kgo.Record{}
	fetches.EachPartition(func(p kgo.FetchTopicPartition) { runs[p.Partition] = append(runs[p.Partition], p.Records) })
	var applying errgroup.Group // Tables share nothing.
	for partition, runs := range runs {
		applying.Go(func() error { return tables[partition].read(runs) })
	}
	if err := applying.Wait(); err != nil {
		return err
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case polling.Err() != nil && fetches.Empty():
		return fmt.Errorf("restoring from topic %q made no progress for %v: a broker is down, or a transaction hangs (see kafka-transactions find-hanging)", svc.StateTopic, patience)
	}
	return nil
}

func (t *Table) read(runs [][]*kgo.Record) error {
	for _, run := range runs {
		for _, r := range run {
			if !r.Attrs.IsControl() {
				if err := t.Apply(r.Key, r.Value); err != nil {
					return unreadable(r, err)
				}
			}
			t.Next = r.Offset + 1
			r.Recycle()
		}
	}
	return nil
}

func unreadable(r *kgo.Record, err error) error {
	fix := "only the aggregator may write this topic; to rebuild the state from the results topic, see docs/operations.md"
	if errors.Is(err, ErrNewer) {
		fix = "run that release or a later one"
	}
	return kafka.Fatalf("cannot read the state at offset %d of topic %q partition %d: %w; %s", r.Offset, r.Topic, r.Partition, err, fix)
}
