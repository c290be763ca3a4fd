package route

import (
	"cmp"
	"slices"
)

// MaxKeyBytes is how much of a hot key is kept.
const MaxKeyBytes = 96

// HotKey is one of the most frequent keys of an Engine's recent records.
type HotKey struct {
	Key    []byte  // at most MaxKeyBytes of it
	Length int     // of the whole key
	Share  float64 // of the recent records, estimated from a sample
	Pinned bool    // it came through RouteHome
	// Partitions are those over which the key is now spread, home first.
	Partitions []int32
	// Last is where its last sampled record went.
	Last int32
}

// HotKeys returns up to limit hot keys, hottest first, under any strategy.
// Recent means the last half a million records or so, or fewer after Fade. Null
// keys, and keys sampled too seldom to judge, are left out. The result shares no
// memory with e.
func (e *Engine) HotKeys(limit int) []HotKey {
	var seen []*sampled
	for i := range e.top.keys {
		if k := &e.top.keys[i]; k.records >= minSamples*e.top.gap() {
			seen = append(seen, k)
		}
	}
	slices.SortStableFunc(seen, func(a, b *sampled) int { return cmp.Compare(b.records, a.records) })
	hot := make([]HotKey, max(0, min(limit, len(seen))))
	for i, k := range seen[:len(hot)] {
		width := e.choices
		if k.pinned {
			width = 1
		} else if e.cfg.Strategy == Adaptive {
			width = e.adaptive.keys.width(k.hash)
		}
		hot[i] = HotKey{
			Key: slices.Clone(k.prefix[:min(k.length, MaxKeyBytes)]), Length: k.length, Pinned: k.pinned, Last: k.last,
			Share:      float64(k.records) / float64(e.top.records),
			Partitions: e.ring.first(nil, e.ring.walk(e.ring.homeOf(k.hash), k.h1, k.h2), width),
		}
	}
	return hot
}

// Fade halves the weight of the records so far in HotKeys, for a caller with a
// clock to say what is recent. It does not affect routing.
func (e *Engine) Fade() { e.top.fade() }

const (
	sampledKeys = 512
	maxGap      = 128
	minSamples  = 4
	maxRecent   = 1 << 19
)

// sampler finds the top keys from records picked at random gaps, so that no
// pattern in the stream can hide one. The gaps are short while records are few.
type sampler struct {
	skip    int32 // records until the next sample
	weight  int32 // how many that one stands for
	records int32
	dice    dice
	keys    [sampledKeys]sampled
}

type sampled struct {
	hash    uint32
	records int32 // since the key took this place
	votes   int32 // other keys wear them down, and take the place at zero
	last    int32
	pinned  bool
	h1, h2  uint64
	length  int
	prefix  [MaxKeyBytes]byte
}

func (s *sampler) due() bool {
	s.skip--
	return s.skip <= 0
}

func (s *sampler) gap() int32 { return min(1+s.records>>11, maxGap) }

func (s *sampler) sample(key []byte, partition int32, pinned bool) {
	weight := max(1, s.weight)
	if s.records += weight; s.records > maxRecent {
		s.fade()
	}
	s.weight = s.gap()
	s.skip = 1 + int32(scale(s.dice.roll(), uint32(2*s.weight-1)))
	if key == nil {
		return
	}
	hash := murmur2(key)
	k := &s.keys[scale(uint64(hash)*golden, sampledKeys)]
	if k.hash != hash || k.votes <= 0 {
		// A rival that is hotter than the holder wins in the end; the many rare keys do not.
		if k.votes -= weight; k.votes > 0 {
			return
		}
		*k = sampled{hash: hash, length: len(key)}
		k.h1, k.h2 = sequenceHash(key)
		copy(k.prefix[:], key)
	}
	k.records, k.votes, k.last, k.pinned = k.records+weight, k.votes+weight, partition, pinned
}

func (s *sampler) fade() {
	s.records /= 2
	for i := range s.keys {
		s.keys[i].records /= 2
		s.keys[i].votes /= 2
	}
}
