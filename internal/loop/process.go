package loop

import (
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/loop/produce"
)

// processRun gives the stage consecutive records of one partition.
func (s *session) processRun(ctx context.Context, partition int32, records []*kgo.Record) error {
	place, owned := s.places.get(partition)
	if !owned {
		return fmt.Errorf("received records of partition %d, which is not assigned to this instance", partition)
	}
	if records[0].Offset < place.offset {
		return fmt.Errorf("received offset %d of partition %d again", records[0].Offset, partition)
	}
	bar := s.barred[partition]
	read := 0
	for _, r := range records {
		offset, epoch, at := r.Offset, r.LeaderEpoch, r.Timestamp.UnixMilli() // The stage may change r.
		if !r.Attrs.IsControl() {
			s.out.origin = produce.Origin{Partition: partition, Offset: offset}
			if err := s.processRecord(ctx, r, bar); err != nil {
				s.places.advance(partition, place, read)
				return err
			}
			read++
			place.clock.See(at, s.polled)
		}
		r.Recycle() // The stage and the output have copied what they keep.
		place.offset, place.epoch = offset+1, epoch
		if s.out.hurried || s.held() >= int(s.budget) {
			s.places.advance(partition, place, read)
			if err := s.commit(); err != nil {
				return err
			}
			read = 0
		}
	}
	s.places.advance(partition, place, read)
	return nil
}

func (s *session) processRecord(ctx context.Context, r *kgo.Record, bar barred) error {
	if bar.reason != nil && r.Offset == bar.offset {
		return s.reject(r, Reject(bar.reason))
	}
	err := s.stage.Process(ctx, r, s.out)
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return stopError{} // The stop may be the cause, so the record stays unread.
	}
	return s.reject(r, err)
}
