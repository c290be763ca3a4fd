package state

import (
	"hash/maphash"
	"iter"
)

var seed = maphash.MakeSeed()

// cells maps the keys of one window to their encoded cells.
//
// A Go map would do, but it hashes every key again as it grows, and scatters the
// pointers that the collector follows. With millions of keys each of those is a
// cache miss, and they are most of a restore. Here entries lie side by side,
// and the index holds their hashes and no pointers.
type cells struct {
	entries entries
	// index is a hash table with linear probing. Its length is a power of two.
	index []slot
}

type slot struct {
	hash  uint32
	entry uint32 // its place in entries, from 1; 0 in a free slot
}

func newCells() *cells { return &cells{index: make([]slot, 8)} }

// probe returns the first slot, from where a hash belongs, that is free or that has the hash and is wanted.
func (c *cells) probe(hash uint32, wanted func(entry uint32) bool) *slot {
	for i := hash; ; i++ {
		if s := c.at(i); s.entry == 0 || s.hash == hash && wanted(s.entry) {
			return s
		}
	}
}

func (c *cells) at(i uint32) *slot { return &c.index[i&uint32(len(c.index)-1)] }

// find returns a key's slot, or the free one that it would take.
func (c *cells) find(key []byte) (s *slot, hash uint32) {
	hash = uint32(maphash.Bytes(seed, key))
	return c.probe(hash, func(entry uint32) bool { return c.entries.at(entry).key() == string(key) }), hash
}

func (c *cells) get(key []byte) (cell string, ok bool) {
	if s, _ := c.find(key); s.entry != 0 {
		return c.entries.at(s.entry).cell(), true
	}
	return "", false
}

// put stores a copy of a key and its cell, and returns the entry that it replaces.
func (c *cells) put(key, cell []byte) (old entry, replaced bool) {
	e := entry{string(key) + string(cell), len(key)}
	s, hash := c.find(key)
	if s.entry != 0 {
		at := c.entries.at(s.entry)
		old, *at = *at, e
		return old, true
	}
	c.entries.push(e)
	*s = slot{hash, c.entries.len}
	if int(c.entries.len) > len(c.index)/4*3 {
		c.grow()
	}
	return entry{}, false
}

// place puts a slot that is not in the index into the first free one.
func (c *cells) place(s slot) { *c.probe(s.hash, func(uint32) bool { return false }) = s }

func (c *cells) grow() {
	old := c.index
	c.index = make([]slot, 2*len(old))
	for _, s := range old {
		if s.entry != 0 {
			c.place(s)
		}
	}
}

// delete removes a key, and returns its entry.
func (c *cells) delete(key []byte) (old entry, deleted bool) {
	s, hash := c.find(key)
	place := s.entry
	if place == 0 {
		return entry{}, false
	}
	// A probe stops at a free slot, so those that came past this one must be placed again.
	i := hash
	for c.at(i) != s {
		i++
	}
	for *s = (slot{}); c.at(i+1).entry != 0; i++ {
		later := *c.at(i + 1)
		*c.at(i + 1) = slot{}
		c.place(later)
	}

	// The last entry fills the gap.
	old, last := *c.entries.at(place), c.entries.len
	if moved := *c.entries.at(last); place != last {
		c.probe(uint32(maphash.String(seed, moved.key())), func(entry uint32) bool { return entry == last }).entry = place
		*c.entries.at(place) = moved
	}
	c.entries.pop()
	return old, true
}

func (c *cells) all() iter.Seq2[string, string] {
	return func(yield func(key, cell string) bool) {
		for i := range c.entries.len {
			if e := c.entries.at(i + 1); !yield(e.key(), e.cell()) {
				return
			}
		}
	}
}
