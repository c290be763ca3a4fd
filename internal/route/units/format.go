package units

import (
	"errors"
	"fmt"
	"strings"

	"github.com/twmb/franz-go/pkg/kbin"
)

// The format is stored; see README.md.
const (
	version       = 1
	keyFormat     = "%d/%d/%d" // after the topic and a slash
	maxEntryBytes = 8 + 3
)

// appendKey gives generations two apart the same keys, so that compaction
// removes void records and no tombstones are needed.
func appendKey(dst []byte, topic string, source int, generation uint64, index int) []byte {
	return fmt.Appendf(append(append(dst, topic...), '/'), keyFormat, source, generation%2, index)
}

func parseKey(key []byte) (topic string, source int32, index int, ok bool) {
	var parity int
	topic, numbers, _ := strings.Cut(string(key), "/")
	_, err := fmt.Sscanf(numbers, keyFormat, &source, &parity, &index)
	return topic, source, index, err == nil
}

func (b *Book) appendHead(dst []byte) []byte {
	dst = kbin.AppendVarlong(kbin.AppendInt8(dst, version), int64(b.generation))
	dst = kbin.AppendVarintString(kbin.AppendBool(dst, b.whole), b.table.definition)
	var spill Spill
	if b.spill != nil {
		spill = *b.spill
	}
	return kbin.AppendUvarint(kbin.AppendUvarint(dst, uint32(spill.Partitions)), uint32(spill.Width))
}

func appendEntry(dst []byte, e entry) []byte {
	return kbin.AppendUvarint(kbin.AppendInt64(dst, int64(e.id)), uint32(e.partition))
}

// record is one stored part of a book.
type record struct {
	index      int
	generation uint64
	whole      bool
	definition string
	spill      Spill
	entries    []byte
}

var errMalformed = errors.New("it is malformed")

// parseRecord keeps value's memory.
func parseRecord(index int, value []byte) (record, error) {
	b := kbin.Reader{Src: value}
	if stored := b.Int8(); b.Ok() && stored != version {
		return record{}, fmt.Errorf("it has format version %d, and this release reads %d", stored, version)
	}
	r := record{index: index, generation: uint64(b.Varlong()), whole: b.Bool(), definition: b.VarintString()}
	r.spill, r.entries = Spill{Partitions: int(b.Uvarint()), Width: int(b.Uvarint())}, b.Src
	if !b.Ok() || r.spill.Partitions > 1<<partitionBits || r.spill.Width > r.spill.Partitions || r.spill.Width == 0 && r.spill.Partitions > 0 {
		return r, errMalformed
	}
	return r, r.each(func(uint64, uint32) {})
}

func (r record) each(yield func(id uint64, partition uint32)) error {
	for b := (kbin.Reader{Src: r.entries}); len(b.Src) > 0; {
		id, partition := b.Int64(), b.Uvarint()
		if !b.Ok() {
			return errMalformed
		}
		yield(uint64(id), partition)
	}
	return nil
}
