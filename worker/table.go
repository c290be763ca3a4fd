package worker

import (
	"bytes"
	"hash/maphash"
	"iter"

	"github.com/keysplit/keysplit/partial"
)

var hashSeed = maphash.MakeSeed()

const (
	// pageBytes is the most that keys share. In one slice they would take twice their memory as it grew.
	pageBytes = 32 << 10
	// longKey is the length from which a key could waste much of a page.
	longKey = pageBytes / 32
)

// table holds the states of one pane by key. Unlike a Go map it allocates nothing
// for a short key, and a flush reads its memory in order. A nil or zero table is empty.
type table struct {
	page    []byte // has the latest keys, side by side
	entries []entry
	// index is a hash table with linear probing. Its length is a power of two.
	index []slot
}

type entry struct {
	key   []byte
	state partial.State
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
	hash, mask := uint32(maphash.Bytes(hashSeed, key)), uint32(len(t.index)-1)
	for i := hash; t.index[i&mask].entry != 0; i++ {
		if s := t.index[i&mask]; s.hash == hash {
			if e := &t.entries[s.entry-1]; string(e.key) == string(key) {
				return e.state
			}
		}
	}
	return nil
}

// add stores the state of a key that has none.
func (t *table) add(key []byte, state partial.State) {
	t.entries = append(t.entries, entry{t.keep(key), state})
	if old := t.index; 2*len(t.entries) > len(old) {
		t.index = make([]slot, max(8, 2*len(old)))
		for _, s := range old {
			if s.entry != 0 {
				t.place(s)
			}
		}
	}
	t.place(slot{uint32(maphash.Bytes(hashSeed, key)), uint32(len(t.entries))})
}

// keep returns a copy of a key.
func (t *table) keep(key []byte) []byte {
	if len(key) >= longKey {
		return bytes.Clone(key)
	}
	if len(t.page)+len(key) > cap(t.page) { // Pages start small, since a pane may have few keys.
		t.page = make([]byte, 0, min(2*cap(t.page)+len(key), pageBytes))
	}
	t.page = append(t.page, key...)
	return t.page[len(t.page)-len(key):]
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
			if !yield(e.key, e.state) {
				return
			}
		}
	}
}

// clear empties the table, and keeps the room for as many entries.
func (t *table) clear() {
	if t == nil {
		return
	}
	clear(t.index)
	clear(t.entries)
	t.page, t.entries = t.page[:0], t.entries[:0]
}
