package state_test

import (
	"encoding/binary"
	"hash/crc32"
	"testing"

	"github.com/keysplit/keysplit/aggregator/internal/state"
)

func TestWhatWasMergedAheadIsReadAsItWasStored(t *testing.T) {
	// The format is stored, so it is spelt out.
	const body = `[{"from":60000,"until":180000,"end":900}]`
	value := append(binary.BigEndian.AppendUint32([]byte{2}, crc32.Checksum([]byte(body), crc32.MakeTable(crc32.Castagnoli))), body...)
	table := state.NewTable()
	if err := table.Apply([]byte("a"), value); err != nil {
		t.Fatal(err)
	}
	for at, want := range map[[2]int64]bool{{60_000, 0}: false, {120_000, 899}: true, {180_000, 0}: true, {180_000, 900}: false, {240_000, 0}: false} {
		if got := table.Ahead.Has(at[0], at[1]); got != want {
			t.Errorf("offset %d of the window that ends at %d: %v, want %v", at[1], at[0], got, want)
		}
	}
	if _, again, err := table.Ahead.Record(); err != nil || string(again) != string(value) {
		t.Errorf("it is stored again as %q, %v", again, err)
	}
}
