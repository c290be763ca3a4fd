package loop

import (
	"cmp"
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/claim"
)

// lastCommitByName is the last version of OffsetCommit that names its topics.
const lastCommitByName = 9

// entry is a partition's offset as the group stores it.
type entry struct {
	offset int64 // -1 if there is none
	epoch  int32
	claim.Claim
}

type entries map[int32]entry

// entries returns places in the form in which they are committed. One that the
// loop has not read up to must not claim that anything was written for it.
func (s *session) entries(places map[int32]place, owner claim.Owner) entries {
	all := make(entries, len(places))
	for partition, at := range places {
		e := entry{at.offset, at.epoch, claim.Claim{Ours: at.ours, Clock: at.clock, Late: at.late, Promise: at.promise, Owner: owner}}
		if at.ours {
			e.Destination = s.destination
		}
		all[partition] = e
	}
	return all
}

// attach adds an intent to one partition's entry.
func (all entries) attach(partition int32, intent claim.Intent) {
	e := all[partition]
	if e.Intent = &intent; len(e.String()) > maxMetadata {
		e.Intent = intent.Abridge()
	}
	all[partition] = e
}

// metadata returns what stores an entry. The stage's note goes on the anchor, if there is room.
func (s *session) metadata(partition int32, e entry) *string {
	if s.out.note != nil && partition == s.places.anchor {
		if noted := e.WithNote(s.owner.generation, s.out.note); len(noted) <= maxMetadata {
			return &noted
		}
	}
	return new(e.String())
}

// commitOffsets commits outside any transaction, as a member of a's generation.
// A copy that arrived late would set the offsets back, so none is sent: if no
// answer comes, the session must end, and the generation with it.
func (s *session) commitOffsets(ctx context.Context, a *assignment, all entries) error {
	topic := kmsg.OffsetCommitRequestTopic{Topic: s.input}
	for partition, e := range all {
		p := kmsg.NewOffsetCommitRequestTopicPartition()
		p.Partition, p.Offset, p.LeaderEpoch, p.Metadata = partition, e.offset, e.epoch, s.metadata(partition, e)
		topic.Partitions = append(topic.Partitions, p)
	}
	req := kmsg.NewPtrOffsetCommitRequest()
	req.Group, req.MemberID, req.Generation, req.Topics = s.svc.Group, a.member, a.generation, []kmsg.OffsetCommitRequestTopic{topic}
	return s.group.Ask(ctx, kafka.AtMost(lastCommitByName, req), func(resp kmsg.Response) (err error) {
		answer, _ := resp.(*kmsg.OffsetCommitResponse)
		for _, topic := range answer.Topics {
			for _, p := range topic.Partitions {
				err = cmp.Or(err, kerr.ErrorForCode(p.ErrorCode))
			}
		}
		return err
	})
}

// txnOffsets returns the request that adds offsets to a transaction.
func (s *session) txnOffsets(all entries) *kmsg.TxnOffsetCommitRequest {
	topic := kmsg.TxnOffsetCommitRequestTopic{Topic: s.input}
	for partition, e := range all {
		topic.Partitions = append(topic.Partitions,
			kmsg.TxnOffsetCommitRequestTopicPartition{Partition: partition, Offset: e.offset, LeaderEpoch: e.epoch, Metadata: s.metadata(partition, e)})
	}
	req := kmsg.NewPtrTxnOffsetCommitRequest()
	req.Group, req.MemberID, req.Generation, req.Topics = s.svc.Group, s.owner.member, s.owner.generation, []kmsg.TxnOffsetCommitRequestTopic{topic}
	return req
}

// fetchOffsets returns the group's entries for some partitions. If they must be
// stable, it fails with [kerr.UnstableOffsetCommit] while a transaction holds any.
func (s *session) fetchOffsets(ctx context.Context, partitions []int32, stable bool) (entries, error) {
	req := kmsg.NewPtrOffsetFetchRequest()
	req.Group, req.RequireStable = s.svc.Group, stable
	req.Topics = []kmsg.OffsetFetchRequestTopic{{Topic: s.input, Partitions: partitions}}
	resp, err := req.RequestWith(ctx, s.svc.Admin)
	if err != nil {
		return nil, fmt.Errorf("reading the offsets of group %q: %w", s.svc.Group, err)
	}
	all := make(entries, len(partitions))
	err = kerr.ErrorForCode(resp.ErrorCode)
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			err = cmp.Or(err, kerr.ErrorForCode(p.ErrorCode))
			e := entry{offset: p.Offset, epoch: p.LeaderEpoch}
			if p.Metadata != nil {
				var unreadable error
				if e.Claim, unreadable = s.parseClaim(p.Partition, *p.Metadata); unreadable != nil {
					return nil, unreadable
				}
			}
			all[p.Partition] = e
		}
	}
	if err == nil && len(all) != len(partitions) {
		err = fmt.Errorf("the broker answered for %d of %d partitions", len(all), len(partitions))
	}
	if err != nil {
		return nil, fmt.Errorf("reading the offsets of group %q: %w", s.svc.Group, err)
	}
	return all, nil
}

func (s *session) parseClaim(partition int32, metadata string) (claim.Claim, error) {
	c, err := claim.Parse(metadata)
	if err != nil {
		return c, kafka.Fatalf("cannot read the metadata of group %q's offset in topic %q partition %d (%w): run the release that wrote it, or drop it with %s",
			s.svc.Group, s.input, partition, err, dropMetadata)
	}
	return c, nil
}

// dropMetadata keeps a group's offsets, and makes it forget all else.
const dropMetadata = "kafka-consumer-groups --reset-offsets --to-current"
