package aggregate

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/keysplit/keysplit/internal/cli/keystream"
	"github.com/keysplit/keysplit/partial"
)

// eachStream runs check on the real key streams in KEYSPLIT_TEST_DATA, or else
// on a generated one. Items are the keys as JSON strings. Numbers have a long
// tail, as latencies do: each is how far back its key last came.
func eachStream(t *testing.T, check func(t *testing.T, items, numbers []string)) {
	run := func(name string, keys []string) {
		var items, numbers []string
		last := map[string]int{}
		for i, key := range keys {
			items, numbers = append(items, `"`+key+`"`), append(numbers, strconv.Itoa(i-last[key]))
			last[key] = i
		}
		t.Run(name, func(t *testing.T) { check(t, items, numbers) })
	}
	dir := os.Getenv("KEYSPLIT_TEST_DATA")
	if dir == "" {
		zipf, err := keystream.NewZipf(100_000, 0.9, 1)
		if err != nil {
			t.Fatal(err)
		}
		run("zipf", series(0, 30_000, func(int) string { return strconv.Itoa(zipf.Next()) })) //nolint:gocritic // The argument is not the index.
		return
	}
	for _, name := range []string{"mobydick", "cashtags", "shop-web07"} {
		var keys []string
		if err := keystream.Keys(filepath.Join(dir, name+".keys.gz"), func(key []byte) error {
			keys = append(keys, string(key))
			return nil
		}); err != nil {
			t.Fatal(err)
		}
		run(name, keys)
	}
}

// piped builds a state as a pipeline does: from many partials, with the total
// stored and read back after each.
func piped(t *testing.T, text string, values []string) partial.State {
	const partials = 50
	a := parse(t, text)
	total := a.New()
	for chunk := range slices.Chunk(values, len(values)/partials+1) {
		if err := total.Merge(decoded(t, a, textOf(t, stateOf(t, a, chunk...).Encode))); err != nil {
			t.Fatal(err)
		}
		total = decoded(t, a, textOf(t, total.Encode))
	}
	return total
}

func TestAccuracyAgainstExactComputation(t *testing.T) {
	eachStream(t, func(t *testing.T, items, numbers []string) {
		sorted, total := sortedFloats(numbers), 0.0
		for _, x := range sorted {
			total += x
		}
		if got, want := resultOf[float64](t, piped(t, "mean", numbers)), total/float64(len(sorted)); math.Abs(got/want-1) > 1e-15 {
			t.Errorf("mean: got %v, want %v", got, want)
		}

		exact := len(slices.Compact(slices.Sorted(slices.Values(items))))
		estimate := resultOf[float64](t, piped(t, "distinct", items))
		wantWithin(t, fmt.Sprintf("distinct, %v for %d", estimate, exact), estimate/float64(exact)-1, 0.02)

		wantWithin(t, "quantiles", quantileError(t, piped(t, manyQuantiles, numbers), numbers), 0.01)

		for _, k := range []int{10, 100} {
			s := piped(t, fmt.Sprintf("topk(,%d)", k), items)
			what := fmt.Sprintf("topk %d, as a share of all records (maxError %d)", k, resultOf[topResult](t, s).MaxError)
			wantWithin(t, what, float64(checkTopk(t, s, items, k))/float64(len(items)), 1/float64(capacity(k)))
		}

		// The share of values below the midpoint of each two neighbouring bins.
		h := checkHistogram(t, piped(t, "histogram", numbers), numbers, defaultBins)
		var below, worst float64
		for i, next := range h.Bins[1:] {
			below += h.Bins[i][1]
			want, _ := slices.BinarySearch(sorted, (h.Bins[i][0]+next[0])/2)
			worst = max(worst, math.Abs(below-float64(want))/float64(len(sorted)))
		}
		wantWithin(t, "histogram, as a share of all records", worst, 0.05)
	})
}

func wantWithin(t *testing.T, what string, got, limit float64) {
	t.Helper()
	t.Logf("%s: off by %.3f%%", what, 100*got)
	if !(math.Abs(got) <= limit) {
		t.Errorf("%s: the limit is %v%%", what, 100*limit)
	}
}

func TestAccuracyOfDistinctAtEverySize(t *testing.T) {
	sets, largest := 2, 500_000
	if os.Getenv("KEYSPLIT_TEST_DATA") != "" {
		sets, largest = 20, 2_000_000
	}
	var worst float64
	for set := range sets {
		d, next := new(distinct), 1
		for n := 1; n <= largest; n++ {
			d.add(input{item: strconv.Itoa(set*largest + n)})
			if n == next {
				worst, next = max(worst, math.Abs(d.rank()/float64(n)-1)), n+n/4+1
			}
		}
	}
	wantWithin(t, fmt.Sprintf("the worst of %d sets growing to %d items", sets, largest), worst, 0.02)
}
