package router

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop"
	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/internal/route/units"
	"github.com/keysplit/keysplit/internal/service"
)

// restoreOrder replaces the table with what Kafka holds for the owned partitions.
func (s *stage) restoreOrder(ctx context.Context, owned map[int32]loop.Position) error {
	o := s.order
	definition := fmt.Sprintf("%s %x", o.spec, s.split.ID) // Units on a topic that was replaced are void.
	if o.values.Decodes() {
		definition += " registry" // It finds fields that were not found without it.
	}
	o.use(s.routes, units.NewTable(definition, units.Limit)) // So that two full tables are never in memory.
	if len(owned) == 0 {
		return nil
	}
	stored, err := o.read(ctx, slices.Collect(maps.Keys(owned)))
	if err != nil {
		return err
	}
	ends, err := s.splitEnds(ctx)
	if err != nil {
		return err
	}
	table := units.NewTable(definition, units.Limit)
	missing, err := table.Restore(stored, ends)
	if errors.Is(err, units.ErrPartitions) { // This instance's metadata is behind.
		return fmt.Errorf("%w; if topic %q was replaced, delete topic %q", err, s.split.Name, o.topic.Name)
	} else if err != nil {
		return o.unusable(err)
	}
	fresh := table.Empty()
	o.use(s.routes, table)
	var unsure []int32
	for _, source := range slices.Sorted(maps.Keys(owned)) {
		if at := owned[source]; at.Ours && (!at.Promised || slices.Contains(missing, source)) {
			unsure = append(unsure, source)
		}
	}
	if len(unsure) > 0 {
		s.svc.Logger.Warn("order is kept from here on, but new records may overtake earlier ones that the consumers have yet to read: "+
			"those were routed with another KEYSPLIT_ORDER_BY or KEYSPLIT_FOLLOW_GROUP, or the order topic was lost",
			"order_by", o.spec.String(), "order_topic", o.topic.Name, "source_partitions", unsure)
	}
	if fresh {
		s.planOrder(ctx)
	}
	return nil
}

// splitEnds returns, for each partition of the split topic, an offset past the former
// owners' records. With no transaction open, the log ends in a marker or in someone
// else's record. That is left out, as many consumers never commit past a marker.
func (s *stage) splitEnds(ctx context.Context) ([]int64, error) {
	stable, err := kafka.Offsets(ctx, s.svc.Admin, s.split.Name, kafka.LastStable)
	if err != nil {
		return nil, err
	}
	highs, err := kafka.Offsets(ctx, s.svc.Admin, s.split.Name, kafka.HighWatermark)
	if err != nil {
		return nil, err
	}
	ends := dense(highs, s.split.Partitions)
	for p, end := range ends {
		if end < 0 {
			return nil, fmt.Errorf("partition %d of topic %q has no end offset yet", p, s.split.Name)
		}
		if end > 0 && stable[int32(p)] == end {
			ends[p]--
		}
	}
	return ends, nil
}

func (o *orderer) use(routes *route.Engine, table *units.Table) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.table, o.routes, o.routed, o.fieldless = table, route.NewOrdered(routes, table, o.spec.ByKey()), 0, 0
	o.previewing = true
}

// read reads the order topic to its end. The former owners' transactions are over
// by now, but their records may lie behind another router's open one.
func (o *orderer) read(ctx context.Context, sources []int32) (*units.Stored, error) {
	admin := o.svc.Admin
	ends, err := kafka.Offsets(ctx, admin, o.topic.Name, kafka.HighWatermark)
	if err != nil {
		return nil, err
	}
	defer o.svc.Waits.Clear(service.ForCommit)
	for tries, began := 1, time.Now(); ; tries++ {
		stable, err := kafka.Offsets(ctx, admin, o.topic.Name, kafka.LastStable)
		if err != nil {
			return nil, err
		}
		if stable[0] >= ends[0] {
			break
		}
		if time.Since(began) > o.svc.Failover {
			o.svc.Waits.Set(service.ForCommit, fmt.Sprintf("another router's transaction holds offset %d of topic %q, until it is ended or times out", stable[0], o.topic.Name))
		}
		if !kafka.Backoff(ctx, tries) {
			return nil, ctx.Err()
		}
	}
	stored := units.NewStored(o.svc.Topic, sources)
	err = kafka.Scan{Record: func(r *kgo.Record) error {
		if r.Attrs.IsControl() {
			return nil
		}
		o.svc.Health.Progress()
		if err := stored.Add(r.Key, r.Value); err != nil {
			return o.unusable(fmt.Errorf("the record at offset %d cannot be read: %w", r.Offset, err))
		}
		return nil
	}}.Run(ctx, admin, o.topic, []kafka.ScanSpan{{To: ends[0]}})
	return stored, err
}

func (o *orderer) unusable(cause error) error {
	return kafka.Fatalf("topic %q does not say where each unit is, so routing could break their order: %w. "+
		"To start afresh, stop the routers, wait until group %q has read all of topic %q, and delete topic %[1]q",
		o.topic.Name, cause, o.group, o.svc.SplitTopic)
}
