// Package audit reads from the output topics how a transaction ended on each of
// its partitions. An aborted record stays in the log, so it can be read back too.
package audit

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/claim"
)

const (
	fetchBytes = 1 << 20
	// lastFetchByName is the last version of the request that names its topics.
	lastFetchByName = 12
)

var (
	// ErrOpen means that a partition has yet to get the transaction's marker.
	ErrOpen = errors.New("the transaction has not ended there")
	// ErrBehind means that a log ends before the transaction's first record. Its
	// new leader has yet to hear from its followers, or else the topic was replaced.
	ErrBehind = errors.New("the log does not reach that offset")
)

var decompressor = kgo.DefaultDecompressor()

// Fates returns the fate of each of an intent's outputs.
func Fates(ctx context.Context, client *kgo.Client, intent *claim.Intent) ([]claim.Fate, error) {
	fates := make([]claim.Fate, len(intent.Outputs))
	all, ctx := errgroup.WithContext(ctx)
	all.SetLimit(4)
	for i, output := range intent.Outputs {
		all.Go(func() (err error) {
			fates[i], err = Read(ctx, client, intent.Producer, output, func(*kgo.Record) {})
			return err
		})
	}
	return fates, all.Wait()
}

// Read gives each record that a transaction wrote to one partition, and returns their fate.
func Read(ctx context.Context, client *kgo.Client, producer int64, output claim.Output, each func(*kgo.Record)) (claim.Fate, error) {
	fate, err := read(ctx, client, producer, output, each)
	switch {
	case kafka.Is(err, kerr.OffsetOutOfRange, kafka.ErrNoTopic):
		return claim.Unknown, nil
	case err != nil:
		return fate, fmt.Errorf("reading topic %q partition %d from offset %d: %w", output.Topic, output.Partition, output.First, err)
	}
	return fate, nil
}

func read(ctx context.Context, client *kgo.Client, producer int64, output claim.Output, each func(*kgo.Record)) (claim.Fate, error) {
	leader, err := findLeader(ctx, client, output)
	if err != nil {
		return claim.Unknown, err
	}
	intact := false // Logs lose their oldest records first.
	for offset := output.First; ; {
		fetched, next, err := fetch(ctx, leader, output, offset)
		if err != nil {
			return claim.Unknown, err
		}
		for _, r := range fetched.Records {
			switch {
			case r.ProducerID != producer:
			case !r.Attrs.IsControl():
				intact = intact || r.Offset == output.First
				each(r)
			case isCommit(r):
				return claim.Kept, nil
			case intact:
				return claim.Aborted, nil
			default:
				return claim.Erased, nil
			}
		}
		switch {
		case next > offset:
			offset = next
		case intact:
			return claim.Unknown, ErrOpen
		case fetched.HighWatermark <= output.First:
			return claim.Unknown, ErrBehind
		default:
			return claim.Unknown, nil
		}
	}
}

// isCommit reads a marker's key, which is version:int16 type:int16.
func isCommit(marker *kgo.Record) bool { return len(marker.Key) >= 4 && marker.Key[3] == 1 }

func findLeader(ctx context.Context, client *kgo.Client, output claim.Output) (*kgo.Broker, error) {
	req := kmsg.NewPtrMetadataRequest()
	req.Topics = []kmsg.MetadataRequestTopic{{Topic: &output.Topic}}
	resp, err := client.RequestCachedMetadata(ctx, req, 0)
	if err != nil {
		return nil, err
	}
	for _, topic := range resp.Topics {
		if err := kerr.ErrorForCode(topic.ErrorCode); err != nil && !errors.Is(err, kerr.UnknownTopicOrPartition) {
			return nil, err
		}
		for _, p := range topic.Partitions {
			if p.Partition == output.Partition && p.Leader < 0 {
				return nil, kerr.LeaderNotAvailable
			} else if p.Partition == output.Partition {
				return client.Broker(int(p.Leader)), nil
			}
		}
	}
	return nil, kafka.ErrNoTopic
}

// fetch returns records from offset on, aborted ones and markers included, and
// the offset after them. A consumer would not tell when it has reached the end.
func fetch(ctx context.Context, leader *kgo.Broker, output claim.Output, offset int64) (kgo.FetchPartition, int64, error) {
	want := kmsg.NewFetchRequestTopicPartition()
	want.Partition, want.FetchOffset, want.PartitionMaxBytes = output.Partition, offset, fetchBytes
	req := kmsg.NewPtrFetchRequest()
	req.Topics = []kmsg.FetchRequestTopic{{Topic: output.Topic, Partitions: []kmsg.FetchRequestTopicPartition{want}}}
	answer, err := leader.Request(ctx, kafka.AtMost(lastFetchByName, req))
	if err != nil {
		return kgo.FetchPartition{}, 0, err
	}
	resp, _ := answer.(*kmsg.FetchResponse)
	if len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != 1 {
		return kgo.FetchPartition{}, 0, errors.Join(errors.New("the broker's answer leaves out the partition"), kerr.ErrorForCode(resp.ErrorCode))
	}
	opts := kgo.ProcessFetchPartitionOpts{Topic: output.Topic, Partition: output.Partition, Offset: offset, KeepControlRecords: true}
	fetched, next := kgo.ProcessFetchPartition(opts, &resp.Topics[0].Partitions[0], decompressor, nil)
	return fetched, next, fetched.Err
}
