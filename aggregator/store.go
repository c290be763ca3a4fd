package aggregator

import (
	"errors"
	"fmt"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator/internal/merge"
	"github.com/keysplit/keysplit/aggregator/internal/state"
	"github.com/keysplit/keysplit/internal/kafka"
)

// The most that a record takes beyond its key and its state or total, with a source's name or a window's headers.
const stateFraming, mergedFraming = 448, 272

// room returns how large a key's states and its total may be.
func (s *stage) room(key []byte) merge.Room {
	return merge.Room{State: s.stateLimit - stateFraming - len(key), Result: s.mergedLimit - mergedFraming - len(key)}
}

// explainSize names the topic that has no room, if that is what err is about.
func (s *stage) explainSize(err error) error {
	switch large, ok := errors.AsType[*merge.TooLargeError](err); {
	case !ok:
		return err
	case large.Result:
		return s.merged.TooLarge("with this partial, the key and its total", s.mergedLimit+large.Excess)
	default:
		return s.state.TooLarge("with this partial, the key and its state", s.stateLimit+large.Excess)
	}
}

// decode returns a copy of a committed cell. Without a head, it is a new one.
func (s *stage) decode(key, head string, parts []string) (*merge.Cell, error) {
	var cell merge.Cell
	var err error
	if head != "" {
		cell, err = merge.Decode(s.job.Aggregate, []byte(head))
	}
	if err == nil {
		err = cell.Attach(parts)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the state of key %.60q in topic %q: %w; if the aggregate's encoding changed, it needs a new name and new topics",
			strings.Clone(key), s.svc.StateTopic, err) // Only a failure moves the key to the heap.
	}
	return &cell, nil
}

// storeCell writes a cell as one record or, once it has outgrown that, as one for each source.
func (f *flush) storeCell(partition int32, id cellID, cell *merge.Cell) error {
	key := state.AppendKey(f.scratch[:0], id.window, id.key)
	if cell.Parts() == 0 && cell.Size() < 4*f.stateLimit {
		buf, err := cell.Encode(append(key, make([]byte, state.HeaderBytes)...))
		if err != nil {
			return err
		}
		if kafka.Size(&kgo.Record{Value: buf}) <= f.stateLimit {
			f.seal(partition, buf, len(key))
			return nil
		}
	}
	for slot := range cell.Unsaved() { // Before the head, which no longer has them.
		key := state.AppendPartKey(f.scratch[:0], id.window, slot, id.key)
		buf, err := cell.EncodePart(append(key, make([]byte, state.HeaderBytes)...), slot)
		if err != nil {
			return err
		}
		if f.seal(partition, buf, len(key)); slot >= cell.Parts() {
			f.shards[partition].meta.Parts++
		}
	}
	key = state.AppendKey(f.scratch[:0], id.window, id.key)
	buf, err := cell.EncodeHead(append(key, make([]byte, state.HeaderBytes)...))
	if err == nil {
		f.seal(partition, buf, len(key))
	}
	return err
}

// deleteCell deletes a cell's records.
func (f *flush) deleteCell(partition int32, id cellID, cell *merge.Cell) {
	sh := f.shards[partition]
	for slot := cell.Parts() - 1; slot >= 0; slot-- {
		f.store(partition, state.AppendPartKey(f.scratch[:0], id.window, slot, id.key), nil)
		sh.meta.Parts--
	}
	f.store(partition, state.AppendKey(f.scratch[:0], id.window, id.key), nil)
	*sh.meta.Keys--
}

// seal stores a record that was built as its key followed by its value.
func (f *flush) seal(partition int32, buf []byte, keyLength int) {
	f.store(partition, buf[:keyLength], state.Seal(buf[:keyLength], buf[keyLength:]))
	f.scratch = buf
}

// store writes a record to an explicit partition of the state topic.
func (f *flush) store(partition int32, key, value []byte) {
	f.out.Write(&kgo.Record{Topic: f.state.Name, Partition: partition, Key: key, Value: value, Timestamp: f.now})
	f.shards[partition].written.Add(key, value)
}
