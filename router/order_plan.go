package router

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/internal/service"
)

const (
	sampleRecords = 20_000
	sampleTimeout = 3 * time.Second
)

// planOrder places the busy units by the source topic's latest records. Without
// a plan, order is kept all the same.
func (s *stage) planOrder(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
	defer cancel()
	var sample route.Sample
	spans, err := latest(ctx, s.svc, sampleRecords)
	if err == nil {
		err = kafka.Scan{Record: func(r *kgo.Record) error {
			if !r.Attrs.IsControl() && s.order.readField(ctx, r) == nil {
				sample.Add(r.Key, s.order.field, s.pinned.has(r.Key))
			}
			return nil
		}}.Run(ctx, s.svc.Admin, s.source, spans)
	}
	if err != nil {
		s.svc.Logger.Info("could not read all of a sample of the source topic, so busy units may be placed less well", "cause", err)
	}
	s.order.routes.Plan(&sample)
}

// Preview lets a plan cover units that turn busy as the router starts.
func (s *stage) Preview(ctx context.Context, records []*kgo.Record) {
	o := s.order
	for i := 0; o != nil && o.previewing && i < len(records); i++ {
		if r := records[i]; !r.Attrs.IsControl() {
			o.previewing = o.readField(ctx, r) == nil && o.routes.Foresee(r.Key, o.field, s.pinned.has(r.Key))
		}
	}
}

// latest returns about so many of the source topic's last records, from each
// partition in proportion to its length.
func latest(ctx context.Context, svc *service.Service, records int64) (spans []kafka.ScanSpan, err error) {
	extents, err := kafka.Extents(ctx, svc.Admin, svc.Topic)
	var all int64
	for _, e := range extents {
		all += e.End - e.Start
	}
	share := min(1, float64(records)/float64(max(1, all)))
	for partition, e := range extents {
		spans = append(spans, kafka.ScanSpan{Partition: partition, From: e.End - int64(share*float64(e.End-e.Start)), To: e.End})
	}
	return spans, err
}
