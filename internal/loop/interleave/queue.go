// Package interleave mixes the records of several partitions back into one
// stream, as they were when they were produced.
//
// A router can only balance the keys that it sees together. Fetches bring a
// backlog in long runs of one partition each, and end with the hot partition
// alone, whose keys then have nothing to be balanced against. A [Queue] instead
// drains every partition in proportion to what it has left, so that they all
// end together. With no backlog, it holds nothing back.
package interleave

import (
	"iter"
	"math"

	"github.com/twmb/franz-go/pkg/kgo"
)

// runLength is the mean number of records taken from a partition at a time.
const runLength = 16

// Queue holds fetched records until it is their turn. The zero Queue is empty.
type Queue struct {
	lanes []*lane
	index map[int32]*lane
	// The sums over all lanes.
	held, bytes int
	unfetched   int64
}

type lane struct {
	partition int32
	pieces    [][]*kgo.Record // as they were added
	held      int             // how many records that is
	unfetched int64           // how many more the broker has
	bytes     int             // estimated memory of the records
	take      int             // how many records the current round still takes
}

func (q *Queue) lane(partition int32) *lane {
	l, ok := q.index[partition]
	if !ok {
		if q.index == nil {
			q.index = map[int32]*lane{}
		}
		l = &lane{partition: partition}
		q.index[partition], q.lanes = l, append(q.lanes, l)
	}
	return l
}

// Expect notes how many records of a partition are still to be fetched.
func (q *Queue) Expect(partition int32, unfetched int64) {
	l := q.lane(partition)
	q.unfetched += max(0, unfetched) - l.unfetched
	l.unfetched = max(0, unfetched)
}

// Add appends one or more fetched records, each of which takes about size bytes of memory.
func (q *Queue) Add(partition int32, records []*kgo.Record, size int) {
	l, bytes := q.lane(partition), len(records)*max(1, size)
	l.pieces, l.held, l.bytes = append(l.pieces, records), l.held+len(records), l.bytes+bytes
	q.held, q.bytes = q.held+len(records), q.bytes+bytes
}

// remove returns at most n of a lane's first records, which it no longer holds.
func (q *Queue) remove(l *lane, n int) []*kgo.Record {
	first := l.pieces[0]
	n = min(n, len(first))
	if l.pieces[0] = first[n:]; n == len(first) {
		l.pieces[0], l.pieces = nil, l.pieces[1:]
	}
	bytes := l.bytes * n / l.held
	l.held, l.bytes, l.take = l.held-n, l.bytes-bytes, l.take-n
	q.held, q.bytes = q.held-n, q.bytes-bytes
	return first[:n:n]
}

// Bytes estimates the memory of the records held. It is zero only if none is.
func (q *Queue) Bytes() int { return q.bytes }

// Holds reports whether any record of a partition is held.
func (q *Queue) Holds(partition int32) bool { return q.lane(partition).held > 0 }

// Unfetched returns how many records are expected in all.
func (q *Queue) Unfetched() int64 { return q.unfetched }

// GiveUp stops waiting for the partitions of which nothing is held, until more
// of them is expected.
func (q *Queue) GiveUp() {
	for _, l := range q.lanes {
		if l.held == 0 {
			q.Expect(l.partition, 0)
		}
	}
}

// cover is the part of the lane's backlog that is held.
func (l *lane) cover() float64 {
	if l.unfetched == 0 {
		return 1
	}
	return float64(l.held) / float64(int64(l.held)+l.unfetched)
}

// ready is the part of every partition's backlog that can go now.
func (q *Queue) ready() float64 {
	least := 1.0
	for _, l := range q.lanes {
		least = min(least, l.cover())
	}
	return least
}

// Ahead reports whether a partition is not worth fetching yet. That is when it
// holds more than its share of so many bytes, shared out by backlog.
func (q *Queue) Ahead(partition int32, bytes int) bool {
	l := q.lane(partition)
	if l.held == 0 {
		return false
	}
	whole := float64(int64(q.held)+q.unfetched) * float64(q.bytes) / float64(q.held)
	return l.cover()*whole > float64(bytes)
}

// Next yields, in short runs, the records whose turn has come: none while a
// partition with a backlog is yet to be fetched. Each partition keeps its order.
func (q *Queue) Next() iter.Seq2[int32, []*kgo.Record] { return q.round(q.ready()) }

// All is [Queue.Next] for every record held.
func (q *Queue) All() iter.Seq2[int32, []*kgo.Record] { return q.round(1) }

func (q *Queue) round(part float64) iter.Seq2[int32, []*kgo.Record] {
	return func(yield func(int32, []*kgo.Record) bool) {
		var active []*lane
		total := 0
		for _, l := range q.lanes {
			due := math.Ceil(part * float64(int64(l.held)+l.unfetched))
			if l.take = int(min(due, float64(l.held))); l.take > 0 {
				active, total = append(active, l), total+l.take
			}
		}
		for steps := total/(runLength*max(1, len(active))) + 1; steps > 0; steps-- {
			for _, l := range active {
				for rest := l.take - (l.take+steps/2)/steps; l.take > rest; {
					if !yield(l.partition, q.remove(l, l.take-rest)) {
						return
					}
				}
			}
		}
	}
}
