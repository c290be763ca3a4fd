package units

import (
	"iter"
	"math/bits"
	"math/rand/v2"
)

// places maps units' ids to their places, by open addressing. A Go map makes the
// ordered decision half again as slow, as it must be searched again for every
// change, is slow to visit, and never shrinks.
type places struct {
	slots []slot
	used  int
	// mix is random, so that neither chosen keys nor another table's order can crowd some slots.
	mix uint64
}

// slot is empty if its place is zero, which no transaction's is.
type slot struct {
	id uint64
	at place
}

func newPlaces() places { return places{slots: make([]slot, minSlots), mix: rand.Uint64() | 1} }

const minSlots = 16

// find returns a unit's slot, or the empty one that it would take. That is good until the next add.
func (p *places) find(id uint64) *slot {
	for i, _ := bits.Mul64(id*p.mix, uint64(len(p.slots))); ; i++ {
		if i == uint64(len(p.slots)) {
			i = 0
		}
		if s := &p.slots[i]; s.id == id || s.at == 0 {
			return s
		}
	}
}

// add fills the empty slot that find returned.
func (p *places) add(s *slot, id uint64, at place) {
	*s = slot{id, at}
	if p.used++; 4*p.used > 3*len(p.slots) {
		p.keep(p.used, func(place) bool { return true })
	}
}

// keep leaves only the wanted units, of which there are so many, in slots that they fill by 40%.
func (p *places) keep(units int, wanted func(place) bool) {
	kept := places{slots: make([]slot, max(minSlots, units*5/2)), used: units, mix: p.mix}
	for s := range p.all() {
		if wanted(s.at) {
			*kept.find(s.id) = s
		}
	}
	*p = kept
}

func (p *places) all() iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for _, s := range p.slots {
			if s.at != 0 && !yield(s) {
				return
			}
		}
	}
}
