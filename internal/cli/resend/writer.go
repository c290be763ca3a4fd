package resend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	// TransactionBytes is roughly the most that one transaction should write.
	TransactionBytes = 2 << 20
	// transactionTimeout outlasts a broker's failover. It is also how long a
	// killed command holds up consumers, unless it is run again.
	transactionTimeout = time.Minute
)

// Writer writes records in transactions, under a transactional id that every
// run of a command shares. That id is the command's lock: once [NewWriter]
// returns, all that earlier runs wrote is committed or aborted, and they can
// write no more. So look at what is left to do only after that.
type Writer struct {
	// ProducerID is on the records of this run, and of earlier ones.
	ProducerID int64

	client *kgo.Client
	id     string
	epoch  int16
	limits map[string]int // of a batch, by topic
}

// Batch is the records of one transaction.
type Batch struct {
	records []*kgo.Record
	bytes   int
}

// Add holds copies of the records.
func (b *Batch) Add(records ...*kgo.Record) {
	for _, r := range records {
		b.records, b.bytes = append(b.records, kafka.Clone(r)), b.bytes+kafka.Size(r)
	}
}

// Full reports whether it is time to commit.
func (b *Batch) Full() bool { return b.bytes >= TransactionBytes }

// NewWriter takes over the transactional id, to write to these topics.
func NewWriter(ctx context.Context, cfg keysplit.Config, id string, topics ...kafka.Topic) (*Writer, error) {
	// The rules of Kafka 3's transactions work on every cluster, and so spare
	// [Writer.CommitWithOffsets] a second set of requests.
	versions := kversion.Stable()
	for key, version := range map[kmsg.Key]int16{kmsg.Produce: 11, kmsg.TxnOffsetCommit: 4, kmsg.EndTxn: 4} {
		versions.SetMaxKeyVersion(key.Int16(), version)
	}
	limits, lowest := map[string]int{}, kafka.MaxBatchBytes
	for _, topic := range topics {
		limits[topic.Name], lowest = topic.Limit(), min(lowest, topic.Limit())
	}
	compressor, err := newCompressor(cfg.Compression, lowest)
	if err != nil {
		return nil, err
	}
	client, err := kafka.Connect(ctx, cfg,
		kgo.TransactionalID(id), kgo.TransactionTimeout(transactionTimeout), kgo.MaxVersions(versions),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.WithCompressor(compressor),
		kgo.ProducerBatchMaxBytes(kafka.MaxBatchBytes), // It counts bytes before compression, so produce keeps to the limits.
	)
	if err != nil {
		return nil, err
	}
	w := &Writer{client: client, id: id, limits: limits}
	ctx, cancel := context.WithTimeout(ctx, transactionTimeout)
	defer cancel()
	if err := persist(ctx, func() (err error) {
		w.ProducerID, w.epoch, err = client.ProducerID(ctx)
		return err
	}); err != nil {
		client.Close()
		return nil, fmt.Errorf("starting a transactional producer: %w", w.explain(err))
	}
	return w, nil
}

// Close drops what is not committed.
func (w *Writer) Close() { w.client.Close() }

// Commit writes a batch in one transaction, and empties it. After an error the
// Writer must not be used again: its client might take the id back from a later run.
func (w *Writer) Commit(ctx context.Context, b *Batch) error {
	if len(b.records) == 0 {
		return nil
	}
	return w.transact(ctx, b, func(ctx context.Context) error { return w.client.EndTransaction(ctx, kgo.TryCommit) })
}

