package route

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/spaolacci/murmur3"
)

// A key's candidate sequence is a permutation of all n partitions that depends
// on the key's bytes and n alone. Consumers hold state where it put a key, so it
// must never change; testdata/golden.tsv pins it.
//
//	candidate 0     = home = (murmur2(key) & 0x7fffffff) mod n
//	candidate i > 0 = (home + 1 + (start + (i-1)*stride) mod (n-1)) mod n
//
// With h1, h2 = MurmurHash3_x64_128(key, sequenceSeed), start is
// scale(h1, n-1), and stride is element scale(h2, count) of the ascending list
// of numbers in [1, n-1] that are coprime to n-1. A coprime stride visits each
// of the other partitions once, and two keys that meet on one candidate usually
// part again on the next.

// sequenceSeed is "keys" in ASCII. It has to be large: with a seed of 1 to 8,
// murmur3 gives every key of that length an even hash.
const sequenceSeed = 0x6b657973

// sequenceHash returns h1 and h2. Only the library's 128-bit sum will do: its
// 32-bit one does pointer arithmetic that crashes under the race detector.
func sequenceHash(key []byte) (h1, h2 uint64) { return murmur3.Sum128WithSeed(key, sequenceSeed) }

// Home returns the partition where Kafka's Java producer, and franz-go by
// default, put key. A null key has no home, and is hashed like an empty one.
// Home panics if partitions is less than 1.
func Home(key []byte, partitions int) int32 {
	if partitions < 1 {
		panic("keysplit: Home needs at least one partition")
	}
	return int32((murmur2(key) & 0x7fffffff) % uint32(partitions))
}

// ring holds what the sequences over one partition count have in common.
type ring struct {
	n       uint32
	inverse uint64 // 2^64/n, rounded up
	strides []uint32
}

func newRing(partitions int) ring {
	r := ring{n: uint32(partitions), inverse: math.MaxUint64/uint64(partitions) + 1}
	for s := uint32(1); s < r.n; s++ {
		if gcd(s, r.n-1) == 1 {
			r.strides = append(r.strides, s)
		}
	}
	return r
}

func (r *ring) home(key []byte) int32 { return r.homeOf(murmur2(key)) }

// homeOf takes the remainder with two multiplications, which is exact and faster
// than a division (Lemire, Kaser and Kurz, "Faster Remainder by Direct Computation").
func (r *ring) homeOf(hash uint32) int32 {
	home, _ := bits.Mul64(r.inverse*uint64(hash&0x7fffffff), uint64(r.n))
	return int32(home)
}

// walk is a place among the candidates that follow a key's home. It is passed
// by value so that it stays in registers.
type walk struct {
	home, at uint32
	h2       uint64
}

// after returns the place of key's second candidate, given two or more partitions.
func (r *ring) after(home int32, key []byte) walk {
	h1, h2 := sequenceHash(key)
	return r.walk(home, h1, h2)
}

func (r *ring) walk(home int32, h1, h2 uint64) walk {
	return walk{uint32(home), scale(h1, r.n-1), h2}
}

func (r *ring) stride(w walk) uint32 {
	return r.strides[scale(w.h2, uint32(len(r.strides)))]
}

// candidate returns candidate i of a sequence, without walking there.
func (r *ring) candidate(home int32, start, stride, i uint32) int32 {
	var at uint32
	if far := uint64(start) + uint64(max(i, 1)-1)*uint64(stride); far>>32 == 0 {
		at = uint32(far) % (r.n - 1) // Much faster than in 64 bits.
	} else {
		at = uint32(far % uint64(r.n-1))
	}
	return int32(wrap(uint32(home)+(1+at)*min(i, 1), r.n))
}

// first appends a key's first count candidates to dst, from the place of its second.
func (r *ring) first(dst []int32, w walk, count int) []int32 {
	dst = append(dst, int32(w.home))
	for range count - 1 {
		dst = append(dst, r.partition(w))
		w = r.step(w)
	}
	return dst
}

// step moves to the next candidate in O(1), and comes full circle in n-1 steps.
func (r *ring) step(w walk) walk {
	w.at = wrap(w.at+r.stride(w), r.n-1)
	return w
}

func (r *ring) partition(w walk) int32 {
	return int32(wrap(w.home+1+w.at, r.n))
}

// scale maps the high half of a hash onto [0, n) without dividing.
func scale(hash uint64, n uint32) uint32 {
	return uint32((hash >> 32) * uint64(n) >> 32)
}

// wrap is x mod n for x < 2n, without a division or a branch to mispredict.
func wrap(x, n uint32) uint32 {
	x -= n
	return x + n&uint32(int32(x)>>31)
}

func gcd(a, b uint32) uint32 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// murmur2 is the 32-bit MurmurHash2 with Kafka's seed. franz-go does not export its own.
// It takes 16 bytes at a time, because stepping a slice costs nearly as much as mixing a word.
func murmur2(b []byte) uint32 {
	const seed, m = 0x9747b28c, 0x5bd1e995
	h := seed ^ uint32(len(b))
	mix := func(h, k uint32) uint32 { return h*m ^ (k*m^k*m>>24)*m }
	le := binary.LittleEndian
	for ; len(b) >= 16; b = b[16:] {
		h = mix(mix(mix(mix(h, le.Uint32(b)), le.Uint32(b[4:8])), le.Uint32(b[8:12])), le.Uint32(b[12:16]))
	}
	if len(b) >= 8 {
		h, b = mix(mix(h, le.Uint32(b)), le.Uint32(b[4:8])), b[8:]
	}
	if len(b) >= 4 {
		h, b = mix(h, le.Uint32(b)), b[4:]
	}
	if len(b) > 0 {
		if len(b) > 2 {
			h ^= uint32(b[2]) << 16
		}
		if len(b) > 1 {
			h ^= uint32(b[1]) << 8
		}
		h = (h ^ uint32(b[0])) * m
	}
	h = (h ^ h>>13) * m
	return h ^ h>>15
}
