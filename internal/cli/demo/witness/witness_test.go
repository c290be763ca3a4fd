package witness

import (
	"strings"
	"testing"
)

func TestAWitnessCountsLateRecordsAndMoves(t *testing.T) {
	// Each record is its unit, its serial and its place.
	for script, want := range map[string]Counts{
		"a00 a10 a20":     {Records: 3},
		"a10 b01":         {Records: 2},
		"a00 a11 a20":     {Records: 3, Moves: 2},
		"a21 a00 a10":     {Records: 3, OutOfOrder: 2, Moves: 1},
		"a00 a10 a01 a11": {Records: 2},
	} {
		var w Witness
		for r := range strings.FieldsSeq(script) {
			w.Handle([]byte(r[:1]), int(r[1]-'0'), int(r[2]-'0'))
		}
		if w.Counts != want {
			t.Errorf("%s gives %+v, want %+v", script, w.Counts, want)
		}
	}
}
