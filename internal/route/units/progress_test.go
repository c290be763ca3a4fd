package units_test

import (
	"testing"

	"github.com/keysplit/keysplit/internal/route/units"
)

func TestUnitsAreFreedHoweverFarTheConsumersLag(t *testing.T) {
	for _, lag := range []int{10, 2400, 6000} { // in transactions, of one unit each
		table := units.NewTable("key", units.Limit)
		for n := range 50_000 {
			table.Book(0).Put(table.Book(0).Find(uint64(n)), 0)
			table.Committed(func(int32) int64 { return int64(n + 1) })
			table.Consumed(0, int64(n+1-lag))
		}
		if held := table.Tidy().Total(); held < lag || held > 2*lag {
			t.Errorf("at a lag of %d, %d units are held", lag, held)
		}
	}
}
