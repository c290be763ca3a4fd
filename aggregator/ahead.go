package aggregator

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator/internal/state"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/partitioner"
)

const (
	// stepTime is for how long a step of merging ahead may read, and how long its commit should take.
	stepTime = 2 * time.Second
	// A step stages no more than the cluster has lately been able to commit, within these bounds.
	minStep, firstStep, maxStep = 16 << 10, 2 << 20, fullCommit / 2
)

// stride is the size of the steps.
type stride struct {
	bytes int
	// taken is when the step that has yet to commit was taken, if there is one.
	taken time.Time
}

// ended sizes the next step by what became of the last.
func (s *stride) ended(committed bool) {
	switch {
	case s.taken.IsZero():
	case committed && time.Since(s.taken) < stepTime:
		s.bytes = min(maxStep, 2*s.bytes)
	default:
		s.bytes = max(minStep, s.bytes/2)
	}
	s.taken = time.Time{}
}

func (s *stage) stepBytes() int { return min(s.stride.bytes, maxStep/s.memory.strain) }

// mergeAhead takes one step of a shard's plan, and reports whether there was one to take.
func (s *stage) mergeAhead(ctx context.Context) (stepped bool, err error) {
	s.replaying = false
	for partition, sh := range s.shards {
		for len(sh.plan.windows) > 0 && sh.plan.windows[0].windowEnd <= sh.meta.Closed {
			sh.plan.windows = sh.plan.windows[1:]
		}
		if s.replaying = s.replaying || len(sh.plan.windows) > 0; len(sh.plan.windows) == 0 || sh.next < sh.blockedUntil {
			continue
		}
		if err = s.step(ctx, partition, sh); err != nil && !kafka.IsFatal(err) {
			s.svc.Logger.Warn("cannot read ahead in the results topic", "cause", err)
			err = errSurvey
		}
		s.stride.taken = time.Now()
		return true, err
	}
	return false, nil
}

// step goes on with the shard's open stretch, or starts one, and closes its windows if it gets to their end.
func (s *stage) step(ctx context.Context, partition int32, sh *shard) error {
	if n := len(sh.ahead); n == 0 || sh.ahead[n-1].Until <= sh.meta.Closed {
		sh.ahead = append(sh.ahead, state.Stretch{From: sh.meta.Closed, Until: s.batchEnd(sh.plan.windows)})
	}
	stretch, last := &sh.ahead[len(sh.ahead)-1], sh.plan.windows[len(sh.plan.windows)-1]
	if stretch.Until > last.windowEnd { // An earlier owner knew of more finished windows than this one does.
		sh.plan = plan{}
		return nil
	}
	stretch.From = max(stretch.From, sh.meta.Closed) // The group has passed all that is not late of those.
	span := kafka.ScanSpan{Partition: partition, From: math.MaxInt64}
	for _, w := range sh.plan.windows {
		if w.windowEnd > stretch.Until {
			break
		}
		span.From, span.To = min(span.From, w.from), max(span.To, w.to)
	}
	span.From, sh.dirty = max(span.From, stretch.End, sh.next), true

	ctx, cancel := context.WithTimeout(ctx, 5*stepTime)
	defer cancel()
	began, whole := time.Now(), true
	deleted := func(int32, int64) { whole, sh.plan = false, plan{} } // The loop may have fetched them in time, and otherwise stops.
	err := kafka.Scan{Deleted: deleted, Record: func(r *kgo.Record) error {
		if !whole || r.Offset > span.From && (s.held >= s.stepBytes() || time.Since(began) > stepTime) {
			whole = false
			return kafka.ErrSkipSpan
		}
		if !s.takeAhead(ctx, sh, *stretch, r) { // The loop deals with it, when it gets there.
			whole, sh.blockedUntil = false, r.Offset+1
			return kafka.ErrSkipSpan
		}
		stretch.End = r.Offset + 1
		return nil
	}}.Run(ctx, s.svc.Admin, s.results, []kafka.ScanSpan{span})
	if err != nil || !whole {
		return err
	}
	sh.meta.Closed, stretch.End = stretch.Until, max(stretch.End, sh.plan.end)
	if n := len(sh.ahead); n > 1 && sh.ahead[n-2].End == stretch.End && sh.ahead[n-2].Until == stretch.From {
		sh.ahead[n-2].Until, sh.ahead = stretch.Until, sh.ahead[:n-1]
	}
	return nil
}

// batchEnd returns the end of the last window that can be merged together with the first.
func (s *stage) batchEnd(windows []whereabouts) (end int64) {
	records, bytes := 0, 0
	for i, w := range windows {
		records, bytes = records+w.records, bytes+w.bytes
		if i > 0 && (records > s.cfg.MaxKeys/8 || bytes > s.stepBytes()/2) {
			break
		}
		end = w.windowEnd
	}
	return end
}

// takeAhead merges a record if it is a partial of the stretch. It returns false
// for one that it could not merge, unless the loop is sure to refuse that too.
func (s *stage) takeAhead(ctx context.Context, sh *shard, stretch state.Stretch, r *kgo.Record) bool {
	if start, ok := s.windowOf(r); !ok || !stretch.Covers(start+s.job.Window.Size) {
		return true
	}
	from, _, err := takeOrigin(r)
	if err != nil || r.Key == nil || partitioner.Home(r.Key, s.state.Partitions) != r.Partition || s.hasMerged(sh, from) {
		return true
	}
	p, start, err := s.reader.read(ctx, r)
	if err != nil {
		_, bad := errors.AsType[badPartialError](err)
		_, other := errors.AsType[mismatchError](err)
		return bad || other && s.agreed
	}
	p.Partition = from.partition
	return !s.closed(sh, start) && s.learnSchema(ctx, sh, r) == nil && s.take(sh, start, r.Key, p) == nil
}

// storeAhead writes what has been merged ahead, if that has changed, without what the group has since passed.
func (f *flush) storeAhead(partition int32, sh *shard) error {
	sh.ahead = slices.DeleteFunc(sh.ahead, func(s state.Stretch) bool { return s.End <= sh.next })
	if slices.Equal(sh.ahead, sh.table.Ahead) {
		return nil
	}
	key, value, err := sh.ahead.Record()
	if err == nil {
		f.store(partition, key, value)
	}
	return err
}
