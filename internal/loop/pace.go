package loop

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// pace is when a session takes its records and commits them: [streaming] or [periodic].
type pace interface {
	// next returns when the next commit is due, right after one that was due and took so long.
	next(now, due time.Time, took time.Duration) time.Time
	// reset starts a generation.
	reset(ctx context.Context)
	// poll waits for records, the next commit, or news of the group.
	poll(ctx context.Context) kgo.Fetches
	// process gives the stage polled records, unless the service is to stop. If
	// the partitions are about to be given up, it may hold them all back.
	process(ctx context.Context, fetches kgo.Fetches, leaving bool) error
	// holding reports whether some polled records are held back for later.
	holding() bool
	// yield gives those up, right after a commit, so that the group can move.
	yield()
}

const (
	// pollTime is how long a periodic stage should take over one poll's
	// records, and so how late a commit or a rebalance can be.
	pollTime = 100 * time.Millisecond
	maxPoll  = 16 << 10
)

// periodic commits at each tick of its period.
type periodic struct {
	s        *session
	period   time.Duration
	pollSize int
}

// next gives reading at least as long as the last commit took, or on a slow
// cluster commits would leave it no time.
func (p *periodic) next(now, due time.Time, took time.Duration) time.Time {
	if now.Before(due) {
		return due
	}
	return now.Add(took).Truncate(p.period).Add(p.period)
}

func (p *periodic) poll(ctx context.Context) kgo.Fetches {
	return p.s.pollUntil(ctx, p.s.due, p.pollSize)
}

func (p *periodic) process(ctx context.Context, fetches kgo.Fetches, _ bool) (err error) {
	began, polled := time.Now(), 0
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		if err == nil && len(fetched.Records) > 0 {
			polled += len(fetched.Records)
			err = p.s.processRun(ctx, fetched.Partition, fetched.Records)
		}
	})
	p.resize(polled, time.Since(began))
	return err
}

// resize fits the next poll to the time that the stage took over the last.
func (p *periodic) resize(polled int, took time.Duration) {
	switch {
	case took > 2*pollTime:
		p.pollSize = max(1, int(float64(polled)*pollTime.Seconds()/took.Seconds()))
	case took < pollTime/2 && polled == p.pollSize:
		p.pollSize = min(maxPoll, 2*p.pollSize)
	}
}

func (*periodic) reset(context.Context) {}
func (*periodic) holding() bool         { return false }
func (*periodic) yield()                {}
