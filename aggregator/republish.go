package aggregator

import (
	"github.com/keysplit/keysplit/aggregator/internal/state"
	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/internal/kafka"
)

// republishBytes is how much a commit takes of the totals that are written again.
const republishBytes = 4 << 20

// checkMerged starts writing a shard's totals again if the merged topic may have
// lost any. It goes by offsets, as the aggregator has no right to read that topic.
func (s *stage) checkMerged(partition int32, sh *shard, extents map[int32]kafka.Extent) {
	now := state.Published{Topic: topicID(s.merged), Partitions: min(s.state.Partitions, s.merged.Partitions)}
	now.Start, now.End = s.mergedExtent(partition, extents)
	if s.mergedFormat != aggregate.JSON {
		now.Format = string(s.mergedFormat)
	}
	var before state.Published
	if sh.table.Meta != nil {
		before = sh.table.Meta.Published
	}
	var cause string
	switch known := before.Partitions > 0; {
	case sh.table.Len() == 0:
	case before.Unfinished:
		cause = "an earlier attempt was interrupted"
	case known && before.Topic != now.Topic:
		cause = "the topic was deleted or replaced"
	case known && before.Partitions != now.Partitions:
		cause = "partitions were added, which moves keys"
	case now.Format != before.Format:
		cause = "it has them in another format than KEYSPLIT_MERGED_FORMAT now asks for"
	case now.Start != before.Start:
		cause = "its oldest records were deleted"
	case now.End < max(before.End, int64(sh.table.Len())):
		cause = "it is shorter than what was written to it"
	}
	if now.Unfinished = cause != ""; now.Unfinished {
		sh.republishing = sh.table.Walk(nil)
		s.svc.Logger.Warn("the merged topic may have lost totals, so the aggregator is writing every total again; it no longer has those that were final",
			"topic", s.merged.Name, "cause", cause, "partition", partition, "keys", sh.table.Len())
	}
	sh.meta.Published = now
	now.End = before.End // That alone is not worth a write.
	sh.dirty = sh.dirty || now != before
}

// mergedExtent adds up the offsets of the merged partitions that take a shard's totals.
func (s *stage) mergedExtent(partition int32, extents map[int32]kafka.Extent) (start, end int64) {
	for p, extent := range extents {
		if p == partition || s.merged.Partitions < s.state.Partitions {
			start, end = start+extent.Start, end+extent.End
		}
	}
	return start, end
}

// republish writes some more of a shard's totals again, and asks for another
// commit if any remain. The state says that it is unfinished until the last.
func (f *flush) republish(partition int32, sh *shard) error {
	if sh.republishing == nil {
		return nil
	}
	for stored := range sh.republishing.Rest() {
		id := cellID{stored.Window, stored.Key}
		if sh.cells[id] != nil || f.closed(sh, id.window) {
			continue // It is published anyway.
		}
		if f.full() || f.published >= republishBytes {
			f.out.Hurry()
			return nil
		}
		cell, err := f.decode(stored.Key, stored.Cell, sh.table.Parts(id.window, id.key))
		if err != nil {
			return err
		}
		f.publish(sh, id, cell, false)
		f.published += len(stored.Cell) // Decoding takes time too, however short the total.
	}
	sh.republishing, sh.meta.Published.Unfinished, sh.dirty = nil, false, true
	f.svc.Logger.Info("wrote the last of the totals again", "topic", f.merged.Name, "partition", partition)
	return nil
}
