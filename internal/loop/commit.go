package loop

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/produce"
)

var (
	errGroupMoved  = errors.New("the group moved on before the commit")
	errNewProducer = errors.New("the client took a new producer id, which aborted the output")
)

// commit flushes the stage and commits its output with the offsets read.
func (s *session) commit() error {
	var took time.Duration
	defer func() { s.schedule(took) }()
	if s.owner == nil {
		return nil
	}
	began := time.Now()
	s.out.hurried = false
	if err := s.stage.Flush(s.out); err != nil {
		return kafka.Fatalf("%w", err)
	}
	s.out.release()
	if !s.out.open && !s.places.moved() {
		s.stage.Committed(s.out)
		return nil
	}
	// The client knows nothing of the writes, and would commit without them.
	if err := s.out.wait(); err != nil {
		return err
	}
	offsets := s.places.pending
	if len(offsets) == 0 {
		offsets = s.places.any() // Output that no record caused needs fencing too.
	}
	commit := s.commitOffsets
	if s.txn != nil {
		commit = s.commitTransaction
	}
	if err := commit(s.out.ctx, offsets); err != nil {
		return fmt.Errorf("committing: %w", err)
	}

	took = time.Since(began)
	s.metrics.committed(s.places.records, s.out, took)
	s.out.end()
	s.places.commit()
	s.stage.Committed(s.out)
	s.svc.Health.Progress()
	s.budget = min(maxHeld, s.budget+s.budget/4)
	return nil
}

// commitTimeout is how long output may take from its first write to its commit.
func (s *session) commitTimeout() time.Duration {
	if s.txn == nil && s.period > 0 {
		// For so long after begin has checked, no other instance can be the
		// owner. What is unsent by then could overwrite its state.
		return s.svc.Failover
	}
	return 2 * s.svc.Failover // By then the broker has aborted the transaction anyway.
}

// begin readies the client for the first write since the last commit.
func (s *session) begin(ctx context.Context) error {
	switch {
	case s.txn != nil:
		return s.txn.Begin()
	case s.period > 0:
		// Nothing fences writes outside a transaction. Asking first keeps an
		// instance that slept through a rebalance from writing stale state.
		return s.commitOffsets(ctx, s.places.any())
	}
	return nil
}

// rewind returns the client to the committed offsets.
func (s *session) rewind() error {
	if s.txn == nil {
		s.client.SetOffsets(map[string]map[int32]kgo.EpochOffset{s.topics.Input.Name: s.places.resume()})
		return nil
	}
	// After a revoke, the client aborts the next transaction. Let it be this
	// empty one, which costs no request.
	if err := s.txn.Begin(); err != nil {
		return err
	}
	_, err := s.txn.End(s.out.life, kgo.TryAbort)
	return err
}

// checkOwner refuses a commit under any generation but the one that did the work.
func (s *session) checkOwner(member string, generation int32) error {
	if member != s.owner.member || generation != s.owner.generation {
		return errGroupMoved
	}
	return nil
}

func (s *session) commitTransaction(ctx context.Context, offsets map[int32]place) error {
	// The client offers what it has polled; replace that with what was processed.
	ctx = kgo.PreTxnCommitFnContext(ctx, func(req *kmsg.TxnOffsetCommitRequest) error {
		topic := kmsg.NewTxnOffsetCommitRequestTopic()
		topic.Topic, topic.TopicID = s.topics.Input.Name, s.topics.Input.ID
		for partition, at := range offsets {
			p := kmsg.NewTxnOffsetCommitRequestTopicPartition()
			p.Partition, p.Offset, p.LeaderEpoch, p.Metadata = partition, at.offset, at.epoch, new(at.metadata())
			topic.Partitions = append(topic.Partitions, p)
		}
		req.Topics = []kmsg.TxnOffsetCommitRequestTopic{topic}
		if (produce.Producer{ID: req.ProducerID, Epoch: req.ProducerEpoch}) != s.out.writer.Producer() {
			return errNewProducer
		}
		return s.checkOwner(req.MemberID, req.Generation)
	})
	committed, err := s.txn.End(ctx, kgo.TryCommit)
	if err == nil && !committed {
		return errGroupMoved
	}
	return err
}

func (s *session) commitOffsets(ctx context.Context, offsets map[int32]place) (err error) {
	ctx = kgo.PreCommitFnContext(ctx, func(req *kmsg.OffsetCommitRequest) error {
		for _, topic := range req.Topics {
			for i, p := range topic.Partitions {
				topic.Partitions[i].Metadata = new(offsets[p.Partition].metadata())
			}
		}
		return s.checkOwner(req.MemberID, req.Generation)
	})
	partitions := make(map[int32]kgo.EpochOffset, len(offsets))
	for partition, at := range offsets {
		partitions[partition] = kgo.EpochOffset{Epoch: at.epoch, Offset: at.offset}
	}
	s.client.CommitOffsetsSync(ctx, map[string]map[int32]kgo.EpochOffset{s.topics.Input.Name: partitions},
		func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, resp *kmsg.OffsetCommitResponse, failure error) {
			if err = failure; err != nil {
				return
			}
			for _, topic := range resp.Topics {
				for _, p := range topic.Partitions {
					if err == nil {
						err = kerr.ErrorForCode(p.ErrorCode)
					}
				}
			}
		})
	return err
}
