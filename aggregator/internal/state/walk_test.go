package state

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestAWalkMissesNoCellThatStaysHoweverTheTableChanges(t *testing.T) {
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		table, owed := NewTable(), map[Stored]bool{}
		random := func() Stored { return Stored{rng.Int64N(3), fmt.Sprint(rng.IntN(100)), "cell"} }
		for range 200 {
			s := random()
			table.put(s.Window, []byte(s.Key), []byte(s.Cell))
			owed[s] = true
		}
		for walk, paused := table.Walk(nil), true; paused; {
			paused = false
			for s := range walk.Rest() {
				if paused = rng.IntN(5) == 0; paused {
					break
				}
				delete(owed, s)
			}
			added, deleted := random(), random()
			table.put(added.Window, []byte(added.Key), []byte(added.Cell))
			table.put(deleted.Window, []byte(deleted.Key), nil)
			delete(owed, deleted)
		}
		if len(owed) > 0 {
			t.Fatalf("seed %d: the walk missed %v", seed, owed)
		}
	}
}
