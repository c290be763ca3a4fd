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

// streaming interleaves the input's partitions, and commits as it goes.
type streaming struct {
	s       *session
	backlog backlog
}

// next is far off, until a record comes.
func (*streaming) next(now, _ time.Time, _ time.Duration) time.Time { return now.Add(time.Hour) }

func (p *streaming) reset(ctx context.Context) {
	p.clearBacklog()
	p.expectBacklog(ctx)
}

func (p *streaming) poll(ctx context.Context) kgo.Fetches {
	if p.backlog.overdue() {
		// Past its deadline a poll returns nothing, not even what came during a slow commit.
		return p.pollFetched()
	}
	return p.s.pollUntil(ctx, p.backlog.deadline(p.s.due), piece)
}

func (p *streaming) process(ctx context.Context, fetches kgo.Fetches, leaving bool) error {
	s, b := p.s, &p.backlog
	caughtUp := b.Unfetched() == 0
	if err := p.gather(ctx, fetches); err != nil || leaving {
		return err
	}
	if caughtUp && (b.Unfetched() > 0 || b.Bytes() > burstBytes) {
		p.expectBacklog(ctx)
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
			if err := s.commit(); err != nil {
				return err
			}
		case s.places.moved() && s.due.Sub(now) > interval:
			s.due = now.Add(interval)
		}
		// Under a quota the backlog can take minutes, and neither a stop nor a rebalance waits for that.
		if !s.places.moved() && (ctx.Err() != nil || s.events.urgent()) {
			return nil
		}
	}
	if err := s.guarantee.lull(); err != nil {
		return err
	}
	p.resume()
	if b.Bytes() > 0 && b.giveUp.IsZero() {
		b.giveUp = time.Now().Add(s.backlogWait())
	}
	return nil
}

func (p *streaming) holding() bool { return p.backlog.Bytes() > 0 }

// yield does not route what is held back, as that would leave the next owner
// with little but the hot partition.
func (p *streaming) yield() {
	if p.holding() {
		p.clearBacklog()
		// In case the group does not move after all.
		p.s.client.SetOffsets(map[string]map[int32]kgo.EpochOffset{p.s.input: p.s.places.resume()})
	}
}
