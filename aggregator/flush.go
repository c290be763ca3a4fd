package aggregator

import (
	"fmt"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/header"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop"
	"github.com/keysplit/keysplit/internal/merge"
	"github.com/keysplit/keysplit/internal/state"
	"github.com/keysplit/keysplit/internal/window"
	"github.com/keysplit/keysplit/partitioner"
)

// flush is one period's output.
type flush struct {
	*stage
	out *loop.Output
	now time.Time
	// scratch is room to build a record in. The output copies it.
	scratch []byte
	// published is the bytes of the totals written again.
	published int
}

// Flush writes each changed cell and its total. Its cost follows the cells that
// changed, not those held.
func (s *stage) Flush(out *loop.Output) error {
	if err := s.measure(); err != nil {
		return err
	}
	f := &flush{stage: s, out: out, now: time.Now(), scratch: make([]byte, 0, 4<<10)}
	for partition, sh := range s.shards {
		if closed := s.watermark.Closed(); closed > sh.meta.Closed {
			sh.meta.Closed, sh.dirty = closed, true
		}
		for id, cell := range sh.cells {
			if err := f.update(partition, id, cell); err != nil {
				return fmt.Errorf("key %.60q: %w", id.key, err)
			}
		}
	}
	f.published = 0
	for partition, sh := range s.shards {
		// In this order, so that nothing follows a final total, and the description counts what is left.
		if err := f.republish(partition, sh); err != nil {
			return err
		}
		if err := f.retireAll(partition, sh); err != nil {
			return err
		}
		if sh.dirty {
			key, value, err := sh.meta.Record()
			if err != nil {
				return err
			}
			f.store(partition, key, value)
		}
	}
	return nil
}

func (f *flush) update(partition int32, id cellID, cell *merge.Cell) error {
	if f.closed(f.shards[partition], id.window) {
		return f.retire(partition, id, cell)
	}
	cell.Updated = f.now.UnixMilli()
	buf := state.AppendKey(f.scratch[:0], id.window, id.key)
	split := len(buf)
	buf, err := cell.Encode(append(buf, make([]byte, state.HeaderBytes)...))
	if err != nil {
		return err
	}
	f.store(partition, buf[:split], state.Seal(buf[split:]))
	return f.publish(f.shards[partition], id, cell, false)
}

// store writes a record to an explicit partition of the state topic.
func (f *flush) store(partition int32, key, value []byte) {
	f.out.Write(&kgo.Record{Topic: f.state.Name, Partition: partition, Key: key, Value: value, Timestamp: f.now})
	f.shards[partition].written.Add(key, value)
}

// publish writes a cell's total to the merged topic, or a tombstone if it has none.
func (f *flush) publish(sh *shard, id cellID, cell *merge.Cell, final bool) error {
	total, err := cell.Total(f.job.Aggregate)
	if err != nil {
		return err
	}
	buf := f.scratch[:0]
	buf = append(buf, id.key...)
	// By the state topic's count: if the merged topic grew and a key moved,
	// compaction would leave its old total behind for ever.
	r := &kgo.Record{
		Topic: f.merged.Name, Partition: partitioner.Home(buf, min(f.state.Partitions, f.merged.Partitions)),
		Key: buf, Timestamp: f.now,
	}
	if id.window != window.None {
		// The key names the window, or compaction would collapse a key's windows.
		label := f.job.Window.Label(id.window)
		buf = append(append(buf, '@'), label...)
		r.Key, r.Headers = buf, []kgo.RecordHeader{header.Text(keysplit.HeaderWindow, label)}
	}
	if final || id.window != window.None {
		r.Headers = append(r.Headers, header.Text(keysplit.HeaderFinal, strconv.FormatBool(final)))
	}
	if total != nil {
		if buf, err = total.Result(buf); err != nil {
			return err
		}
		r.Value = buf[len(r.Key):]
	}
	f.out.Write(r)
	f.published += kafka.Size(r)
	sh.meta.Published.End++
	sh.dirty = true
	return nil
}

// Committed applies the flush's state records to the tables, just as a restore would.
func (s *stage) Committed(out *loop.Output) {
	s.mu.Lock()
	for partition, sh := range s.shards {
		for key, value := range sh.written.Drain() {
			_ = sh.table.Apply(key, value) // Flush made it, so it is well formed.
		}
		sh.table.Next = max(sh.table.Next, out.End(s.state.Name, partition))
		clear(sh.cells)
		sh.dirty = false
	}
	s.mu.Unlock()

	now := time.Now()
	if now.Sub(s.current) < keepTables+s.cfg.Period { // Otherwise this process was frozen.
		s.current = now
	}
	s.metrics.committed(s.pending, now)
	s.metrics.watermark.Set(float64(s.watermark.Closed()) / 1000)
	s.held, s.pending = 0, counts{}
	_ = s.measure() // The next flush reports a limit that is passed.
}
