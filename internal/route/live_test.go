package route

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// live delivers a stream in 500 batches to three new routers. Each commits after
// every three or four batches, and then sees what the others have committed.
func live(t *testing.T, s stream, seed uint64) outcome {
	t.Helper()
	const partitions, batches, firstCommit = 50, 500, 10
	var routers [3]struct {
		*Engine
		routed, committed [partitions]int64
		due               int
	}
	rng := rand.New(rand.NewPCG(seed, 1))
	for i := range routers {
		routers[i].Engine, routers[i].due = mustNew(t, Config{Strategy: Adaptive}, partitions), firstCommit+rng.IntN(3)
		routers[i].Observe(make([]int64, partitions))
	}
	home := func(k int32) int { return int(Home(s.keys[k], partitions)) }
	sizes, first, split := make([]int64, partitions), map[int32]int32{}, map[int32]bool{}
	for batch := range slices.Chunk(slices.Clone(s.records), len(s.records)/batches) {
		slices.SortStableFunc(batch, func(a, b int32) int { return home(a) - home(b) }) // As a fetch has them.
		for _, k := range batch {
			r := &routers[home(k)%len(routers)]
			p := r.Route(s.keys[k])
			r.routed[p]++
			sizes[p]++
			if at, seen := first[k]; !seen {
				first[k] = p
			} else if at != p {
				split[k] = true
			}
		}
		for i := range routers {
			r := &routers[i]
			if r.due--; r.due > 0 {
				continue
			}
			r.committed, r.due = r.routed, 3+rng.IntN(2)
			seen := make([]int64, partitions)
			for p := range seen {
				seen[p] = routers[0].committed[p] + routers[1].committed[p] + routers[2].committed[p]
			}
			r.Observe(seen)
		}
	}
	_, fullest := overMean(sizes)
	return outcome{fullest: fullest, whole: 1 - float64(len(split))/float64(len(first))}
}

func TestAdaptiveBalancesAShortStreamFromAColdStart(t *testing.T) {
	for keys, whole := range map[int]float64{51: 0.5, 200: 0.8, 100_000: 0.99} {
		for seed, records := range []int{50_000, 96_000} {
			if o := live(t, zipf(t, 1, keys, records, 1), uint64(seed)); o.fullest > 1.02 || o.whole < whole {
				t.Errorf("%d records of %d keys: %+v", records, keys, o)
			}
		}
	}
}
