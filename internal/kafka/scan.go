package kafka

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"
)

const (
	// scanFetches is how many fetches a scan has under way, each of up to scanBytes.
	scanFetches = 4
	scanBytes   = 1 << 20
	// scanPatience is how long a partition may fail to give its next batch.
	scanPatience = 30 * time.Second
)

// ErrSkipSpan is what [Scan.Record] returns to end its span without an error.
var ErrSkipSpan = errors.New("skip the rest of the span")

// ScanSpan is the offsets of one partition from From up to, and not including, To.
type ScanSpan struct {
	Partition int32
	From, To  int64
	// Uncommitted includes the records of open and aborted transactions.
	Uncommitted bool
}

// Scan reads fixed ranges of a topic, with no group. Unlike a consumer, it
// knows when it has reached the end of a range that ends in aborted records,
// and tells those from records that were deleted. It decodes one batch at a
// time, and never calls two of its functions at once.
type Scan struct {
	// Record gets each record, transaction markers included, in order within a
	// partition. The record's memory is reused after the call.
	Record func(*kgo.Record) error
	// Deleted, if set, is told that retention or compaction has removed some
	// records of a partition, the last of them just before an offset.
	Deleted func(partition int32, before int64)
	// Passed, if set, is told how many more offsets have been read.
	Passed func(offsets int64)
}

