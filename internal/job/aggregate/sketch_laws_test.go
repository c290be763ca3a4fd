package aggregate

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"pgregory.net/rapid"

	"github.com/keysplit/keysplit/partial"
	"github.com/keysplit/keysplit/partial/partialtest"
)

// mergedSomehow merges the groups' states in any order and grouping, some of
// them by way of the wire and some written as raw values.
func mergedSomehow(t *rapid.T, a partial.Aggregate, groups [][]string) partial.State {
	var states []partial.State
	for _, g := range groups {
		if rapid.Bool().Draw(t, "raw") {
			states = append(states, decoded(t, a, "["+strings.Join(g, ",")+"]"))
		} else {
			states = append(states, stateOf(t, a, g...))
		}
	}
	for len(states) > 1 {
		states = rapid.Permutation(states).Draw(t, "order")
		other := states[0]
		if rapid.Bool().Draw(t, "over the wire") {
			other = decoded(t, a, textOf(t, other.Encode))
		}
		if states = states[1:]; states[0].Merge(other) != nil {
			t.Fatalf("the merge failed")
		}
	}
	return decoded(t, a, textOf(t, states[0].Encode))
}

func resultOf[R any](t failer, s partial.State) (result R) {
	t.Helper()
	if err := json.Unmarshal([]byte(textOf(t, s.Result)), &result); err != nil {
		t.Fatalf("%v", err)
	}
	return result
}

func series(from, to int, value func(i int) string) []string {
	var values []string
	for i := from; i < to; i++ {
		values = append(values, value(i))
	}
	return values
}

func sortedFloats(values []string) []float64 {
	xs := make([]float64, len(values))
	for i, v := range values {
		xs[i], _ = strconv.ParseFloat(v, 64)
	}
	slices.Sort(xs)
	return xs
}

var modestGroups = rapid.SliceOfN(rapid.SliceOfN(modest, 1, 8), 1, 8)

func wantSameState(t *rapid.T, a partial.Aggregate, groups [][]string) {
	if textOf(t, mergedSomehow(t, a, groups).Encode) != textOf(t, stateOf(t, a, slices.Concat(groups...)...).Encode) {
		t.Fatalf("%s: the merged state is not the state of all the records", a.Name())
	}
}

func TestMeanDistinctAndQuantilesMergeExactly(t *testing.T) {
	for _, text := range []string{"mean", "distinct", "quantiles"} {
		a := parse(t, text)
		rapid.Check(t, func(t *rapid.T) { wantSameState(t, a, modestGroups.Draw(t, "groups")) })
	}
}

func TestMergingStaysExactWhereStatesChangeForm(t *testing.T) {
	for _, c := range []struct {
		aggregate string
		limit     int
		value     func(int) string
	}{
		{"distinct", maxSparse, strconv.Itoa},
		{"quantiles", maxBuckets, func(i int) string { return fmt.Sprintf("%.4g", math.Pow(0.97, float64(i))) }},
	} {
		a := parse(t, c.aggregate)
		values := series(0, c.limit*3/2, c.value)
		want := textOf(t, stateOf(t, a, values...).Encode)
		for _, cut := range []int{1, c.limit / 3, c.limit * 3 / 4, c.limit, c.limit + 9} {
			low, high := values[:cut], values[cut:]
			for _, pair := range [][2][]string{{low, high}, {high, low}} {
				s := stateOf(t, a, pair[0]...)
				if s.Merge(decoded(t, a, textOf(t, stateOf(t, a, pair[1]...).Encode))) != nil || textOf(t, s.Encode) != want {
					t.Errorf("%s: cutting at %d gives another state", c.aggregate, cut)
				}
			}
		}
	}
}

// Below their capacity, topk and histogram are exact too.
func TestSketchesKeepTheStateContract(t *testing.T) {
	var records []*kgo.Record
	for v := range strings.FieldsSeq(`0.1 0.2 -7 1e3 "5" 5 0 0.70 42 42 -0.3 1e-30 "\u0034" null oops`) {
		records = append(records, kgo.StringRecord(v))
	}
	for _, text := range []string{"mean", "distinct", "quantiles", "topk", "histogram", allSketches} {
		if err := partialtest.Check(parse(t, text), records); err != nil {
			t.Error(err)
		}
	}
}

func TestMeanIsTheExactQuotientRounded(t *testing.T) {
	a := parse(t, "mean")
	rapid.Check(t, func(t *rapid.T) {
		values := slices.Concat(modestGroups.Draw(t, "groups")...)
		want := new(big.Rat)
		for _, v := range values {
			want.Add(want, rational(v))
		}
		want.Quo(want, big.NewRat(int64(len(values)), 1))
		got := textOf(t, stateOf(t, a, values...).Result)
		off := new(big.Rat).Sub(rational(got), want)
		if off.Abs(off).Cmp(new(big.Rat).Mul(new(big.Rat).Abs(want), rational("5e-19"))) > 0 {
			t.Fatalf("got %s, want %s", got, want.FloatString(30))
		}
	})
}

const manyQuantiles = "quantiles(,0,0.01,0.07,0.25,0.5,0.75,0.9,0.99,0.999,1)"

