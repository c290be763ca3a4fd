package merge_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/keysplit/keysplit/aggregator/internal/merge"
)

func TestACellStoredApartAgreesWithOneStoredWhole(t *testing.T) {
	for seed := range uint64(30) {
		rng, whole, apart := rand.New(rand.NewPCG(seed, 2)), newHolder(t, "count"), newHolder(t, "count")
		var parts []string
		for step := range 100 {
			p := merge.Partial{Snapshot: rng.IntN(3) > 0, Source: fmt.Sprint(rng.IntN(8)), Offset: rng.Int64N(4) - 1, Partition: rng.Int32N(2)}
			value := fmt.Sprint(rng.Int64N(1 << []int{5, 62}[rng.IntN(2)])) // Some overflow.
			if p.Snapshot && rng.IntN(5) == 0 {
				value = ""
			}
			want := whole.take(p, value)
			if value != "" {
				var err error
				p.State, err = apart.a.Decode([]byte(value))
				apart.must(err)
			}
			if got := apart.cell.Take(apart.a, p); (got == nil) != (want == nil) || apart.total() != whole.total() {
				t.Fatalf("seed %d, step %d: %v and a total of %s, want %v and %s", seed, step, got, apart.total(), want, whole.total())
			}
			if rng.IntN(5) > 0 {
				continue
			}
			parts = append([]string(nil), parts...)
			for slot := range apart.cell.Unsaved() {
				part, err := apart.cell.EncodePart(nil, slot)
				apart.must(err)
				parts = append(parts, make([]string, max(0, slot+1-len(parts)))...)
				parts[slot] = string(part)
			}
			head, err := apart.cell.EncodeHead(nil)
			apart.must(err)
			apart.cell, err = merge.Decode(apart.a, head)
			apart.must(err)
			apart.must(apart.cell.Attach(parts))
		}
	}
}
