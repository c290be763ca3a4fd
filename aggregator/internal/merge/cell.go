// Package merge combines one key's partials into its total. It knows nothing
// of Kafka beyond the number of the partition where a partial arrived.
package merge

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/partial"
)

// MaxSources is how many sources one key can have.
const MaxSources = 4096

// NoOffset is the Offset of a partial that states none.
const NoOffset = -1

// ErrStale means that a partial repeats, or is older than, one already taken.
var ErrStale = errors.New("the partial is a repeat or out of date")

// Partial is one consumer's result for a key.
type Partial struct {
	// State is nil in a snapshot that withdraws its source.
	State    partial.State
	Snapshot bool
	// Source is who made it, and Offset the last of their input that it covers.
	Source string
	Offset int64
	// Partition is where on the results topic it first arrived. Partials keep
	// their order only within one such partition.
	Partition int32
	// Time is its timestamp, in Unix milliseconds.
	Time int64
	// Bytes is the length of the record's value, if it is known.
	Bytes int
}

// Cell is all that is known of one key. Its zero value knows nothing.
type Cell struct {
	// Updated is when the cell last changed, in Unix milliseconds.
	Updated int64

	deltas partial.State // merged; nil if there were none
	// latest holds the last snapshot of each source, and, without their
	// states, the last delta with an offset from each source and partition.
	latest []entry
	// parts is how many of them are stored apart.
	parts int

	// weight is at least about the length of the encoded deltas, and size the memory of latest.
	weight, size int
	// ceiling, in a wide cell, is its total merged with the snapshots replaced since.
	ceiling partial.State
}

// wideBytes is the size from which a cell takes too long to add up for each partial.
const wideBytes = 1 << 20

// Take is [Cell.TakeWithin] with no limit on size.
func (c *Cell) Take(a partial.Aggregate, p Partial) error {
	return c.TakeWithin(a, p, Room{math.MaxInt, math.MaxInt})
}

// TakeWithin merges p into the cell, which then owns p's state. After an error
// the cell is as it was.
func (c *Cell) TakeWithin(a partial.Aggregate, p Partial, room Room) error {
	switch {
	case room.State <= 0 || room.Result <= 0:
		return &TooLargeError{Result: room.Result < room.State, Excess: 1 - min(room.State, room.Result)}
	case p.Snapshot:
		return c.takeSnapshot(a, p, room)
	case p.Offset == NoOffset:
		return c.addDelta(a, p, room)
	}
	// A lower offset from another partition may only have been overtaken, so
	// it is kept: to repeat is the consumer's fault, but to lose would be ours.
	if slices.ContainsFunc(c.latest, func(seen entry) bool {
		return !seen.Snapshot && seen.Source == p.Source &&
			(p.Offset == seen.Offset || p.Offset < seen.Offset && p.Partition == seen.Partition)
	}) {
		return ErrStale
	}
	slot, err := c.slot(p)
	if err != nil {
		return err
	}
	if err := c.addDelta(a, p, room); err != nil {
		return err
	}
	p.State, p.Time = nil, 0
	c.set(slot, p)
	return nil
}

func (c *Cell) addDelta(a partial.Aggregate, p Partial, room Room) error {
	weight := c.weight + max(p.Bytes, p.State.Size())
	if room.ample(weight) && !c.hasSnapshots() {
		if c.deltas == nil {
			c.deltas = p.State
		} else if err := c.deltas.Merge(p.State); err != nil {
			return err
		}
		c.weight, c.ceiling = weight, nil
		return nil
	}
	deltas, err := sum(a, nil, c.deltas, p.State) // A copy, in case it is refused.
	if err == nil {
		weight, err = room.checkState(deltas)
	}
	if err == nil {
		err = c.checkTotal(p.State, room, func() (partial.State, error) { return sum(a, c.latest, deltas) })
	}
	if err == nil {
		c.deltas, c.weight = deltas, weight
	}
	return err
}

func (c *Cell) takeSnapshot(a partial.Aggregate, p Partial, room Room) error {
	slot, err := c.slot(p)
	if err != nil {
		return err
	}
	if slot < len(c.latest) && !supersedes(a, p, &c.latest[slot]) {
		return ErrStale
	}
	if p.State != nil && !room.ample(max(p.Bytes, p.State.Size())) {
		if _, err := room.checkState(p.State); err != nil {
			return err
		}
	}
	err = c.checkTotal(p.State, room, func() (partial.State, error) {
		return sum(a, put(slices.Clone(c.latest), slot, entry{Partial: p}), c.deltas)
	})
	if err == nil {
		c.set(slot, p)
	}
	return err
}

