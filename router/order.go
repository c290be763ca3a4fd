package router

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/job"
	"github.com/keysplit/keysplit/internal/job/registry"
	"github.com/keysplit/keysplit/internal/job/unit"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop"
	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/internal/route/units"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/partitioner"
)

// orderer is the part of the stage that keeps each unit in order.
type orderer struct {
	svc    *service.Service
	spec   unit.Spec
	values *job.Values
	group  string // whose commits free a unit

	topic  kafka.Topic // where the table is stored
	routes *route.Ordered
	field  []byte
	// routed and fieldless count the records since the last commit.
	routed, fieldless int
	previewing        bool // while routes wants to foresee records

	mu    sync.Mutex // for the table, which the watcher also uses
	table *units.Table

	watcher *orderWatcher
}

// newOrderer returns nil if the settings ask for no order.
func newOrderer(svc *service.Service, cfg Config, schemas *registry.Client) (*orderer, error) {
	spec, err := unit.Parse(cfg.OrderBy)
	switch {
	case err != nil || !spec.Ordered():
		return nil, err
	case cfg.Strategy == partitioner.Hash:
		return nil, errors.New("KEYSPLIT_STRATEGY=hash moves nothing, so KEYSPLIT_ORDER_BY would do nothing: use pkg or adaptive")
	case cfg.Strategy == partitioner.Shuffle:
		return nil, errors.New("KEYSPLIT_STRATEGY=shuffle ignores keys, which contradicts KEYSPLIT_ORDER_BY: use pkg or adaptive")
	case cfg.FollowGroup == "":
		return nil, errors.New("KEYSPLIT_ORDER_BY needs KEYSPLIT_FOLLOW_GROUP: name the consumer group that reads the split topic, whose commits show when a unit may move")
	case cfg.FollowGroup == svc.Group:
		return nil, fmt.Errorf("KEYSPLIT_FOLLOW_GROUP is %q, the router's own group, so under KEYSPLIT_ORDER_BY nothing could move: name the group that reads the split topic", svc.Group)
	case !svc.ExactlyOnce():
		return nil, errors.New("KEYSPLIT_GUARANTEE=at-least-once repeats records after a crash, perhaps on other partitions, which contradicts KEYSPLIT_ORDER_BY: use exactly-once")
	case cfg.Tombstones == "broadcast":
		return nil, errors.New("KEYSPLIT_TOMBSTONES=broadcast writes a record to several partitions at once, which contradicts KEYSPLIT_ORDER_BY: use pass")
	}
	if err := svc.CheckOrderTopic(); err != nil {
		return nil, err
	}
	o := &orderer{svc: svc, spec: spec, values: job.NewValues(schemas, spec.Paths()), group: cfg.FollowGroup, table: units.NewTable("", 0)}
	o.watcher = newOrderWatcher(o)
	return o, nil
}

// readField finds the field of the record that is to be routed next.
func (o *orderer) readField(ctx context.Context, r *kgo.Record) error {
	fields, err := o.values.Read(ctx, r)
	switch {
	case err == nil:
		o.field = o.spec.AppendField(o.field[:0], fields.Record)
		return nil
	case registry.Unavailable(err):
		return err
	}
	return loop.Reject(err) // Taken to lack the field, it could overtake its unit.
}

func (o *orderer) route(r *kgo.Record, pinned bool) int32 {
	if o.routed++; len(o.field) == 0 && !o.spec.ByKey() {
		o.fieldless++
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.routes.Route(r.Partition, r.Key, o.field, pinned)
}

// flush adds to the transaction what a successor must know of its records.
func (o *orderer) flush(out *loop.Output) {
	const overhead = 256 // of a batch with one record
	var records []*kgo.Record
	o.mu.Lock()
	o.table.Flush(o.topic.MaxBytes()-overhead, func(key, value []byte) {
		records = append(records, kafka.Clone(&kgo.Record{Topic: o.topic.Name, Key: key, Value: value}))
	})
	o.mu.Unlock()
	for _, r := range records { // Writing may block, and must not hold up the watcher.
		out.Write(r)
	}
}

func (o *orderer) committed(out *loop.Output) {
	o.mu.Lock()
	o.table.Committed(func(partition int32) int64 { return out.End(o.svc.SplitTopic, partition) })
	o.mu.Unlock()
	o.watcher.count(o.routes.Counts, o.routed, o.fieldless)
	o.routes.Counts, o.routed, o.fieldless = route.OrderCounts{}, 0, 0
}
