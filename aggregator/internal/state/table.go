package state

import (
	"iter"
	"maps"
	"slices"
)

// entryOverhead is the memory of a cell beyond its key and encoding, on average.
const entryOverhead = 48

// Table is the committed state of one partition. It is not safe for concurrent use.
//
// Cells stay encoded, each in one allocation with its key. That is several
// times smaller than live objects, and a restore need not decode anything.
type Table struct {
	// Meta is nil until the partition has been written.
	Meta *Meta
	// Ahead is empty except in a replay of windows.
	Ahead Ahead
	// Next is the offset up to which the state topic is known to be applied.
	Next int64
	// Start is the partition's log start offset at the last restore.
	Start int64

	windows                map[int64]*cells
	parts                  map[partsOf][]string
	keys, partCount, bytes int
}

// NewTable returns an empty table.
func NewTable() *Table { return &Table{windows: map[int64]*cells{}, parts: map[partsOf][]string{}} }

// Get returns a key's encoded cell.
func (t *Table) Get(window int64, key []byte) (cell string, ok bool) {
	if c := t.windows[window]; c != nil {
		return c.get(key)
	}
	return "", false
}

// Cells yields the keys and encoded cells of one of [Table.Windows], in no order.
func (t *Table) Cells(window int64) iter.Seq2[string, string] { return t.windows[window].all() }

// Windows returns the starts of the windows that have cells, oldest first.
func (t *Table) Windows() []int64 { return slices.Sorted(maps.Keys(t.windows)) }

// Len returns the number of cells.
func (t *Table) Len() int { return t.keys }

// Bytes estimates the table's memory.
func (t *Table) Bytes() int { return t.bytes + (t.keys+t.partCount)*entryOverhead }

// allocated estimates what the allocator takes for n bytes. It gives large objects whole pages.
func allocated(n int) int {
	const page, large = 8 << 10, 32 << 10
	if n > large {
		return (n + page - 1) / page * page
	}
	return n + n/16
}

// put stores a copy of a cell, or deletes the key if cell is nil.
func (t *Table) put(window int64, key, cell []byte) {
	c := t.windows[window]
	if c == nil {
		c = newCells()
		t.windows[window] = c
	}
	var old entry
	var existed bool
	if cell == nil {
		old, existed = c.delete(key)
	} else {
		old, existed = c.put(key, cell)
		t.keys, t.bytes = t.keys+1, t.bytes+allocated(len(key)+len(cell))
	}
	if existed {
		t.keys, t.bytes = t.keys-1, t.bytes-allocated(len(old.both))
	}
	if c.entries.len == 0 {
		delete(t.windows, window)
	}
}