// Run reads the spans. Those of one partition are read in the order given.
func (s Scan) Run(ctx context.Context, client *kgo.Client, topic Topic, spans []ScanSpan) error {
	byPartition := map[int32][]ScanSpan{}
	for _, span := range spans {
		if span.From < span.To {
			byPartition[span.Partition] = append(byPartition[span.Partition], span)
		}
	}
	sc := &scanner{Scan: s, client: client, topic: topic}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(scanFetches)
	for _, spans := range byPartition {
		group.Go(func() error {
			for _, span := range spans {
				if err := sc.read(ctx, span); err != nil && !errors.Is(err, ErrSkipSpan) {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

type scanner struct {
	Scan
	client *kgo.Client
	topic  Topic

	asking  sync.Mutex
	leaders map[int32]int32

	decoding sync.Mutex
	memory   batchMemory
}

func (s *scanner) read(ctx context.Context, span ScanSpan) error {
	for deadline := time.Now().Add(scanPatience); span.From < span.To; {
		before := span.From
		fetching, cancel := context.WithDeadline(ctx, deadline)
		fetched, err := s.fetch(fetching, span)
		cancel()
		if err == nil {
			if err := s.decode(fetched, &span); err != nil {
				return err
			}
		}
		switch {
		case span.From > before:
			deadline = time.Now().Add(scanPatience)
			continue
		case errors.Is(err, kerr.TopicAuthorizationFailed):
			return Fatalf("not allowed to read topic %q: grant Read on that Topic", s.topic.Name)
		case !Pause(ctx, 250*time.Millisecond):
			return ctx.Err()
		case time.Now().After(deadline):
			return fmt.Errorf("could not read %s for %v: %w", s.next(span), scanPatience, cmp.Or(err, errors.New("the broker sent no records")))
		}
		s.asking.Lock()
		s.leaders = nil
		s.asking.Unlock()
	}
	return nil
}

func (s *scanner) next(span ScanSpan) string {
	return fmt.Sprintf("offset %d of topic %q partition %d", span.From, s.topic.Name, span.Partition)
}

func (s *scanner) leader(ctx context.Context, partition int32) (int32, error) {
	s.asking.Lock()
	defer s.asking.Unlock()
	if s.leaders == nil {
		req := kmsg.NewPtrMetadataRequest()
		req.Topics = []kmsg.MetadataRequestTopic{{Topic: &s.topic.Name}}
		resp, err := req.RequestWith(ctx, s.client)
		if err != nil {
			return 0, err
		}
		s.leaders = map[int32]int32{}
		for _, topic := range resp.Topics {
			for _, p := range topic.Partitions {
				s.leaders[p.Partition] = p.Leader
			}
		}
	}
	if leader, ok := s.leaders[partition]; ok && leader >= 0 {
		return leader, nil
	}
	return 0, kerr.LeaderNotAvailable
}

// fetch returns the next batches. If the span's start has been deleted, it
// returns none, and the log's new start.
func (s *scanner) fetch(ctx context.Context, span ScanSpan) (*kmsg.FetchResponseTopicPartition, error) {
	leader, err := s.leader(ctx, span.Partition)
	if err != nil {
		return nil, err
	}
	want := kmsg.NewFetchRequestTopicPartition()
	want.Partition, want.FetchOffset, want.PartitionMaxBytes = span.Partition, span.From, scanBytes
	req := kmsg.NewPtrFetchRequest()
	req.MinBytes, req.MaxWaitMillis = 1, 500
	req.Topics = []kmsg.FetchRequestTopic{{Topic: s.topic.Name, TopicID: s.topic.ID, Partitions: []kmsg.FetchRequestTopicPartition{want}}}
	if !span.Uncommitted {
		req.IsolationLevel = 1
	}
	resp, err := req.RequestWith(ctx, s.client.Broker(int(leader)))
	if err != nil {
		return nil, err
	}
	if len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != 1 { // As when a quota is used up.
		return new(kmsg.FetchResponseTopicPartition), kerr.ErrorForCode(resp.ErrorCode)
	}
	fetched := &resp.Topics[0].Partitions[0]
	if fetched.ErrorCode == kerr.OffsetOutOfRange.Code {
		if starts, err := Offsets(ctx, s.client, s.topic.Name, LogStart); err == nil && starts[span.Partition] > span.From {
			return &kmsg.FetchResponseTopicPartition{LogStartOffset: starts[span.Partition]}, nil
		}
	}
	return fetched, kerr.ErrorForCode(fetched.ErrorCode)
}

// decode visits the records that were fetched, and moves the span's start past them.
func (s *scanner) decode(fetched *kmsg.FetchResponseTopicPartition, span *ScanSpan) error {
	s.decoding.Lock()
	defer s.decoding.Unlock()
	if before := span.From; s.Passed != nil {
		defer func() { s.Passed(min(span.From, span.To) - before) }()
	}
	if len(fetched.RecordBatches) == 0 {
		s.skipTo(span, fetched.LogStartOffset)
	}
	aborted := abortedTransactions{}
	for _, t := range fetched.AbortedTransactions {
		aborted[t.ProducerID] = append(aborted[t.ProducerID], t.FirstOffset)
	}
	for _, firsts := range aborted {
		slices.Sort(firsts)
	}
	const lengthEnd = 12 // A batch starts with its offset and its length.
	for rest := fetched.RecordBatches; len(rest) > lengthEnd && span.From < span.To; {
		size := lengthEnd + int(binary.BigEndian.Uint32(rest[8:]))
		if size > len(rest) {
			break // The broker cut it short.
		}
		if err := s.decodeBatch(rest[:size], span, aborted); err != nil {
			return err
		}
		rest = rest[size:]
	}
	return nil
}

func (s *scanner) decodeBatch(raw []byte, span *ScanSpan, aborted abortedTransactions) error {
	var batch kmsg.RecordBatch
	if batch.ReadFrom(raw) == nil && batch.Magic == 2 && !span.Uncommitted && aborted.has(&batch) {
		s.skipTo(span, batch.FirstOffset)
		span.From = max(span.From, batch.FirstOffset+int64(batch.LastOffsetDelta)+1)
		return nil
	}
	defer s.memory.release()
	decoded, next := kgo.ProcessFetchPartition(kgo.ProcessFetchPartitionOpts{
		KeepControlRecords: true, Topic: s.topic.Name, Partition: span.Partition, Pools: []kgo.Pool{&s.memory},
	}, &kmsg.FetchResponseTopicPartition{Partition: span.Partition, RecordBatches: raw}, &s.memory, nil)
	if _, ok := errors.AsType[*kgo.ErrDecompressTooLarge](decoded.Err); ok {
		return fmt.Errorf("the batch at %s decompresses to more than the limit of %d MiB", s.next(*span), MaxBatchBytes>>20)
	}
	if decoded.Err != nil {
		return fmt.Errorf("the batch at %s is unreadable: %w", s.next(*span), decoded.Err)
	}
	for _, r := range decoded.Records {
		if r.Attrs.IsControl() {
			aborted.end(r)
		}
		if r.Offset < span.From {
			continue
		}
		if s.skipTo(span, r.Offset); r.Offset >= span.To {
			return nil
		}
		span.From++
		if err := s.Record(r); err != nil {
			return err
		}
	}
	s.skipTo(span, next)
	return nil
}

// skipTo passes over offsets that no longer have records.
func (s *scanner) skipTo(span *ScanSpan, offset int64) {
	if offset > span.From {
		if span.From = offset; s.Deleted != nil {
			s.Deleted(span.Partition, offset)
		}
	}
}

// abortedTransactions has the first offsets, in order, of each producer's
// aborted transactions whose markers are still to come.
type abortedTransactions map[int64][]int64

func (a abortedTransactions) has(batch *kmsg.RecordBatch) bool {
	const transactional, control = 1 << 4, 1 << 5
	firsts := a[batch.ProducerID]
	return batch.Attributes&(transactional|control) == transactional && len(firsts) > 0 && firsts[0] <= batch.FirstOffset
}

func (a abortedTransactions) end(marker *kgo.Record) {
	isAbort := len(marker.Key) >= 4 && binary.BigEndian.Uint16(marker.Key[2:]) == 0
	if firsts := a[marker.ProducerID]; isAbort && len(firsts) > 0 && firsts[0] <= marker.Offset {
		a[marker.ProducerID] = firsts[1:]
	}
}

// batchMemory is the memory of the one batch that a scan has decoded.
type batchMemory struct {
	records []kgo.Record
	bytes   []byte
}

func (m *batchMemory) GetRecords(n int) []kgo.Record {
	m.records = slices.Grow(m.records[:0], n)[:n]
	return m.records
}

func (*batchMemory) PutRecords([]kgo.Record) {}

func (m *batchMemory) Decompress(src []byte, codec kgo.CompressionCodecType) ([]byte, error) {
	d, err := boundedDecompressor()
	if err == nil {
		m.bytes, err = d.Decompress(src, codec)
	}
	return m.bytes, err
}

func (m *batchMemory) release() {
	clear(m.records) // They would keep old fetches alive.
	if m.bytes != nil {
		batches.PutDecompressBytes(m.bytes)
	}
	m.records, m.bytes = m.records[:0], nil
}
