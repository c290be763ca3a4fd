package main

import (
	"math/bits"
	"slices"
)

// windows is how many times a run's loads are looked at.
const windows = 48

// outcome is what one run measured. Imbalance, I(t), is the fullest worker's
// load less the mean load after t messages.
type outcome struct {
	workers int
	// through is I(t)/t at the end of each window, and within is the fullest
	// worker over the mean, counting that window's messages alone.
	through, within [windows]float64
}

// final is the imbalance at the end, as a fraction of all messages.
func (o outcome) final() float64 { return o.through[windows-1] }

// settled is the mean of I(t)/t over the second half of the run. Where balance
// is good, final is a matter of a message or two, and this is steadier.
func (o outcome) settled() float64 {
	var sum float64
	for _, v := range o.through[windows/2:] {
		sum += v
	}
	return sum / (windows / 2)
}

func (o outcome) maxOverMean() float64 { return 1 + o.final()*float64(o.workers) }

// worstWindow is the highest max/mean of any window from the given one on.
func (o outcome) worstWindow(from int) float64 { return slices.Max(o.within[from:]) }

func simulate(s *stream, workers int, by scheme) outcome {
	o, next := outcome{workers: workers}, by(s, workers)
	loads, before := make([]int64, workers), make([]int64, workers)
	n := 0
	for w := range windows {
		start, end := n, len(s.ids)*(w+1)/windows
		for ; n < end; n++ {
			loads[next(n, s.ids[n], loads)]++
		}
		var most int64
		for worker, load := range loads {
			most = max(most, load-before[worker])
		}
		copy(before, loads)
		o.through[w] = float64(slices.Max(loads)*int64(workers)-int64(end)) / float64(workers) / float64(end)
		o.within[w] = float64(most) * float64(workers) / float64(end-start)
	}
	return o
}

// spread notes which of up to 128 workers each key reaches.
type spread [][2]uint64

func (reached *spread) watch(by scheme) scheme {
	return func(s *stream, workers int) rule {
		*reached = make(spread, s.keys)
		next := by(s, workers)
		return func(n int, id uint32, loads []int64) int32 {
			worker := next(n, id, loads)
			(*reached)[id][worker/64] |= 1 << (worker % 64)
			return worker
		}
	}
}

// summary returns the mean number of workers for a key, and the share of keys with only one.
func (reached *spread) summary() (workersPerKey, whole float64) {
	var keys, pairs, unsplit float64
	for _, set := range *reached {
		n := bits.OnesCount64(set[0]) + bits.OnesCount64(set[1])
		keys, pairs = keys+float64(min(n, 1)), pairs+float64(n)
		if n == 1 {
			unsplit++
		}
	}
	return pairs / keys, unsplit / keys
}