// checkTotal finds an overflow or a total that is too large now, while there is
// a record to blame. exact returns the total as it would be with the new state.
//
// A wide cell first tries its ceiling, which takes one merge. That misses only
// an overflow that comes of replacing a negative sum, and [Cell.Total] reports that.
func (c *Cell) checkTotal(state partial.State, room Room, exact func() (partial.State, error)) error {
	check := func(total partial.State) error {
		if total.Size() < room.Result/8 {
			return nil
		}
		return room.checkResult(total)
	}
	if c.ceiling != nil && (state == nil || c.ceiling.Merge(state) == nil) && check(c.ceiling) == nil {
		return nil
	}
	c.ceiling = nil
	total, err := exact()
	if err == nil {
		err = check(total)
	}
	if err == nil && (c.parts > 0 || c.size > wideBytes) {
		c.ceiling = total
	}
	return err
}

// supersedes reports whether snapshot p, arriving after held, is also newer.
// It may not be if the two came by different partitions.
func supersedes(a partial.Aggregate, p Partial, held *entry) bool {
	switch {
	case p.Partition == held.Partition:
		return true
	case p.Offset != NoOffset && held.Offset != NoOffset:
		return p.Offset >= held.Offset
	case p.Time != held.Time:
		return p.Time > held.Time
	}
	state, err := held.state(a)
	if p.State == nil || state == nil || err != nil {
		return true
	}
	n, _ := aggregate.Records(p.State)
	before, _ := aggregate.Records(state)
	return n >= before
}

// slot returns the index in latest that p is for, which may be one past the end.
func (c *Cell) slot(p Partial) (int, error) {
	i := slices.IndexFunc(c.latest, func(seen entry) bool {
		return seen.Source == p.Source && seen.Snapshot == p.Snapshot && (p.Snapshot || seen.Partition == p.Partition)
	})
	switch {
	case i >= 0:
		return i, nil
	case len(c.latest) >= MaxSources:
		return 0, fmt.Errorf("the key already has %d sources, the limit: a source's name must stay the same across restarts", MaxSources)
	}
	return len(c.latest), nil
}

// set puts a partial in its slot.
func (c *Cell) set(slot int, p Partial) {
	if slot < len(c.latest) && !c.latest[slot].saved {
		c.size -= sizeOf(c.latest[slot].Partial)
	}
	c.latest, c.size = put(c.latest, slot, entry{Partial: p}), c.size+sizeOf(p)
}

func sizeOf(p Partial) int {
	size := 96 + len(p.Source)
	if p.State != nil {
		size += max(p.State.Size(), p.Bytes)
	}
	return size
}

func put(latest []entry, slot int, e entry) []entry {
	if slot == len(latest) {
		return append(latest, e)
	}
	latest[slot] = e
	return latest
}

func (c *Cell) hasSnapshots() bool {
	return slices.ContainsFunc(c.latest, func(e entry) bool { return e.hasState() })
}

// Total returns the merge of everything, which the caller must not change, or
// nil if every source has withdrawn.
func (c *Cell) Total(a partial.Aggregate) (partial.State, error) {
	if !c.hasSnapshots() {
		return c.deltas, nil
	}
	return sum(a, c.latest, c.deltas)
}

// sum merges the deltas and then the snapshots into a new state. The order is
// always the same, so a total once found to fit cannot later overflow on the way.
func sum(a partial.Aggregate, snapshots []entry, deltas ...partial.State) (partial.State, error) {
	total := a.New()
	for _, state := range deltas {
		if state != nil {
			if err := total.Merge(state); err != nil {
				return nil, err
			}
		}
	}
	for i := range snapshots {
		state, err := snapshots[i].state(a)
		if state != nil && err == nil {
			err = total.Merge(state)
		}
		if err != nil {
			return nil, err
		}
	}
	return total, nil
}

// Size estimates the cell's memory in bytes, without the states of parts that have not changed.
func (c *Cell) Size() int {
	size := 96 + c.size + 96*c.parts
	if c.deltas != nil {
		size += c.deltas.Size()
	}
	return size
}
