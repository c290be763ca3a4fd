package watermark

import (
	"math"
	"time"
)

// source turns the progress of the first group into a time.
type source struct {
	idle    time.Duration
	changed map[int32]change
	// slowest is the partition that gave the last time, or -1 if none did.
	slowest int32
	// latest is the furthest that any partition had come then.
	latest int64
}

// change is what has been seen of one partition.
type change struct {
	// end is its end offset, and at when it last had records to read.
	end int64
	at  time.Time
	// reached is its clock, and moved when that last changed.
	reached int64
	moved   time.Time
	// All that was written by the time read has been read. All that was written
	// by the time asked will have been, once the group is at the offset awaited.
	read, asked time.Time
	awaited     int64
}

func (s *source) see(partition int32, p Partition, now time.Time) change {
	c, known := s.changed[partition]
	if !known || c.end != p.End || p.Committed < p.End {
		c.end, c.at = p.End, now
	}
	if !known || c.reached != p.Clock.Reached {
		c.reached, c.moved = p.Clock.Reached, now
	}
	if p.Committed >= c.awaited {
		c.read, c.asked, c.awaited = c.asked, now, p.End
	}
	s.changed[partition] = c
	return c
}

// time returns the slowest partition's clock, or 0. A partition that is read to
// its end and has been silent for s.idle holds nothing back; one that merely
// lags always does.
func (s *source) time(progress Progress, now time.Time) int64 {
	slowest, silence := int64(math.MaxInt64), time.Duration(math.MaxInt64)
	s.slowest, s.latest = -1, 0
	for partition, p := range progress {
		c, reached := s.see(partition, p, now), p.Clock.Reached
		if p.Clock.Ahead(now.UnixMilli()) == 0 {
			s.latest = max(s.latest, p.Clock.Last)
		} else if !c.read.IsZero() && (reached == 0 || c.read.Sub(c.moved) >= s.idle) {
			// It has only records from the future, so it is as far on as the time at which they were written.
			reached = max(reached, c.read.UnixMilli())
		}
		silent := now.Sub(c.at)
		if silent < s.idle && (reached < slowest || reached == slowest && partition < s.slowest) {
			slowest, s.slowest = reached, partition
		}
		s.latest, silence = max(s.latest, p.Clock.Reached), min(silence, silent)
	}
	if s.slowest < 0 {
		if s.latest == 0 {
			return 0
		}
		// All are silent. Time goes on from the last record at the pace of the
		// wall clock, but does not jump to it: this may be a pause in a replay.
		slowest = s.latest + (silence - s.idle).Milliseconds()
	}
	return min(slowest, now.UnixMilli())
}
