package loop

import (
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/interleave"
	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	// streamInterval is the age at which a streaming stage's output commits.
	streamInterval = 50 * time.Millisecond
	// backlogInterval replaces it while the broker has a long backlog. Its records
	// are late already, and every commit stalls the stream.
	backlogInterval = 200 * time.Millisecond
	// Records wait for a slower partition for at most this long, and in at
	// most this much memory.
	maxBacklogWait  = 500 * time.Millisecond
	maxBacklogBytes = 64 << 20
)

// backlog is the records that a streaming stage has fetched and not yet seen.
type backlog struct {
	interleave.Queue
	giveUp time.Time // when to stop waiting, if records are
	paused []int32
}

func (b *backlog) deadline(due time.Time) time.Time {
	if !b.giveUp.IsZero() && b.giveUp.Before(due) {
		return b.giveUp
	}
	return due
}

// expectBacklog tells the queue of partitions that the first fetch may lack.
func (s *session) expectBacklog(ctx context.Context, owned map[int32]Position) {
	s.clearBacklog()
	if s.period > 0 || len(owned) < 2 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, maxBacklogWait)
	defer cancel()
	ends, _ := kafka.Offsets(ctx, s.svc.Admin, s.topics.Input.Name, kafka.LastStable) // Only balance is at stake.
	for partition, position := range owned {
		if position.Offset >= 0 {
			s.backlog.Expect(partition, ends[partition]-position.Offset)
		}
	}
}

func (s *session) clearBacklog() {
	s.pause(nil)
	s.backlog = backlog{}
}

// dropBacklog gives up the records held back, right after a commit. To route
// them instead would leave the next owner with little but the hot partition.
func (s *session) dropBacklog() error {
	s.clearBacklog()
	return s.rewind() // In case the group does not move after all.
}

// stream passes records to a streaming stage, interleaved, committing as it goes.
func (s *session) stream(ctx context.Context, fetches kgo.Fetches) error {
	b := &s.backlog
	fetches.EachPartition(func(p kgo.FetchTopicPartition) {
		if n := len(p.Records); n > 0 {
			b.Add(p.Partition, p.Records, s.fetcher.RecordSize)
			b.Expect(p.Partition, p.LastStableOffset-p.Records[n-1].Offset-1)
		}
	})
	if b.Bytes() > maxBacklogBytes || !b.giveUp.IsZero() && !time.Now().Before(b.giveUp) {
		b.GiveUp()
	}
	runs := b.Next()
	if b.Bytes() > 2*maxBacklogBytes {
		runs = b.All()
		s.pause(nil)
	} else {
		s.pause(b.Ahead()) // At once: the client is already asking for more.
	}

	interval := streamInterval
	if b.Behind() {
		interval = backlogInterval
	}
	for partition, run := range runs {
		b.giveUp = time.Time{}
		if err := s.processRun(ctx, partition, run); err != nil {
			return err
		}
		switch now := time.Now(); {
		case !now.Before(s.due):
			if err := s.commit(); err != nil || ctx.Err() != nil {
				return err
			}
		case s.places.moved() && s.due.Sub(now) > interval:
			s.due = now.Add(interval)
		}
	}
	if s.txn == nil && s.out.open { // No commit hides the records, so they need not wait for one.
		if err := s.out.wait(); err != nil {
			return err
		}
	}
	switch {
	case b.Bytes() == 0:
		s.pause(nil)
	case b.giveUp.IsZero():
		b.giveUp = time.Now().Add(maxBacklogWait)
	}
	return nil
}

// pause stops fetching these partitions, and resumes the rest.
func (s *session) pause(partitions []int32) {
	topic := s.topics.Input.Name
	if len(partitions) > 0 {
		s.client.PauseFetchPartitions(map[string][]int32{topic: partitions})
	}
	if resumed := slices.DeleteFunc(s.backlog.paused, func(p int32) bool { return slices.Contains(partitions, p) }); len(resumed) > 0 {
		s.client.ResumeFetchPartitions(map[string][]int32{topic: resumed})
	}
	s.backlog.paused = partitions
}
