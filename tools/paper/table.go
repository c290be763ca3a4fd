package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/tools/plot"
)

// published is the paper's table of imbalance: by trace, then by workerCounts.
var published = []struct {
	name   string
	scheme scheme
	cells  [2][4]float64
}{
	{"PKG", global, [2][4]float64{{3.7e-8, 1.3e-7, 2.7e-2, 3.7e-2}, {3.4e-10, 1.4e-9, 2.3e-9, 3.4e-3}}},
	{"Off-Greedy", offGreedy, [2][4]float64{{3.7e-8, 4.1e-8, 7.4e-2, 8.3e-2}, {3.4e-10, 6e-10, 6.7e-3, 1.7e-2}}},
	{"On-Greedy", onGreedy, [2][4]float64{{3.6e-7, 6.4e-3, 7.4e-2, 8.3e-2}, {7.2e-9, 7.9e-8, 1.0e-2, 1.7e-2}}},
	{"static PoTC", staticPoTC, [2][4]float64{{7.3e-7, 7.8e-3, 7.4e-2, 8.3e-2}, {1.9e-5, 4.3e-6, 1.2e-2, 1.7e-2}}},
	{"hashing", hashing, [2][4]float64{{6.4e-2, 7.8e-2, 9.2e-2, 9.2e-2}, {3.5e-2, 3.2e-2, 2.0e-2, 2.8e-2}}},
}

// keySplitting repeats the paper's table, and marks each cell that is not within 10%.
func (s *study) keySplitting() {
	for t, trace := range []*stream{s.wikipedia, s.twitter} {
		var rows [][]string
		var series []plot.Series
		for _, technique := range published {
			row, line := []string{technique.name}, plot.Series{Name: technique.name, X: floats(workerCounts)}
			for w, workers := range workerCounts {
				got, paper := simulate(trace, workers, technique.scheme).final(), technique.cells[t][w]
				row = append(row, fmt.Sprintf("%s (%s)%s", sci(got), sci(paper), mark(technique.name, got, paper)))
				line.Y = append(line.Y, max(got, 1/float64(len(trace.ids))))
			}
			rows, series = append(rows, row), append(series, line)
		}
		luck := []string{"hashing, renamed keys"}
		for _, workers := range workerCounts {
			low, high := hashingLuck(trace, workers)
			luck = append(luck, sci(low)+" to "+sci(high))
		}
		s.say("table"+trace.name, table(byWorkers(trace.name), append(rows, luck)))
		s.say("oneMessage", sci(1/float64(len(trace.ids))))
		s.draw("splitting-"+strings.ToLower(trace.name), imbalanceChart("Five techniques on "+trace.name, workersAxis, series))
	}
}

// mark returns the letter of the page's explanation for a cell that differs.
func mark(technique string, got, paper float64) string {
	switch {
	case got >= 0.9*paper && got <= 1.1*paper:
		return ""
	case got < 1e-5 && paper < 1e-5:
		return " **a**"
	case technique == "hashing":
		return " **b**"
	case technique == "On-Greedy" || technique == "static PoTC":
		return " **c**"
	default:
		return " **unexplained**"
	}
}

// hashingLuck returns the 1st and 99th percentile of hashing's imbalance on a
// Zipf stream over many ways to name its top keys. The rest spread evenly.
func hashingLuck(s *stream, workers int) (low, high float64) {
	const namings, top = 1000, 1000
	counts := s.counts()[:min(top, s.keys)]
	imbalances := make([]float64, namings)
	var name []byte
	for naming := range imbalances {
		loads, total := make([]float64, workers), 0.0
		for id, n := range counts {
			name = fmt.Appendf(name[:0], "%d/%d", naming, id)
			loads[route.Home(name, workers)] += float64(n)
			total += float64(n)
		}
		imbalances[naming] = (slices.Max(loads) - total/float64(workers)) / float64(len(s.ids))
	}
	slices.Sort(imbalances)
	return imbalances[namings/100], imbalances[namings-1-namings/100]
}
