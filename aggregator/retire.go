package aggregator

import (
	"time"

	"github.com/keysplit/keysplit/aggregator/internal/merge"
	"github.com/keysplit/keysplit/internal/job/window"
)

// closed reports whether a window of this shard takes no more partials.
func (s *stage) closed(sh *shard, start int64) bool {
	return start != window.None && sh.meta.Closed > 0 && start+s.job.Window.Size <= sh.meta.Closed
}

// retireAll retires the committed cells of closed windows, and those idle past
// the TTL. There may be more than a transaction can take, so it stops when this
// one is full and asks for another.
func (f *flush) retireAll(partition int32, sh *shard) error {
	horizon := f.horizon.Merged() // Not the wall clock: a key's next partial may only be held up.
	sweep := horizon > 0 && horizon >= sh.nextSweep
	idleSince := horizon - f.cfg.TTL.Milliseconds()
	for _, start := range sh.table.Windows() {
		closed := f.closed(sh, start)
		if !closed && !sweep {
			break
		}
		for key, encoded := range sh.table.Cells(start) {
			id := cellID{start, key}
			if !closed && merge.Updated(encoded) > idleSince || sh.cells[id] != nil {
				continue
			}
			if f.full() {
				f.out.Hurry()
				return nil
			}
			cell, err := f.decode(key, encoded, sh.table.Parts(start, key))
			if err != nil {
				return err
			}
			if f.retire(partition, id, cell) && !closed {
				f.pending.expired++
			}
		}
	}
	if sweep { // It reads every key, so it must not run every period.
		sh.nextSweep = horizon + max(f.cfg.TTL/10, 100*time.Millisecond).Milliseconds()
	}
	return nil
}

// retire publishes a cell's total as final and, if it could, deletes the cell.
func (f *flush) retire(partition int32, id cellID, cell *merge.Cell) bool {
	published := f.publish(f.shards[partition], id, cell, true)
	if published {
		f.deleteCell(partition, id, cell)
	}
	return published
}
