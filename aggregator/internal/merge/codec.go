package merge

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"github.com/twmb/franz-go/pkg/kbin"

	"github.com/keysplit/keysplit/partial"
)

// A cell's encoding is part of the state topic's format; see ../state/README.md.
//
//	cell  = updated:int64 deltas:state count:varint entry*
//	entry = snapshot:bool source:bytes offset:varlong partition:varint time:varlong state
//
// Types are those of Kafka's protocol. A state is bytes, null if there is none.

var errMalformed = errors.New("the cell is malformed")

// Encode appends the cell to dst.
func (c *Cell) Encode(dst []byte) ([]byte, error) {
	dst, err := appendState(kbin.AppendInt64(dst, c.Updated), c.deltas)
	if err != nil {
		return nil, err
	}
	dst = kbin.AppendVarint(dst, int32(len(c.latest)))
	for i := range c.latest {
		if dst, err = c.latest[i].encode(dst); err != nil {
			return nil, err
		}
	}
	return dst, nil
}

func (e *entry) encode(dst []byte) ([]byte, error) {
	dst = kbin.AppendBool(dst, e.Snapshot)
	dst = kbin.AppendVarintString(dst, e.Source)
	dst = kbin.AppendVarlong(dst, e.Offset)
	dst = kbin.AppendVarint(dst, e.Partition)
	dst = kbin.AppendVarlong(dst, e.Time)
	if e.encoded != nil {
		return kbin.AppendVarintBytes(dst, e.encoded), nil
	}
	return appendState(dst, e.State)
}

// readEntry reads an entry up to its state.
func readEntry(in *kbin.Reader) Partial {
	return Partial{Snapshot: in.Bool(), Source: in.VarintString(), Offset: in.Varlong(), Partition: in.Varint(), Time: in.Varlong()}
}

// view returns the bytes of a string without a copy. They must not be changed.
func view(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) } //nolint:gosec // They are only read.

func appendState(dst []byte, state partial.State) ([]byte, error) {
	if state == nil {
		return kbin.AppendVarint(dst, -1), nil
	}
	// The length comes first but is known last: encode in place, then shift.
	start := len(dst)
	dst, err := state.Encode(dst)
	if err != nil {
		return nil, err
	}
	var buf [binary.MaxVarintLen32]byte
	length := kbin.AppendVarint(buf[:0], int32(len(dst)-start))
	dst = append(dst, length...)
	copy(dst[start+len(length):], dst[start:])
	copy(dst[start:], length)
	return dst, nil
}

// Decode reverses [Cell.Encode]. The cell does not point into data.
func Decode(a partial.Aggregate, data []byte) (Cell, error) {
	in := kbin.Reader{Src: data}
	var failure error
	state := func() partial.State {
		encoded := in.VarintBytes()
		if encoded == nil || failure != nil {
			return nil
		}
		decoded, err := a.Decode(encoded)
		if err != nil {
			failure = fmt.Errorf("%w: %w", errMalformed, err)
		}
		return decoded
	}
	c := Cell{Updated: in.Int64(), deltas: state()}
	c.weight = len(data) - len(in.Src)
	n := in.Varint()
	if n < 0 || n > MaxSources {
		return Cell{}, errMalformed
	}
	for ; n > 0 && in.Ok(); n-- {
		p := readEntry(&in)
		p.State = state()
		c.set(len(c.latest), p)
	}
	if failure == nil && (!in.Ok() || len(in.Src) > 0) {
		failure = errMalformed
	}
	return c, failure
}

// Updated returns the Updated field of an encoded cell.
func Updated(encoded string) int64 {
	in := kbin.Reader{Src: []byte(encoded[:min(len(encoded), 8)])}
	return in.Int64()
}
