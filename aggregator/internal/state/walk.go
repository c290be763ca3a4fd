package state

import "iter"

// Stored is one cell of a table.
type Stored struct {
	Window    int64
	Key, Cell string
}

// Walk is a pass over a table that can be paused while the table changes. It
// yields at least once each cell that is there from its start to its end.
type Walk struct {
	table *Table
	// left is how many of each window's entries are still to come. They are taken
	// last first, since a deletion moves only the last entry, and only forward.
	left map[int64]uint32
}

// Walk starts a pass over the wanted windows of t, or with nil over all.
func (t *Table) Walk(wanted func(window int64) bool) *Walk {
	w := &Walk{t, map[int64]uint32{}}
	for start, c := range t.windows {
		if wanted == nil || wanted(start) {
			w.left[start] = c.entries.len
		}
	}
	return w
}

// Rest yields the remaining cells. One at which the caller stops is yielded again.
func (w *Walk) Rest() iter.Seq[Stored] {
	return func(yield func(Stored) bool) {
		for start, left := range w.left {
			if c := w.table.windows[start]; c != nil {
				for left = min(left, c.entries.len); left > 0; left-- {
					if e := c.entries.at(left); !yield(Stored{start, e.key(), e.cell()}) {
						w.left[start] = left
						return
					}
				}
			}
			delete(w.left, start)
		}
	}
}
