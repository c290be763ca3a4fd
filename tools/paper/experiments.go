package main

import (
	"fmt"
	"slices"

	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/tools/plot"
)

const (
	// shortRun is the length of a generated stream outside the main table, and
	// sweepRun that of each of the Zipf sweep's many.
	shortRun = 500_000
	sweepRun = 250_000
	// minute is the messages of one in the Wikipedia trace, which is a day long.
	minute = 22_000_000 / (24 * 60)
	// balanced is the fullest worker over the mean up to which a run counts as that.
	balanced = 1.01
)

type variant struct {
	name   string
	scheme scheme
}

// compare runs variants on a stream for every count of workers.
func compare(set *stream, variants []variant) (markdown string, series []plot.Series) {
	var rows [][]string
	for _, v := range variants {
		y := each(workerCounts, func(workers int) float64 { return simulate(set, workers, v.scheme).settled() })
		rows = append(rows, append([]string{v.name}, each(y, sci)...))
		series = append(series, plot.Series{Name: v.name, X: floats(workerCounts), Y: y})
	}
	return table(byWorkers(set.name), rows), series
}

var workersAxis = plot.Axis{Label: "workers", Log: true, Ticks: floats(workerCounts)}

// estimation compares global, local and probed load.
func (s *study) estimation() {
	n := s.length(shortRun)
	s.say("shortRun", commas(n))
	variants := []variant{
		{"hashing", hashing}, {"global", global}, {"local, 5", local(5)}, {"local, 20", local(20)},
		{"probed, 5", sources{count: 5, probe: minute}.scheme},
	}
	ln1, ln2 := logNormalStream("LN1", n, 1.789, 2.366), logNormalStream("LN2", n, 2.245, 1.133)
	var rows [][]string
	for _, set := range []*stream{s.wikipedia, s.twitter, ln1, ln2, s.cashtags, s.slashdot, s.mobydick} {
		rows = append(rows, set.describe())
	}
	s.say("sets", table([]string{"stream", "messages", "keys seen", "top key"}, rows))
	for _, set := range []*stream{s.wikipedia.first(n), ln1, ln2} {
		markdown, series := compare(set, variants)
		s.say("estimation"+set.name, markdown)
		if set.name == "WP" {
			s.draw("estimation", imbalanceChart("Global, local and probed load on WP", workersAxis, series))
		}
		if set == ln2 {
			s.draw("lognormal", imbalanceChart("Global, local and probed load on LN2", workersAxis, series))
		}
	}
}

// skewedSources deals the edges of a graph to the sources in turn, or by the
// vertex that they leave, and keys them by the vertex that they enter.
func (s *study) skewedSources() {
	variants := []variant{{"hashing", hashing}}
	for _, count := range []int{5, 20} {
		from := s.slashdotFrom
		byVertex := func(n int) int { return int(route.Home(from.text[from.ids[n]], count)) }
		variants = append(variants,
			variant{fmt.Sprint("uniform, ", count), local(count)},
			variant{fmt.Sprint("skewed, ", count), sources{count: count, of: byVertex}.scheme})
	}
	markdown, series := compare(s.slashdot, variants)
	s.say("sources", markdown)
	s.draw("sources", imbalanceChart("Uniform and skewed sources on Slashdot", workersAxis, series))
}

// drift follows the cashtags through time.
func (s *study) drift() {
	variants := []variant{{"hashing", hashing}, {"global", global}, {"local, 5", local(5)}, {"adaptive, 5", adaptive(5)}}
	markdown, _ := compare(s.cashtags, variants)
	s.say("drift", markdown)
	x := make([]float64, windows)
	for w := range x {
		x[w] = float64(len(s.cashtags.ids) * (w + 1) / windows)
	}
	var through, within []plot.Series
	for _, v := range variants {
		few, many := simulate(s.cashtags, 10, v.scheme), simulate(s.cashtags, 50, v.scheme)
		through = append(through, plot.Series{Name: v.name, X: x, Y: few.through[:]})
		within = append(within, plot.Series{Name: v.name, X: x, Y: many.within[:]})
	}
	s.draw("drift", imbalanceChart("Cashtags through time, 10 workers", plot.Axis{Label: "messages"}, through))
	s.draw("drift-windows", plot.Lines{
		Title: "Cashtags window by window, 50 workers", Series: within,
		X: plot.Axis{Label: "messages"}, Y: plot.Axis{Label: "fullest worker / mean"},
	})
}

