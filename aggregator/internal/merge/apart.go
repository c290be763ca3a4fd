package merge

import (
	"fmt"
	"iter"

	"github.com/twmb/franz-go/pkg/kbin"

	"github.com/keysplit/keysplit/partial"
)

// A cell that is too large for one record is stored apart: a head, which is
// encoded as a cell with no entries, and a part for each entry. Only the parts
// that change are written again, and a part is decoded only while it is merged.

// Attach gives a decoded head its parts, by slot. The cell keeps pointing into them.
func (c *Cell) Attach(parts []string) error {
	for slot, part := range parts {
		in := kbin.Reader{Src: view(part)}
		e := entry{Partial: readEntry(&in), saved: true}
		if e.encoded = in.VarintBytes(); !in.Ok() || len(in.Src) > 0 {
			return fmt.Errorf("%w: its source number %d is missing or damaged", errMalformed, slot)
		}
		c.latest = put(c.latest, slot, e)
	}
	c.parts = len(parts)
	return nil
}

// Parts returns how many parts were attached.
func (c *Cell) Parts() int { return c.parts }

// Unsaved yields the slots whose parts must be written to store the cell apart.
func (c *Cell) Unsaved() iter.Seq[int] {
	return func(yield func(int) bool) {
		for slot := range c.latest {
			if !c.latest[slot].saved && !yield(slot) {
				return
			}
		}
	}
}

// EncodePart appends the part of one slot to dst.
func (c *Cell) EncodePart(dst []byte, slot int) ([]byte, error) { return c.latest[slot].encode(dst) }

// EncodeHead appends the cell without its entries to dst.
func (c *Cell) EncodeHead(dst []byte) ([]byte, error) {
	return (&Cell{Updated: c.Updated, deltas: c.deltas}).Encode(dst)
}

// entry is a source's last snapshot, or without its state its last delta.
type entry struct {
	Partial
	// encoded is the state, in place of State, in an entry that was attached.
	encoded []byte
	saved   bool
}

func (e *entry) hasState() bool { return e.State != nil || e.encoded != nil }

// state returns the entry's state, or nil if it has none.
func (e *entry) state(a partial.Aggregate) (partial.State, error) {
	if e.encoded == nil {
		return e.State, nil
	}
	return a.Decode(e.encoded)
}
