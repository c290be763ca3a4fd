package worker

import (
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/partial"
)

type numbered struct {
	partial.State
	n int
}

func TestATableHoldsWhatAMapWould(t *testing.T) {
	rng, held := rand.New(rand.NewPCG(1, 0)), new(table)
	for _, keys := range []int{1, 9, 200_000, 50} { // So many that some share a hash.
		want := map[string]partial.State{}
		for i := range 2 * keys {
			key := strconv.Itoa(rng.IntN(keys))[1:] + strconv.Itoa(rng.IntN(100))[1:] // Some are empty.
			if i%1000 == 1 {
				key += strings.Repeat("x", rng.IntN(2*longKey))
			}
			if got := held.get([]byte(key)); got != want[key] {
				t.Fatalf("key %q has %v, want %v", key, got, want[key])
			} else if got == nil {
				want[key] = numbered{n: i}
				held.add([]byte(key), want[key])
			}
		}
		got := map[string]partial.State{}
		for key, state := range held.all() {
			got[string(key)] = state
		}
		if !maps.Equal(got, want) || len(held.entries) != len(want) {
			t.Fatalf("it yields %d keys of %d entries, want %d", len(got), len(held.entries), len(want))
		}
		held.clear()
	}
}
