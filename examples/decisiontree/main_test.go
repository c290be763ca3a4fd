package main

import (
	"math"
	"testing"

	"github.com/keysplit/keysplit/examples/internal/exampletest"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/partitioner"
)

func breastCancer(t *testing.T, depth int) task {
	t.Helper()
	k, err := load(exampletest.BreastCancer, "")
	if err != nil {
		t.Fatal(err)
	}
	k.depth, k.bins = depth, defaultBins
	return k
}

func TestAccuracyIsWithinTwoPointsOfOneProcess(t *testing.T) {
	t.Parallel()
	k := breastCancer(t, 3)
	alone, err := grow(k.train, k.classes, k.depth, exactly)
	if err != nil {
		t.Fatal(err)
	}
	merged, _, err := k.growIn(t.Context(), exampletest.Options(4), partitioner.PKG)
	if err != nil {
		t.Fatal(err)
	}
	if got, want := merged.accuracy(k.test), alone.accuracy(k.test); want < 90 || math.Abs(got-want) > 2 {
		t.Errorf("the accuracy is %.1f%%, and %.1f%% in a single process", got, want)
	}
}

func TestPKGHoldsAtMostTwoHistogramsForEachKey(t *testing.T) {
	t.Parallel()
	const partitions, keys = 6, folds * 30 * 2
	k := breastCancer(t, 1)
	k.train = k.train[:200]
	for strategy, want := range map[partitioner.Strategy][2]int{
		partitioner.PKG:     {keys, 2 * keys},
		partitioner.Shuffle: {partitions * keys, partitions * keys},
	} {
		if _, got, err := k.growIn(t.Context(), exampletest.Options(partitions), strategy); err != nil || got < want[0] || got > want[1] {
			t.Errorf("%s: got %d histograms and error %v, want %d to %d", strategy, got, err, want[0], want[1])
		}
	}
}

func TestAValueThatIsNoNumberIsReported(t *testing.T) {
	_, err := load(exampletest.File(t, "size;class\n1;a\n2;b\n2,5;a\n4;b\n"), "")
	kafkatest.WantError(t, err, "line 4", `"size" is "2,5"`)
}
