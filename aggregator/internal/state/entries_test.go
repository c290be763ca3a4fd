package state

import (
	"strconv"
	"testing"
)

func TestEntriesAgreeWithASliceAcrossPagesAndGiveThemBack(t *testing.T) {
	var list entries
	var want []entry
	for round, size := range []int{3*pageEntries + 1, pageEntries, pageEntries + 1, pageEntries - 1, 2 * pageEntries, 0, 1} {
		for len(want) < size {
			e := entry{strconv.Itoa(round), len(want)}
			list.push(e)
			want = append(want, e)
		}
		for len(want) > size {
			list.pop()
			want = want[:len(want)-1]
		}
		if int(list.len) != size || len(list.pages) > size/pageEntries+1 {
			t.Fatalf("%d entries are in %d pages, want %d entries", list.len, len(list.pages), size)
		}
		for i, e := range want {
			if got := *list.at(uint32(i + 1)); got != e {
				t.Fatalf("of %d entries, number %d is %v, want %v", size, i+1, got, e)
			}
		}
	}
}
