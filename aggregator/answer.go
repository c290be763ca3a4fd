package aggregator

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/keysplit/keysplit/aggregator/internal/query"
	"github.com/keysplit/keysplit/aggregator/internal/state"
	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/partial"
	"github.com/keysplit/keysplit/partitioner"
)

// A query holds the lock only to pick up encoded cells, which never change, and
// decodes them without it. So it holds up no commit, and through that no other query.

// handful is how many cells a ranking picks up at a time.
const handful = 256

// picked is a committed cell.
type picked struct {
	state.Stored
	parts []string
}

// Partitions implements [query.Store].
func (s *stage) Partitions() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.state.Partitions
}

// Answer implements [query.Store], from the committed tables.
func (s *stage) Answer(ctx context.Context, q query.Question) (query.Answer, error) {
	if err := s.svc.Health.Ready(); err != nil {
		return query.Answer{}, err
	}
	if q.Top == 0 {
		return s.lookup(q)
	}
	// Rankings take turns, so that together they use one core.
	if err := s.scans.Acquire(ctx, 1); err != nil {
		return query.Answer{}, err
	}
	defer s.scans.Release(1)
	return s.top(ctx, q)
}

// view calls look with the tables locked, unless they are being restored.
func (s *stage) view(look func()) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if !s.restored {
		return errors.New("restoring state")
	}
	look()
	return nil
}

// final reports whether a question is about a window that has closed in this table.
func (s *stage) final(q query.Question, table *state.Table) bool {
	return q.Window != nil && table.Meta != nil && table.Meta.Closed > 0 && *q.Window+s.job.Window.Size <= table.Meta.Closed
}

func (s *stage) lookup(q query.Question) (answer query.Answer, err error) {
	var cells []picked
	err = s.view(func() {
		answer.Partitions = slices.Collect(maps.Keys(s.shards))
		sh, owned := s.shards[partitioner.Home(q.Key, s.state.Partitions)]
		if !owned {
			return
		}
		answer.Final = s.final(q, sh.table)
		for _, start := range sh.table.Windows() {
			if encoded, ok := sh.table.Get(start, q.Key); ok && q.Wants(start) {
				cells = append(cells, picked{state.Stored{Window: start, Key: string(q.Key), Cell: encoded}, sh.table.Parts(start, string(q.Key))})
			}
		}
	})
	for _, c := range cells {
		total, err := s.total(c)
		if err != nil {
			return answer, err
		}
		if total != nil {
			entry := query.Entry{Key: q.Key, Window: c.Window}
			if entry.Value, err = total.Result(nil); err != nil {
				return answer, err
			}
			answer.Entries = append(answer.Entries, entry)
		}
	}
	return answer, err
}

func (s *stage) top(ctx context.Context, q query.Question) (answer query.Answer, err error) {
	rank, err := aggregate.Ranker(s.job.Aggregate, q.By)
	if err != nil {
		return answer, err
	}
	var shards map[int32]*shard
	if err := s.view(func() { shards = maps.Clone(s.shards) }); err != nil {
		return answer, err
	}
	best := query.NewBest(q.Top)
	for partition, sh := range shards {
		var walk *state.Walk
		for cells := make([]picked, handful); len(cells) == handful; {
			moved := false
			err := s.view(func() {
				if moved = s.shards[partition] != sh; moved {
					return
				}
				if walk == nil {
					walk = sh.table.Walk(q.Wants)
				}
				cells, answer.Final = pick(cells[:0], sh.table, walk), answer.Final || s.final(q, sh.table)
			})
			if err != nil || moved {
				return answer, errors.New("the group rebalanced during the query")
			}
			if err := s.offer(ctx, best, rank, cells); err != nil {
				return answer, err
			}
		}
	}
	answer.Partitions, answer.Entries = slices.Collect(maps.Keys(shards)), best.Sorted()
	return answer, nil
}

// pick appends the next handful of a walk.
func pick(cells []picked, table *state.Table, walk *state.Walk) []picked {
	for stored := range walk.Rest() {
		if len(cells) == handful {
			break
		}
		cells = append(cells, picked{stored, table.Parts(stored.Window, stored.Key)})
	}
	return cells
}

// offer ranks some cells.
func (s *stage) offer(ctx context.Context, best *query.Best, rank func(partial.State) float64, cells []picked) error {
	for _, c := range cells {
		total, err := s.total(c)
		if err != nil {
			return err
		}
		if total == nil {
			continue
		}
		if r := query.Rank(rank(total)); best.Admits(r, c.Key) {
			value, err := total.Result(nil)
			if err != nil {
				return fmt.Errorf("key %.60q: %w", c.Key, err)
			}
			best.Add(query.Entry{Key: []byte(c.Key), Window: c.Window, Value: value, Rank: r})
		}
	}
	return ctx.Err()
}

// total returns the total of a committed cell, or nil if it has none.
func (s *stage) total(c picked) (partial.State, error) {
	cell, err := s.decode(c.Key, c.Cell, c.parts)
	if err != nil {
		return nil, err
	}
	return cell.Total(s.job.Aggregate)
}
