package state

// entry is a key and its cell, in one allocation.
type entry struct {
	both   string
	keyLen int
}

func (e entry) key() string  { return e.both[:e.keyLen] }
func (e entry) cell() string { return e.both[e.keyLen:] }

// pageEntries makes a page 48 KiB, which the allocator gives with no waste.
const pageEntries = 2048

// entries is a list whose places count from 1. It is kept in pages, as one
// slice would be copied about four times over on its way to millions.
type entries struct {
	pages [][]entry
	len   uint32
}

func (l *entries) at(place uint32) *entry {
	return &l.pages[(place-1)/pageEntries][(place-1)%pageEntries]
}

func (l *entries) push(e entry) {
	page := int(l.len / pageEntries)
	if page == len(l.pages) {
		// The first page grows as it fills, since a window may have few keys.
		l.pages = append(l.pages, make([]entry, 0, min(page, 1)*pageEntries))
	}
	l.pages[page] = append(l.pages[page], e)
	l.len++
}

// pop removes the last entry. It keeps the page, for a list that hovers at its edge, and frees any beyond.
func (l *entries) pop() {
	*l.at(l.len) = entry{}
	l.len--
	page := l.len / pageEntries
	l.pages[page] = l.pages[page][:l.len%pageEntries]
	clear(l.pages[page+1:])
	l.pages = l.pages[:page+1]
}
