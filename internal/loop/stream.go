package loop

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// streamInterval is the age at which a streaming stage's output commits.
	streamInterval = 50 * time.Millisecond
	// backlogInterval replaces it while the broker has a long backlog. Its records
	// are late already, and every commit stalls the stream.
	backlogInterval = 200 * time.Millisecond
	longBacklog     = 50_000 // records
)

// stream passes records to a streaming stage, interleaved, committing as it goes.
func (s *session) stream(ctx context.Context, fetches kgo.Fetches) error {
	b := &s.backlog
	caughtUp := b.Unfetched() == 0
	if err := s.gather(fetches); err != nil {
		return err
	}
	if caughtUp && (b.Unfetched() > 0 || b.Bytes() > burstBytes) {
		s.expectBacklog(ctx)
	}
	if b.Bytes() > maxBacklogBytes || b.overdue() {
		b.GiveUp()
	}
	runs := b.Next()
	if b.Bytes() > 2*maxBacklogBytes {
		runs = b.All()
	}

	interval := streamInterval
	if b.Unfetched() > longBacklog {
		interval = backlogInterval
	}
	for partition, run := range runs {
		b.giveUp = time.Time{}
		if err := s.processRun(ctx, partition, run); err != nil {
			return err
		}
		switch now := time.Now(); {
		case !now.Before(s.due):
			if err := s.commit(); err != nil || ctx.Err() != nil {
				return err
			}
		case s.places.moved() && s.due.Sub(now) > interval:
			s.due = now.Add(interval)
		}
	}
	if s.txn == nil && s.out.open { // No commit hides the records, so they need not wait for one.
		if err := s.out.wait(); err != nil {
			return err
		}
	}
	s.resume()
	if b.Bytes() > 0 && b.giveUp.IsZero() {
		b.giveUp = time.Now().Add(s.backlogWait())
	}
	return nil
}
