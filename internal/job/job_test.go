package job

import (
	"maps"
	"testing"
	"time"
)

func TestOnlyAChangedSettingRenamesTheGroupProtocol(t *testing.T) {
	for nulls, want := range map[string]map[string]string{
		"refuse": {"KEYSPLIT_AGGREGATE": "sum(a)", "KEYSPLIT_WINDOW": ""},
		"skip":   {"KEYSPLIT_AGGREGATE": "sum(a)", "KEYSPLIT_WINDOW": "", "KEYSPLIT_NULLS": "skip"},
	} {
		j, err := New(Config{Aggregate: "sum(a)", Nulls: nulls, Period: time.Second})
		if err != nil || !maps.Equal(j.Settings(), want) || j.Mark() != "1:sum(a)" {
			t.Errorf("%s: got %v, the mark %q and %v", nulls, j.Settings(), j.Mark(), err)
		}
	}
}
