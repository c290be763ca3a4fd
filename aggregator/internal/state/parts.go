package state

import (
	"encoding/binary"
	"slices"
)

// partsOf names a cell that is stored apart.
type partsOf struct {
	window int64
	key    string
}

// AppendPartKey appends the record key of one part of a cell.
func AppendPartKey(dst []byte, start int64, slot int, key string) []byte {
	dst = binary.BigEndian.AppendUint64(append(dst, kindPart), uint64(start))
	return append(binary.BigEndian.AppendUint16(dst, uint16(slot)), key...)
}

// Parts returns the parts of a cell by slot, or nil if it is stored whole.
func (t *Table) Parts(window int64, key string) []string {
	if t.partCount == 0 {
		return nil
	}
	return slices.Clone(t.parts[partsOf{window, key}])
}

// PartCount returns the number of parts of all cells.
func (t *Table) PartCount() int { return t.partCount }

// putPart stores a copy of a part, or deletes it if it is nil. Compaction leaves them in any order.
func (t *Table) putPart(window int64, slot int, key, part []byte) {
	id := partsOf{window, string(key)}
	parts := t.parts[id]
	parts = append(parts, make([]string, max(0, slot+1-len(parts)))...)
	if old := parts[slot]; old != "" {
		t.partCount, t.bytes = t.partCount-1, t.bytes-allocated(len(old))
	}
	if parts[slot] = string(part); part != nil {
		t.partCount, t.bytes = t.partCount+1, t.bytes+allocated(len(part))
	}
	for len(parts) > 0 && parts[len(parts)-1] == "" {
		parts = parts[:len(parts)-1]
	}
	if t.parts[id] = parts; len(parts) == 0 {
		delete(t.parts, id)
	}
}
