package main

import (
	"slices"

	"github.com/keysplit/keysplit/internal/route"
)

// A rule returns the worker for the nth message, whose key is id. It may read
// the workers' true loads.
type rule func(n int, id uint32, loads []int64) int32

// A scheme makes the rule for one run.
type scheme func(s *stream, workers int) rule

// sources is the production engine, as one or more sources run it.
type sources struct {
	route.Config
	count int
	// of gives the source of the nth message. If nil, sources take turns.
	of func(n int) int
	// probe, if not zero, is how many messages pass before all learn the true loads.
	probe int
}

func (c sources) scheme(s *stream, workers int) rule {
	engines := make([]*route.Engine, max(1, c.count))
	for i := range engines {
		engines[i] = must(route.New(c.Config, workers))
	}
	var scratch [8]byte
	turn := 0
	return func(n int, id uint32, loads []int64) int32 {
		if c.probe > 0 && n%c.probe == 0 {
			for _, e := range engines {
				e.Observe(loads)
			}
		}
		if c.of != nil {
			turn = c.of(n)
		} else if turn++; turn == len(engines) {
			turn = 0
		}
		return engines[turn].Route(s.key(id, &scratch))
	}
}

var (
	hashing = sources{Config: route.Config{Strategy: route.Hash}}.scheme
	// global is PKG with one source, whose own counts are the true loads.
	global = local(1)
)

func local(count int) scheme { return sources{count: count}.scheme }

func adaptive(count int) scheme {
	return sources{Config: route.Config{Strategy: route.Adaptive}, count: count}.scheme
}

// placeOnce keeps every key on the worker that choose gave it when it was new.
func placeOnce(s *stream, choose func(id uint32, loads []int64) int32) rule {
	placed := make([]int16, s.keys) // the worker plus one
	return func(_ int, id uint32, loads []int64) int32 {
		if placed[id] == 0 {
			placed[id] = int16(choose(id, loads)) + 1
		}
		return int32(placed[id]) - 1
	}
}

// staticPoTC gives a new key to the less loaded of PKG's two candidates, for good.
func staticPoTC(s *stream, workers int) rule {
	return placeOnce(s, twoChoices(s, workers))
}

func twoChoices(s *stream, workers int) func(id uint32, loads []int64) int32 {
	engine := must(route.New(route.Config{}, workers))
	var scratch [8]byte
	var two []int32
	return func(id uint32, loads []int64) int32 {
		two = engine.Candidates(two[:0], s.key(id, &scratch))
		if last := two[len(two)-1]; loads[last] < loads[two[0]] {
			return last
		}
		return two[0]
	}
}

// onGreedy gives a new key to the least loaded of all workers, for good.
func onGreedy(s *stream, _ int) rule {
	return placeOnce(s, func(_ uint32, loads []int64) int32 { return leastLoaded(loads) })
}

// offGreedy knows the whole stream, and places its keys from the most frequent
// down, each on the worker that has been given least.
func offGreedy(s *stream, workers int) rule {
	var order []uint64 // a count above an id
	for id, n := range s.counts() {
		if n > 0 {
			order = append(order, uint64(n)<<32|uint64(id))
		}
	}
	slices.Sort(order)
	given, placed := make([]int64, workers), make([]int16, s.keys)
	for _, key := range slices.Backward(order) {
		worker := leastLoaded(given)
		given[worker] += int64(key >> 32)
		placed[uint32(key)] = int16(worker)
	}
	return func(_ int, id uint32, _ []int64) int32 { return int32(placed[id]) }
}

// wChoices sends a key with more than 1/(5 x workers) of a source's messages so
// far to the least loaded of all workers, and any other key as PKG does. Each
// source knows only its own loads. Keys are counted exactly, where the authors
// use a sketch, but none is hot before its source has seen enough to tell.
func wChoices(count int) scheme {
	return func(s *stream, workers int) rule {
		type source struct {
			seen  []uint32
			loads []int64
		}
		all := make([]source, count)
		for i := range all {
			all[i] = source{make([]uint32, s.keys), make([]int64, workers)}
		}
		pkg := twoChoices(s, workers)
		return func(n int, id uint32, _ []int64) int32 {
			from, total := all[n%count], n/count+1
			from.seen[id]++
			var worker int32
			if total >= 5*workers && int(from.seen[id])*5*workers > total {
				worker = leastLoaded(from.loads)
			} else {
				worker = pkg(id, from.loads)
			}
			from.loads[worker]++
			return worker
		}
	}
}

func leastLoaded(loads []int64) int32 {
	best, least := 0, loads[0]
	for worker, load := range loads {
		if load < least {
			best, least = worker, load
		}
	}
	return int32(best)
}
