// Package query serves questions about the merged totals. The instance that is
// asked answers for its own partitions, and asks its peers for the rest.
package query

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strconv"
)

// Store is the state that one instance holds.
type Store interface {
	// Partitions is how many the whole state has, or 0 if that is not yet known.
	Partitions() int
	// Answer answers for this instance's partitions, or says why it cannot now.
	Answer(ctx context.Context, q Question) (Answer, error)
}

// Question asks for the Top entries by the aggregate named By or, if Top is
// zero, for the entries of Key.
type Question struct {
	Key    []byte `json:"key"`
	Top    int    `json:"top"`
	By     string `json:"by"`
	Window *int64 `json:"window"` // its start; nil for all
}

// Wants reports whether the question is about a window.
func (q Question) Wants(start int64) bool { return q.Window == nil || *q.Window == start }

// Answer is complete for the partitions that it names.
type Answer struct {
	Partitions []int32 `json:"partitions"`
	Entries    []Entry `json:"entries"`
	// Final is whether the window asked about has closed, so that its entries are no longer held.
	Final bool `json:"final,omitempty"`
}

// Entry is a key's total in one window.
type Entry struct {
	Key    []byte `json:"key"`
	Window int64  `json:"window"`
	Value  []byte `json:"value"`
	Rank   Rank   `json:"rank"`
}

// Rank orders entries. It travels as text, since JSON has no infinities.
type Rank float64

// MarshalText implements [encoding.TextMarshaler].
func (r Rank) MarshalText() ([]byte, error) {
	return strconv.AppendFloat(nil, float64(r), 'g', -1, 64), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (r *Rank) UnmarshalText(text []byte) error {
	f, err := strconv.ParseFloat(string(text), 64)
	*r = Rank(f)
	return err
}

// Best keeps the n highest entries. Ties go to the lower key, then the earlier
// window, so that every instance gives the same answer.
type Best struct {
	n       int
	entries []Entry // the first n are sorted once there have been 2n
	cut     bool
}

// NewBest returns a Best for a positive n.
func NewBest(n int) *Best { return &Best{n: n} }

// Admits reports whether such an entry could be among the best.
func (b *Best) Admits(rank Rank, key string) bool {
	if !b.cut {
		return true
	}
	last := b.entries[b.n-1]
	return rank > last.Rank || rank == last.Rank && key <= string(last.Key)
}

// Add offers an entry.
func (b *Best) Add(e Entry) {
	if b.entries = append(b.entries, e); len(b.entries) == 2*b.n {
		b.entries = b.Sorted()
		b.cut = len(b.entries) == b.n
	}
}

// Sorted returns the best entries, highest first. A scan beside commits can meet
// an entry twice, and only the higher is kept.
func (b *Best) Sorted() []Entry {
	slices.SortFunc(b.entries, func(x, y Entry) int {
		return cmp.Or(cmp.Compare(y.Rank, x.Rank), bytes.Compare(x.Key, y.Key), cmp.Compare(x.Window, y.Window))
	})
	type identity struct {
		key    string
		window int64
	}
	seen := make(map[identity]bool, len(b.entries))
	b.entries = slices.DeleteFunc(b.entries, func(e Entry) bool {
		id := identity{string(e.Key), e.Window}
		again := seen[id]
		seen[id] = true
		return again
	})
	return b.entries[:min(b.n, len(b.entries))]
}
