package query

import "testing"

func TestAnEntryThatIsOfferedAgainTakesOnePlace(t *testing.T) {
	best := NewBest(2)
	for _, e := range []Entry{{Key: []byte("a"), Rank: 5}, {Key: []byte("a"), Rank: 7}, {Key: []byte("a"), Rank: 5}, {Key: []byte("a"), Rank: 6}, {Key: []byte("b"), Rank: 1}} {
		if best.Admits(e.Rank, string(e.Key)) {
			best.Add(e)
		}
	}
	if got := best.Sorted(); len(got) != 2 || got[0].Rank != 7 || string(got[1].Key) != "b" {
		t.Errorf("the best are %v", got)
	}
}
