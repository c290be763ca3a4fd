package route

import (
	"encoding/binary"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/keysplit/keysplit/internal/cli/keystream"
)

// stream is a sequence of records, as indexes into its keys.
type stream struct {
	keys    [][]byte
	records []int32
}

func generate(keys, records int, next func(record int) int) stream {
	s := stream{make([][]byte, keys), make([]int32, records)}
	for i := range s.records {
		k := next(i)
		if s.records[i] = int32(k); s.keys[k] == nil {
			s.keys[k] = binary.AppendUvarint([]byte("key"), uint64(k))
		}
	}
	return s
}

// zipf is a stream whose keys take new ranks at the start of each era.
func zipf(t *testing.T, exponent float64, keys, records, eras int) stream {
	t.Helper()
	ranks, err := keystream.NewZipf(keys, exponent, 1)
	if err != nil {
		t.Fatal(err)
	}
	return generate(keys, records, func(i int) int { return (ranks.Next() + i*eras/records*(keys/eras)) % keys })
}

func uniform(keys, records int) stream {
	rng := rand.New(rand.NewPCG(5, 5))
	return generate(keys, records, func(int) int { return rng.IntN(keys) })
}

// recorded reads a real stream, or skips the test.
func recorded(t *testing.T, name string) (s stream) {
	t.Helper()
	dir := os.Getenv("KEYSPLIT_TEST_DATA")
	if dir == "" {
		t.Skip("KEYSPLIT_TEST_DATA is not set")
	}
	index := map[string]int32{}
	if err := keystream.Keys(filepath.Join(dir, name+".keys.gz"), func(key []byte) error {
		if _, ok := index[string(key)]; !ok {
			index[string(key)] = int32(len(s.keys))
			s.keys = append(s.keys, slices.Clone(key))
		}
		s.records = append(s.records, index[string(key)])
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return s
}

// feed is how three routers share a stream.
type feed string

const (
	// inTurn deals records round-robin to routers that count only their own.
	inTurn feed = "in turn"
	// keyed gives each router the keys of its own homes. It looks at the end
	// offsets as seldom as package router does at full speed.
	keyed feed = "keyed"
)

// windowRecords is the length of a window, in records for each partition.
const windowRecords = 1000

type outcome struct {
	fullest, worstWindow float64 // the fullest partition over the mean
	whole                float64 // the share of keys that reached one partition
}

func simulate(t *testing.T, cfg Config, s stream, partitions int, how feed) (o outcome) {
	t.Helper()
	type router struct {
		*Engine
		routed, look int
	}
	var routers [3]router
	ends, window := make([]int64, partitions), make([]int64, partitions)
	for i := range routers {
		routers[i].Engine = mustNew(t, cfg, partitions)
		if how != inTurn {
			routers[i].Observe(ends)
		}
	}
	first, split := make([]int32, len(s.keys)), make([]bool, len(s.keys))
	for i, k := range s.records {
		r := &routers[i%len(routers)]
		if how != inTurn {
			home := Home(s.keys[k], partitions)
			if r = &routers[int(home)%len(routers)]; r.routed == r.look {
				r.look += min(max(r.routed/64, 1<<10), 1<<16)
				r.Observe(ends)
			}
			r.routed++
		}
		p := r.Route(s.keys[k])
		ends[p]++
		window[p]++
		if first[k] == 0 {
			first[k] = p + 1
		} else if first[k] != p+1 {
			split[k] = true
		}
		if (i+1)%(windowRecords*partitions) == 0 {
			_, fullest := overMean(window)
			o.worstWindow = max(o.worstWindow, fullest)
			clear(window)
		}
	}
	keys := float64(len(slices.DeleteFunc(first, func(p int32) bool { return p == 0 })))
	_, o.fullest = overMean(ends)
	o.whole = 1 - float64(len(slices.DeleteFunc(split, func(is bool) bool { return !is })))/keys
	return o
}
