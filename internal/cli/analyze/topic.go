package analyze

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/interleave"
)

const (
	// TopicSample is the default sample of a topic, unless that leaves fewer
	// than samplePerPartition records for each partition.
	TopicSample        = 200_000
	samplePerPartition = 1000

	// heldBytes is how much may wait to be mixed before the partitions that
	// are ahead are paused.
	heldBytes   = 16 << 20
	recordBytes = 176
	// patience is how long the cluster may take to answer, or to send more.
	patience = 20 * time.Second
)

// span is the offsets of one partition that are still to be read.
type span struct{ from, to int64 }

func total(spans []span) (n int64) {
	for _, s := range spans {
		n += s.to - s.from
	}
	return n
}

func analyzeTopic(ctx context.Context, cfg Config) (*Report, error) {
	var fetcher kafka.Fetcher
	// Waiting for a paused or finished partition must not hold up the others.
	client, err := kafka.Connect(ctx, cfg.Config, append(fetcher.Options(), kgo.FetchMaxWait(50*time.Millisecond))...)
	if err != nil {
		return nil, err
	}
	defer client.Close()

	asking, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	topic, err := kafka.Describe(asking, client, cfg.Topic)
	if errors.Is(err, kafka.ErrNoTopic) {
		return nil, fmt.Errorf("%w: check --topic or KEYSPLIT_TOPIC", err)
	}
	if err != nil {
		return nil, err
	}
	cfg.Partitions = cmp.Or(cfg.Partitions, topic.Partitions)
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	all, err := readable(asking, client, topic)
	if err != nil {
		return nil, err
	}
	size := cmp.Or(cfg.Sample, max(TopicSample, samplePerPartition*int64(max(cfg.Partitions, topic.Partitions))))
	spans := newest(asking, client, topic.Name, all, size)
	in := Input{Kind: "topic", Name: topic.Name, Sampled: total(spans) < total(all), Compacted: topic.Compacted()}

	t, err := newTrial(cfg, topic.Partitions)
	if err != nil {
		return nil, err
	}
	s := sampler{client: client, fetcher: &fetcher, topic: topic.Name, spans: spans}
	defer showProgress(cfg.Progress, &s.done, total(spans))()
	if err := s.read(ctx, func(r *kgo.Record, partition int32) { t.add(ctx, r, partition) }); err != nil {
		return nil, err
	}
	if t.records == 0 {
		return nil, fmt.Errorf("found no committed records in topic %q: try again when it has traffic, or with a larger --sample", topic.Name)
	}
	return t.conclude(ctx, cfg, in)
}

// readable returns all that a read-committed consumer can see of each partition.
func readable(ctx context.Context, client *kgo.Client, topic kafka.Topic) ([]span, error) {
	starts, err := kafka.Offsets(ctx, client, topic.Name, kafka.LogStart)
	if err != nil {
		return nil, err
	}
	ends, err := kafka.Offsets(ctx, client, topic.Name, kafka.LastStable)
	if err != nil {
		return nil, err
	}
	spans := make([]span, topic.Partitions)
	for p := range spans {
		spans[p] = span{min(starts[int32(p)], ends[int32(p)]), ends[int32(p)]}
	}
	return spans, nil
}

// newest cuts spans down to their last size offsets, in proportion to each
// partition's recent traffic. Their lengths would not do for that: retention by
// size makes a hot partition as long as a cold one, and old skew may be gone.
// They are used only if the timestamps are no help.
func newest(ctx context.Context, client *kgo.Client, topic string, spans []span, size int64) []span {
	if total(spans) <= size {
		return spans
	}
	now := time.Now().UnixMilli()
	for back := time.Minute.Milliseconds(); back < now; back *= 4 {
		listed, err := kadm.NewClient(client).ListOffsetsAfterMilli(ctx, now-back, topic)
		if err != nil || listed.Error() != nil {
			break
		}
		recent := slices.Clone(spans)
		for p, s := range recent {
			recent[p].from = s.to
			if o, ok := listed.Lookup(topic, int32(p)); ok && o.Offset >= 0 {
				recent[p].from = min(max(o.Offset, s.from), s.to)
			}
		}
		if total(recent) >= size {
			spans = recent
			break
		}
	}
	// Each partition takes what rounding left over from those before it.
	cut := make([]span, len(spans))
	left := total(spans)
	for p, s := range spans {
		take := s.to - s.from
		if left > size {
			take = int64(float64(take)*float64(size)/float64(left) + 0.5)
		}
		cut[p] = span{s.to - take, s.to}
		left, size = left-(s.to-s.from), size-take
	}
	return cut
}

