package resend

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/produce"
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
	client     *kgo.Client
	id         string
	transactor *produce.Transactor
	writer     *produce.Writer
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
	compressor, err := produce.Compressor(cfg.Compression)
	if err != nil {
		return nil, err
	}
	client, err := kafka.Connect(ctx, cfg)
	if err != nil {
		return nil, err
	}
	// The rules of Kafka 3's transactions work on every cluster.
	w := &Writer{client: client, id: id, transactor: produce.NewTransactor(client, id, kafka.TransactionsV1, transactionTimeout)}
	w.writer = produce.New(produce.Config{Client: client, Topics: topics, Compressor: compressor, Transactor: w.transactor})
	ctx, cancel := context.WithTimeout(ctx, transactionTimeout)
	defer cancel()
	if err := w.transactor.Fence(ctx); err != nil {
		client.Close()
		return nil, w.explain(err)
	}
	return w, nil
}

// Close drops what is not committed.
func (w *Writer) Close() { w.client.Close() }

// Commit writes a batch in one transaction, and empties it. After an error the
// Writer must not be used again.
func (w *Writer) Commit(ctx context.Context, b *Batch) error {
	if len(b.records) == 0 {
		return nil
	}
	return w.transact(ctx, b, func(context.Context) error { return nil })
}

// CommitWithOffsets is Commit with a group's offsets on a topic in the same transaction.
func (w *Writer) CommitWithOffsets(ctx context.Context, b *Batch, group, topic string, offsets map[int32]int64) error {
	req := kmsg.NewPtrTxnOffsetCommitRequest()
	req.Group, req.Topics = group, []kmsg.TxnOffsetCommitRequestTopic{{Topic: topic}}
	for partition, offset := range offsets {
		req.Topics[0].Partitions = append(req.Topics[0].Partitions, kmsg.TxnOffsetCommitRequestTopicPartition{Partition: partition, Offset: offset, LeaderEpoch: -1})
	}
	return w.transact(ctx, b, func(ctx context.Context) error {
		err := w.transactor.AddOffsets(ctx, kafka.GroupCoordinator(w.client, group), req)
		if errors.Is(err, kerr.GroupAuthorizationFailed) {
			return fmt.Errorf("not allowed to commit the offsets of group %q: grant Read on that Group", group)
		}
		return err
	})
}

// ErrRefused means that a topic would not take some record of a batch.
var ErrRefused = errors.New("refused a record")

func (w *Writer) transact(ctx context.Context, b *Batch, addOffsets func(context.Context) error) error {
	// A transaction that was cut short would hold up consumers until its timeout.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), transactionTimeout)
	defer cancel()
	w.writer.Begin(ctx)
	for _, r := range b.records {
		w.writer.Write(r, produce.NoOrigin)
	}
	err := w.writer.Flush()
	if refused := w.writer.TakeRefused(); err == nil && len(refused) > 0 {
		err = fmt.Errorf("topic %q %w: %w", refused[0].Record.Topic, ErrRefused, refused[0].Err)
	}
	if err == nil {
		err = addOffsets(ctx)
	}
	if err != nil {
		w.writer.Abort(ctx)
		return w.explain(err)
	}
	*b = Batch{}
	retried, err := w.transactor.Commit(ctx, func(error) {})
	if retried { // Only a new epoch would make the next transaction safe, and that could take the id back from a later run.
		w.writer.Fail(errors.New("a commit had to be asked for twice, so this run cannot go on: it is safe to run again"))
	}
	return w.explain(err)
}

func (w *Writer) explain(err error) error {
	failed, onTopic := errors.AsType[*produce.TopicError](err)
	switch {
	case onTopic && errors.Is(err, kerr.TopicAuthorizationFailed):
		return fmt.Errorf("not allowed to write topic %q: grant Write on that Topic", failed.Topic)
	case kafka.Is(err, kerr.ProducerFenced, kerr.InvalidProducerEpoch, kerr.InvalidTxnState):
		return fmt.Errorf("another run has taken over transactional id %q, or the transaction timed out (%w): it is safe to run again", w.id, err)
	case errors.Is(err, kerr.TransactionalIDAuthorizationFailed):
		return fmt.Errorf("not allowed to use transactional id %q: grant Write on that TransactionalId", w.id)
	}
	return err
}
