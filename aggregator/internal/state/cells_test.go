package state

import (
	"maps"
	"math/rand/v2"
	"strconv"
	"testing"
)

func TestCellsAgreeWithAMapAsTheyGrowAndEmpty(t *testing.T) {
	for _, keys := range []int{6, 50, 3000} { // Six fill the smallest index, so that probes wrap round.
		rng := rand.New(rand.NewPCG(uint64(keys), 0))
		c, want := newCells(), map[string]string{}
		for step := range 60_000 {
			key := strconv.Itoa(rng.IntN(keys))
			before, held := want[key]
			var old entry
			var existed bool
			if emptying := step/10_000%2 == 1; rng.IntN(5) == 0 != emptying {
				old, existed = c.delete([]byte(key))
				delete(want, key)
			} else {
				want[key] = strconv.Itoa(step)
				old, existed = c.put([]byte(key), []byte(want[key]))
			}
			if existed != held || old.cell() != before {
				t.Fatalf("%d keys, step %d: key %s had %q (%v), want %q (%v)", keys, step, key, old.cell(), existed, before, held)
			}
			other := strconv.Itoa(rng.IntN(keys))
			if got, _ := c.get([]byte(other)); got != want[other] {
				t.Fatalf("%d keys, step %d: key %s has %q, want %q", keys, step, other, got, want[other])
			}
			if step%1000 == 0 && (int(c.entries.len) != len(want) || !maps.Equal(maps.Collect(c.all()), want)) {
				t.Fatalf("%d keys, step %d: the %d cells are not the %d wanted", keys, step, c.entries.len, len(want))
			}
		}
	}
}