// quantileError returns the worst relative error of a result of manyQuantiles.
func quantileError(t failer, s partial.State, values []string) (worst float64) {
	sorted, result := sortedFloats(values), resultOf[map[string]float64](t, s)
	if len(result) != 10 {
		t.Fatalf("got %v", result)
	}
	for name, got := range result {
		percent, _ := strconv.ParseFloat(name[1:], 64)
		nth := (int(math.Round(percent*10))*len(sorted) + 999) / 1000
		if want := sorted[max(nth, 1)-1]; got != want {
			worst = max(worst, math.Abs((got-want)/want))
		}
	}
	return worst
}

func TestQuantilesAreWithinOnePercent(t *testing.T) {
	a := parse(t, manyQuantiles)
	rapid.Check(t, func(t *rapid.T) {
		groups := modestGroups.Draw(t, "groups")
		if worst := quantileError(t, mergedSomehow(t, a, groups), slices.Concat(groups...)); worst > 0.01 {
			t.Fatalf("off by %v", worst)
		}
	})
	for i := lowestBucket + 1; i <= highestBucket; i++ {
		for _, edge := range []float64{buckets.LowerBound(i), buckets.LowerBound(i + 1)} {
			if got := middle(bin{at: float64(i)}); math.Abs(got/edge-1) > 0.01 {
				t.Fatalf("bucket %d reports %v for %v", i, got, edge)
			}
		}
	}
}

type topResult struct {
	N, MaxError int64
	Top         []struct {
		Item         string
		Count, Error int64
	}
}

// checkTopk checks every promise of a result of topk, and returns its worst error.
func checkTopk(t failer, s partial.State, values []string, k int) (worst int64) {
	exact := map[string]int64{}
	for _, v := range values {
		exact[strings.Trim(v, `"`)]++
	}
	r := resultOf[topResult](t, s)
	if r.N != int64(len(values)) || r.MaxError > r.N/int64(capacity(k)) || len(r.Top) != min(k, len(exact)) {
		t.Fatalf("got %+v of %d values", r, len(values))
	}
	for _, c := range r.Top {
		if over := c.Count - exact[c.Item]; over < 0 || over > c.Error || c.Error > r.MaxError {
			t.Fatalf("got %+v with maxError %d, but the count is %d", c, r.MaxError, exact[c.Item])
		}
		worst = max(worst, c.Count-exact[c.Item])
		delete(exact, c.Item)
	}
	for item, n := range exact {
		if n > r.Top[len(r.Top)-1].Count {
			t.Fatalf("%s came %d times, but is not in %+v", item, n, r.Top)
		}
	}
	return worst
}

func TestTopkKeepsItsBoundsInAnyGrouping(t *testing.T) {
	a := parse(t, "topk")
	item := rapid.Map(rapid.IntRange(0, 1000), strconv.Itoa) // Small numbers come most often.
	rapid.Check(t, func(t *rapid.T) {
		groups := rapid.SliceOfN(rapid.OneOf(rapid.SliceOfN(item, 0, 20), rapid.SliceOfN(item, 250, 300)), 1, 5).Draw(t, "groups")
		checkTopk(t, mergedSomehow(t, a, groups), slices.Concat(groups...), defaultK)
	})
}

type histogramResult struct {
	Min, Max float64
	Bins     [][2]float64
}

// checkHistogram checks what is exact in a histogram: the count, the range and the total.
func checkHistogram(t failer, s partial.State, values []string, limit int) histogramResult {
	sorted, h := sortedFloats(values), resultOf[histogramResult](t, s)
	var n, total, scale float64
	for _, b := range h.Bins {
		n, total = n+b[1], total+b[0]*b[1]
	}
	for _, x := range sorted {
		total, scale = total-x, scale+math.Abs(x)
	}
	if len(h.Bins) > limit || int(n) != len(sorted) || h.Min != sorted[0] || h.Max != sorted[len(sorted)-1] || math.Abs(total) > 1e-9*scale {
		t.Fatalf("got %v, whose total is off by %v", h, total)
	}
	return h
}

func TestHistogramKeepsCountRangeAndTotalInAnyGrouping(t *testing.T) {
	a := parse(t, "histogram(,5)")
	rapid.Check(t, func(t *rapid.T) {
		groups := modestGroups.Draw(t, "groups")
		checkHistogram(t, mergedSomehow(t, a, groups), slices.Concat(groups...), 5)
	})
}

func TestFullTopkAndHistogramStillMergeCommutatively(t *testing.T) {
	values := rapid.SliceOfN(rapid.Map(rapid.IntRange(0, 5000), strconv.Itoa), 200, 220)
	a := parse(t, "t=topk,h=histogram")
	rapid.Check(t, func(t *rapid.T) {
		x, y := values.Draw(t, "x"), values.Draw(t, "y")
		xy, yx := stateOf(t, a, x...), stateOf(t, a, y...)
		if xy.Merge(yx) != nil || yx.Merge(stateOf(t, a, x...)) != nil || textOf(t, xy.Encode) != textOf(t, yx.Encode) {
			t.Fatalf("x+y is not y+x")
		}
	})
}

func TestHistogramJoinsTheClosestBins(t *testing.T) {
	a := parse(t, "histogram(,5)")
	s := stateOf(t, a, "23", "19", "10", "16", "36", "2", "9")
	if err := s.Merge(stateOf(t, a, "32", "30", "45")); err != nil {
		t.Fatal(err)
	}
	if got, want := fmt.Sprintf("%.4g", resultOf[histogramResult](t, s).Bins), "[[2 1] [9.5 2] [19.33 3] [32.67 3] [45 1]]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
