package state_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/keysplit/keysplit/aggregator/internal/state"
	"github.com/keysplit/keysplit/internal/job/window"
)

func sealed(body string) []byte {
	return state.Seal([]byte("k"), append(make([]byte, state.HeaderBytes), body...))
}

func TestATableHoldsTheLastRecordOfEachKeyAndNoneOfItsBuffers(t *testing.T) {
	type id struct {
		window int64
		key    string
	}
	rng := rand.New(rand.NewPCG(1, 1))
	table, want := state.NewTable(), map[id]string{}
	for i := range 5000 {
		at := id{[]int64{window.None, -5, 0, 60_000}[rng.IntN(4)], []string{"", "m", "k", "w\x00\xff"}[rng.IntN(4)]}
		key, value := state.AppendKey(nil, at.window, at.key), sealed(fmt.Sprint(i))
		if want[at] = fmt.Sprint(i); rng.IntN(2) == 0 {
			value = nil
			delete(want, at)
		}
		if err := table.Apply(key, value); err != nil {
			t.Fatal(err)
		}
		clear(key)
		clear(value)

		got := map[id]string{}
		for _, start := range table.Windows() {
			for key, cell := range table.Cells(start) {
				got[id{start, key}] = cell
			}
		}
		if !maps.Equal(got, want) || table.Len() != len(want) || (table.Bytes() == 0) != (len(want) == 0) {
			t.Fatalf("step %d: %d cells in %d bytes: %v, want %v", i, table.Len(), table.Bytes(), got, want)
		}
	}
}

func FuzzApply(f *testing.F) {
	f.Add([]byte("m"), `{"partitions":1}`, 0)
	f.Add([]byte("wtooshort"), "cell", 3)
	f.Fuzz(func(t *testing.T, key []byte, body string, flip int) {
		value := sealed(body)
		_ = state.NewTable().Apply(key, value) // Either outcome will do, but no panic.
		value[uint(flip)%uint(len(value))] ^= 0x10
		if err := state.NewTable().Apply(key, value); err == nil {
			t.Errorf("the damaged value %x was taken", value)
		}
	})
}