// zipfSweep finds how much skew PKG can take.
func (s *study) zipfSweep() {
	s.say("sweepRun", commas(s.length(sweepRun)))
	exponents := []float64{0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4, 1.6, 1.8, 2}
	var rows [][]string
	var series []plot.Series
	for _, keys := range []int{1000, 10_000, 100_000, 1_000_000} {
		series = each(workerCounts, func(w int) plot.Series { return plot.Series{Name: fmt.Sprint(w, " workers"), X: exponents} })
		reached, possible := make([]float64, len(workerCounts)), make([]float64, len(workerCounts))
		for _, z := range exponents {
			set := zipfStream("", s.length(sweepRun), keys, z)
			for w, workers := range workerCounts {
				o := simulate(set, workers, local(5))
				series[w].Y = append(series[w].Y, o.settled())
				if o.maxOverMean() <= balanced {
					reached[w] = z
				}
				if topShare(keys, z) <= 2/float64(workers) {
					possible[w] = z
				}
			}
		}
		row := []string{commas(keys)}
		for w := range workerCounts {
			row = append(row, fmt.Sprintf("%.1f (%.1f)", reached[w], possible[w]))
		}
		rows = append(rows, row)
	}
	s.say("zipf", table(byWorkers("keys"), rows))
	s.draw("zipf", imbalanceChart("PKG as skew rises, 1,000,000 keys", plot.Axis{Label: "Zipf exponent", Ticks: exponents}, series))
}

// moreChoices finds how many candidates a very skewed stream needs.
func (s *study) moreChoices() {
	const keys, exponent = 1_000_000, 1.2
	set := zipfStream("", s.length(sweepRun), keys, exponent)
	choices := []int{2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20, 25, 30, 40}
	var rows [][]string
	var series []plot.Series
	for _, workers := range []int{5, 10, 40, 50, 100} {
		line, enough := plot.Series{Name: fmt.Sprint(workers, " workers")}, "more"
		for _, d := range slices.Backward(choices) {
			if d > workers {
				continue
			}
			o := simulate(set, workers, sources{Config: route.Config{Choices: d}, count: 5}.scheme)
			line.X, line.Y = append(line.X, float64(d)), append(line.Y, o.settled())
			if o.maxOverMean() <= balanced {
				enough = fmt.Sprint(d)
			}
		}
		paper := map[int]string{5: "4", 10: "", 40: "9", 50: "a few tens", 100: "a few tens"}[workers]
		rows = append(rows, []string{fmt.Sprint(workers), enough, paper, fmt.Sprintf("%.1f", topShare(keys, exponent)*float64(workers))})
		series = append(series, line)
	}
	s.say("choices", table([]string{"workers", "choices needed", "in the paper", "top share × workers"}, rows))
	s.draw("choices", imbalanceChart("More choices, Zipf 1.2", plot.Axis{Label: "choices", Log: true, Ticks: []float64{2, 3, 5, 10, 20, 40}}, series))
}

// beyondTwoChoices sets adaptive against the authors' own answer to very hot keys.
func (s *study) beyondTwoChoices() {
	n := s.length(shortRun)
	variants := []variant{{"PKG", local(3)}, {"W-Choices", wChoices(3)}, {"adaptive", adaptive(3)}}
	var rows [][]string
	for _, set := range []*stream{s.wikipedia.first(n), zipfStream("Zipf 2.0, 10,000 keys", n, 10_000, 2), s.mobydick, s.cashtags} {
		for _, workers := range []int{50, 100} {
			label := fmt.Sprintf("%s; %d", set.name, workers)
			for _, v := range variants {
				var reached spread
				o := simulate(set, workers, reached.watch(v.scheme))
				perKey, whole := reached.summary()
				rows = append(rows, []string{
					label, v.name, fmt.Sprintf("%.3f", o.maxOverMean()),
					fmt.Sprintf("%.2f", o.worstWindow(0)), fmt.Sprintf("%.2f", o.worstWindow(windows/2)),
					fmt.Sprintf("%.3f", perKey), fmt.Sprintf("%.2f%%", 100*whole),
				})
				label = ""
			}
		}
	}
	s.say("adaptive", table([]string{"stream; workers", "rule", "max/mean", "worst window", "in second half", "workers a key", "keys whole"}, rows))
}
