package worker

import (
	"hash/maphash"
	"iter"

	"github.com/keysplit/keysplit/partial"
)

var seed = maphash.MakeSeed()

// table holds the states of one pane by key. Unlike a Go map it allocates nothing
// for a key, and a flush reads its memory in order. A nil or zero table is empty.
type table struct {
	keys    []byte // side by side
	entries []entry
	// index is a hash table with linear probing. Its length is a power of two.
	index []slot
}

type entry struct {
	from, to int // in keys
	state    partial.State
}

type slot struct {
	hash  uint32
	entry uint32 // its place in entries, from 1; 0 in a free slot
}

// get returns a key's state, or nil.
func (t *table) get(key []byte) partial.State {
	if t == nil || len(t.entries) == 0 {
		return nil
	}
	hash, mask := uint32(maphash.Bytes(seed, key)), uint32(len(t.index)-1)
	for i := hash; t.index[i&mask].entry != 0; i++ {
		if s := t.index[i&mask]; s.hash == hash {
			if e := &t.entries[s.entry-1]; string(t.keys[e.from:e.to]) == string(key) {
				return e.state
			}
		}
	}
	return nil
}

// add stores the state of a key that has none.
func (t *table) add(key []byte, state partial.State) {
	t.entries = append(t.entries, entry{len(t.keys), len(t.keys) + len(key), state})
	t.keys = append(t.keys, key...)
	if old := t.index; 2*len(t.entries) > len(old) {
		t.index = make([]slot, max(8, 2*len(old)))
		for _, s := range old {
			if s.entry != 0 {
				t.place(s)
			}
		}
	}
	t.place(slot{uint32(maphash.Bytes(seed, key)), uint32(len(t.entries))})
}

func (t *table) place(s slot) {
	i, mask := s.hash, uint32(len(t.index)-1)
	for t.index[i&mask].entry != 0 {
		i++
	}
	t.index[i&mask] = s
}

func (t *table) all() iter.Seq2[[]byte, partial.State] {
	return func(yield func([]byte, partial.State) bool) {
		for _, e := range t.entries {
			if !yield(t.keys[e.from:e.to], e.state) {
				return
			}
		}
	}
}

// clear empties the table. It keeps the room that it has just needed, but not what a rare period took.
func (t *table) clear() {
	if t == nil {
		return
	}
	if len(t.keys) < cap(t.keys)/4 {
		t.keys = nil
	}
	clear(t.index)
	clear(t.entries)
	t.keys, t.entries = t.keys[:0], t.entries[:0]
}
