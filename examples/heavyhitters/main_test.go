package main

import (
	"strconv"
	"testing"

	"github.com/keysplit/keysplit/examples/internal/exampletest"
	"github.com/keysplit/keysplit/examples/internal/pipeline"
	"github.com/keysplit/keysplit/internal/cli/keystream"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/partitioner"
)

func TestBoundsHoldAndPKGErrsLessThanShuffle(t *testing.T) {
	t.Parallel()
	zipf, err := keystream.NewZipf(2000, 0.9, 1)
	if err != nil {
		t.Fatal(err)
	}
	stream, exact := make([]string, 8000), map[string]int{}
	for i := range stream {
		stream[i] = strconv.Itoa(zipf.Next())
		exact[stream[i]]++
	}
	measure := func(strategy partitioner.Strategy) (mean float64, bound int) {
		found, err := estimate(t.Context(), exampletest.Options(8), strategy, stream, pipeline.Top(exact, len(exact)), 30)
		if err != nil {
			t.Fatal(err)
		}
		for item, n := range exact {
			if b := found[item]; n < b.least || n > b.most {
				t.Fatalf("%s: item %s came %d times, outside %v", strategy, item, n, b)
			}
		}
		mean, _, bound = errorsOf(found, exact)
		return mean, bound
	}
	pkg, pkgBound := measure(partitioner.PKG)
	shuffle, shuffleBound := measure(partitioner.Shuffle)
	if 3*pkg > shuffle || 3*pkgBound > shuffleBound {
		t.Errorf("the error is %.1f within %d under pkg, and %.1f within %d under shuffle", pkg, pkgBound, shuffle, shuffleBound)
	}
}

func TestAnEmptyStreamIsReported(t *testing.T) {
	kafkatest.WantError(t, run(t.Context(), exampletest.Options(2), exampletest.File(t, " \n"), 1, 1, nil), "has no items")
}