// CommitWithOffsets is Commit with a group's offsets on a topic in the same
// transaction. It must be the Writer's last use. The next transaction then has a
// new epoch, so that no late request of this one can end it halfway (KAFKA-17754).
func (w *Writer) CommitWithOffsets(ctx context.Context, b *Batch, group, topic string, offsets map[int32]int64) error {
	// The client commits offsets only for a group that it has joined.
	add, commit, end := kmsg.NewPtrAddOffsetsToTxnRequest(), kmsg.NewPtrTxnOffsetCommitRequest(), kmsg.NewPtrEndTxnRequest()
	add.TransactionalID, add.ProducerID, add.ProducerEpoch, add.Group = w.id, w.ProducerID, w.epoch, group
	commit.TransactionalID, commit.ProducerID, commit.ProducerEpoch, commit.Group = w.id, w.ProducerID, w.epoch, group
	end.TransactionalID, end.ProducerID, end.ProducerEpoch, end.Commit = w.id, w.ProducerID, w.epoch, true
	commit.Topics = []kmsg.TxnOffsetCommitRequestTopic{{Topic: topic}}
	for partition, offset := range offsets {
		p := kmsg.NewTxnOffsetCommitRequestTopicPartition()
		p.Partition, p.Offset = partition, offset
		commit.Topics[0].Partitions = append(commit.Topics[0].Partitions, p)
	}
	return w.transact(ctx, b, func(ctx context.Context) error {
		for _, req := range []kmsg.Request{add, commit, end} {
			err := persist(ctx, func() error { return refusalIn(w.client.Request(ctx, req)) })
			if err != nil && req != end {
				w.abort(ctx)
			}
			if errors.Is(err, kerr.GroupAuthorizationFailed) {
				return fmt.Errorf("not allowed to commit the offsets of group %q: grant Read on that Group", group)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (w *Writer) transact(ctx context.Context, b *Batch, commit func(context.Context) error) error {
	// A transaction that was cut short would hold up consumers until its timeout.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), transactionTimeout)
	defer cancel()
	if err := w.client.BeginTransaction(); err != nil {
		return w.explain(err)
	}
	if err := w.produce(ctx, b.records); err != nil {
		w.abort(ctx)
		return err
	}
	*b = Batch{}
	return w.explain(commit(ctx))
}

// ErrRefused means that a topic would not take some record of a batch.
var ErrRefused = errors.New("refused a record")

// produce writes at most one batch's worth to each partition at a time.
func (w *Writer) produce(ctx context.Context, records []*kgo.Record) error {
	for len(records) > 0 {
		n, sizes := 0, map[Place]int{}
		for ; n < len(records); n++ {
			r := records[n]
			partition := Place{Topic: r.Topic, Partition: r.Partition}
			if sizes[partition] > 0 && sizes[partition]+kafka.Size(r) > w.limits[r.Topic] {
				break
			}
			sizes[partition] += kafka.Size(r)
		}
		for _, result := range w.client.ProduceSync(ctx, records[:n]...) {
			switch topic, err := result.Record.Topic, result.Err; {
			case errors.Is(err, kerr.TopicAuthorizationFailed):
				return fmt.Errorf("not allowed to write topic %q: grant Write on that Topic", topic)
			case kafka.Is(err, kerr.MessageTooLarge, kerr.RecordListTooLarge, kerr.InvalidTimestamp, kerr.InvalidRecord, kerr.CorruptMessage, kerr.PolicyViolation):
				return fmt.Errorf("topic %q %w: %w", topic, ErrRefused, err)
			case err != nil:
				return fmt.Errorf("writing topic %q: %w", topic, w.explain(err))
			}
		}
		records = records[n:]
	}
	return nil
}

// abort tries once, under our own epoch: the client's way may take a new one,
// which would fence a later run. Failing that, the timeout or the next run aborts.
func (w *Writer) abort(ctx context.Context) {
	end := kmsg.NewPtrEndTxnRequest()
	end.TransactionalID, end.ProducerID, end.ProducerEpoch = w.id, w.ProducerID, w.epoch
	_, _ = end.RequestWith(ctx, w.client)
}

// refusalIn returns the error of a request, or the first in its response.
func refusalIn(resp kmsg.Response, err error) error {
	if err != nil {
		return err
	}
	var code int16
	switch resp := resp.(type) {
	case *kmsg.AddOffsetsToTxnResponse:
		code = resp.ErrorCode
	case *kmsg.EndTxnResponse:
		code = resp.ErrorCode
	case *kmsg.TxnOffsetCommitResponse:
		for _, topic := range resp.Topics {
			for _, p := range topic.Partitions {
				code = cmp.Or(code, p.ErrorCode)
			}
		}
	}
	return kerr.ErrorForCode(code)
}

// persist repeats a request while the coordinator is busy or moving.
func persist(ctx context.Context, request func() error) error {
	for {
		err := request()
		if !kerr.IsRetriable(err) && !errors.Is(err, kerr.ConcurrentTransactions) || !kafka.Pause(ctx, 50*time.Millisecond) {
			return err
		}
	}
}

func (w *Writer) explain(err error) error {
	switch {
	case kafka.Is(err, kerr.ProducerFenced, kerr.InvalidProducerEpoch, kerr.InvalidTxnState):
		return fmt.Errorf("another run has taken over transactional id %q, or the transaction timed out (%w): nothing is doubled, and it is safe to run again", w.id, err)
	case errors.Is(err, kerr.TransactionalIDAuthorizationFailed):
		return fmt.Errorf("not allowed to use transactional id %q: grant Write on that TransactionalId", w.id)
	}
	return err
}
