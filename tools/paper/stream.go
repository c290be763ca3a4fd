package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/keysplit/keysplit/internal/cli/keystream"
)

// stream is a sequence of messages, each the number of its key.
type stream struct {
	name string
	ids  []uint32
	keys int // above every id

	text [][]byte // the keys by id; nil in a generated stream
}

// key returns the bytes that are hashed for id, which it may put in scratch.
func (s *stream) key(id uint32, scratch *[8]byte) []byte {
	if s.text != nil {
		return s.text[id]
	}
	// An odd multiplier keeps ids distinct, and makes every byte vary.
	binary.LittleEndian.PutUint64(scratch[:], (uint64(id)+1)*0x9e3779b97f4a7c15)
	return scratch[:]
}

// first returns the stream's first n messages.
func (s *stream) first(n int) *stream {
	part := *s
	part.ids = s.ids[:min(n, len(s.ids))]
	return &part
}

func (s *stream) counts() []uint32 {
	counts := make([]uint32, s.keys)
	for _, id := range s.ids {
		counts[id]++
	}
	return counts
}

// describe returns the stream's row of the table of data sets.
func (s *stream) describe() []string {
	counts := s.counts()
	top := slices.Max(counts)
	seen := len(slices.DeleteFunc(counts, func(n uint32) bool { return n == 0 }))
	return []string{s.name, commas(len(s.ids)), commas(seen), fmt.Sprintf("%.2f%%", 100*float64(top)/float64(len(s.ids)))}
}

// zipfStream numbers its keys by rank, from 0.
func zipfStream(name string, messages, keys int, exponent float64) *stream {
	zipf := must(keystream.NewZipf(keys, exponent, 1))
	s := &stream{name: name, ids: make([]uint32, messages), keys: keys}
	for i := range s.ids {
		s.ids[i] = uint32(zipf.Next() - 1)
	}
	return s
}

// topShare is the probability of the first of so many Zipf keys. The tail of
// the sum is taken as an integral.
func topShare(keys int, exponent float64) float64 {
	head := min(keys, 1000)
	var sum float64
	for rank := 1; rank <= head; rank++ {
		sum += math.Pow(float64(rank), -exponent)
	}
	from, to := float64(head)+0.5, float64(keys)+0.5
	if e := 1 - exponent; math.Abs(e) > 1e-9 {
		return 1 / (sum + (math.Pow(to, e)-math.Pow(from, e))/e)
	}
	return 1 / (sum + math.Log(to/from))
}

// exponentFor returns the Zipf exponent at which the top key has the given share.
func exponentFor(keys int, share float64) float64 {
	low, high := 0.01, 4.0
	for range 40 {
		if mid := (low + high) / 2; topShare(keys, mid) < share {
			low = mid
		} else {
			high = mid
		}
	}
	return low
}

// logNormalStream rounds each draw to a whole number, which is its key.
func logNormalStream(name string, messages int, mu, sigma float64) *stream {
	rng := rand.New(rand.NewPCG(1, 0))
	var b builder
	var key []byte
	for range messages {
		key = strconv.AppendInt(key[:0], int64(math.Round(math.Exp(mu+sigma*rng.NormFloat64()))), 10)
		b.add(key)
	}
	return b.stream(name)
}

func keyFile(name, path string) (*stream, error) {
	var b builder
	err := keystream.Keys(path, func(key []byte) error {
		b.add(key)
		return nil
	})
	if err == nil && len(b.ids) < windows {
		err = fmt.Errorf("%s has %d keys, and at least %d are needed", path, len(b.ids), windows)
	}
	return b.stream(name), err
}

// edgeFile reads lines of "from to" as two streams of the same length.
func edgeFile(name, path string) (from, to *stream, err error) {
	var ends [2]builder
	err = keystream.Keys(path, func(line []byte) error {
		if line[0] == '#' {
			return nil
		}
		vertices := strings.Fields(string(line))
		if len(vertices) != len(ends) {
			return fmt.Errorf("%s has the line %.40q: want two vertices", path, line)
		}
		for i, vertex := range vertices {
			ends[i].add([]byte(vertex))
		}
		return nil
	})
	if err == nil && len(ends[0].ids) < windows {
		err = fmt.Errorf("%s has %d edges, and at least %d are needed", path, len(ends[0].ids), windows)
	}
	return ends[0].stream(name), ends[1].stream(name), err
}

// builder numbers keys as they first appear.
type builder struct {
	ids   []uint32
	text  [][]byte
	index map[string]uint32
}

func (b *builder) add(key []byte) {
	id, ok := b.index[string(key)]
	if !ok {
		if b.index == nil {
			b.index = map[string]uint32{}
		}
		id = uint32(len(b.text))
		b.index[string(key)], b.text = id, append(b.text, slices.Clone(key))
	}
	b.ids = append(b.ids, id)
}

func (b *builder) stream(name string) *stream {
	return &stream{name: name, ids: b.ids, keys: len(b.text), text: b.text}
}

// must is for constructors whose arguments are this package's constants.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