// sampler reads spans of a topic as one stream, mixed as a router mixes them.
type sampler struct {
	client  *kgo.Client
	fetcher *kafka.Fetcher
	topic   string
	spans   []span
	queue   interleave.Queue
	done    atomic.Int64
}

func (s *sampler) read(ctx context.Context, fn func(r *kgo.Record, partition int32)) error {
	offsets := map[int32]kgo.Offset{}
	for p, span := range s.spans {
		if span.from < span.to {
			offsets[int32(p)] = kgo.NewOffset().At(span.from)
			s.queue.Expect(int32(p), span.to-span.from)
		}
	}
	s.fetcher.Partitions = len(offsets)
	s.client.AddConsumePartitions(map[string]map[int32]kgo.Offset{s.topic: offsets})

	planned, deadline := total(s.spans), time.Now().Add(patience)
	var trouble error
	for left := planned; left > 0; {
		polling, cancel := context.WithDeadline(ctx, deadline)
		fetches := s.client.PollFetches(polling)
		cancel()
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := s.fetcher.Polled(s.client, fetches); kafka.IsFatal(err) {
			return s.explain(fetches, err)
		} else if err != nil {
			trouble = err
		}
		fetches.EachPartition(func(p kgo.FetchTopicPartition) { s.hold(p.Partition, p.Records) })
		for partition, run := range s.queue.Next() {
			for _, r := range run {
				fn(r, partition)
			}
		}
		s.throttle()

		if now := total(s.spans); now < left {
			left, deadline = now, time.Now().Add(patience)
			s.done.Store(planned - left)
		} else if time.Now().After(deadline) {
			// A span can end in aborted records, which never arrive. More than a
			// few missing would make the forecast wrong.
			if left > planned/100 {
				return errors.Join(fmt.Errorf("topic %q sent nothing for %v, with %d of %d records unread: check that every partition has a leader that can be reached",
					s.topic, patience, left, planned), trouble)
			}
			break
		}
	}
	for partition, run := range s.queue.All() {
		for _, r := range run {
			fn(r, partition)
		}
	}
	return nil
}

// hold queues the records that are in the partition's span.
func (s *sampler) hold(partition int32, records []*kgo.Record) {
	if len(records) == 0 {
		return
	}
	span := &s.spans[partition]
	var kept []*kgo.Record
	size := 0
	for _, r := range records {
		if r.Offset < span.to && !r.Attrs.IsControl() {
			kept = append(kept, kafka.Clone(r)) // The record would pin its whole batch.
			size += recordBytes + kafka.Size(r)
		}
	}
	if len(kept) > 0 {
		s.queue.Add(partition, kept, size/len(kept))
	}
	span.from = min(records[len(records)-1].Offset+1, span.to)
	s.queue.Expect(partition, span.to-span.from)
	if span.from == span.to {
		s.client.RemoveConsumePartitions(map[string][]int32{s.topic: {partition}})
	}
}

func (s *sampler) throttle() {
	s.client.ResumeFetchPartitions(s.client.PauseFetchPartitions(nil))
	if s.queue.Bytes() <= heldBytes {
		return
	}
	var ahead []int32
	for p := range int32(len(s.spans)) {
		if s.queue.Ahead(p, heldBytes) {
			ahead = append(ahead, p)
		}
	}
	s.client.PauseFetchPartitions(map[string][]int32{s.topic: ahead})
}

// explain rewords the fetcher's errors whose advice is about consumer groups.
func (s *sampler) explain(fetches kgo.Fetches, err error) error {
	for _, e := range fetches.Errors() {
		_, lost := errors.AsType[*kgo.ErrDataLoss](e.Err)
		if lost || errors.Is(e.Err, kerr.OffsetOutOfRange) {
			return fmt.Errorf("records of topic %q partition %d were deleted while they were read: try again, with a smaller --sample", s.topic, e.Partition)
		}
		if big, ok := errors.AsType[*kgo.ErrDecompressTooLarge](e.Err); ok {
			return fmt.Errorf("the batch at offset %d of topic %q partition %d decompresses to more than the limit of %d MiB: a smaller --sample may leave it out",
				big.Offset, s.topic, e.Partition, kafka.MaxBatchBytes>>20)
		}
	}
	return err
}
