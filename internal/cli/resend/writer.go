package resend

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	// transactionBytes is roughly the most that one transaction writes.
	transactionBytes = 2 << 20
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
	held   []*kgo.Record
	bytes  int
}

// NewWriter takes over the transactional id, to write to these topics.
func NewWriter(ctx context.Context, cfg keysplit.Config, id string, topics ...kafka.Topic) (*Writer, error) {
	limits := map[string]int32{}
	for _, topic := range topics {
		limits[topic.Name] = int32(topic.Limit())
	}
	codec, ok := map[string]kgo.CompressionCodec{
		"snappy": kgo.SnappyCompression(), "lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(), "gzip": kgo.GzipCompression(),
	}[cfg.Compression]
	if !ok {
		codec = kgo.NoCompression()
	}
	client, err := kafka.Connect(ctx, cfg,
		kgo.TransactionalID(id), kgo.TransactionTimeout(transactionTimeout),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerBatchCompression(codec),
		kgo.ProducerBatchMaxBytesFn(func(topic string) int32 { return max(limits[topic], 512) }), // The client's least.
	)
	if err != nil {
		return nil, err
	}
	w := &Writer{client: client, id: id}
	ctx, cancel := context.WithTimeout(ctx, transactionTimeout)
	defer cancel()
	for {
		w.ProducerID, _, err = client.ProducerID(ctx)
		if !errors.Is(err, kerr.ConcurrentTransactions) || !kafka.Pause(ctx, 100*time.Millisecond) {
			break
		}
	}
	if err != nil {
		client.Close()
		return nil, fmt.Errorf("starting a transactional producer: %w", w.explain(err))
	}
	return w, nil
}

// Close drops what is not committed.
func (w *Writer) Close() { w.client.Close() }

// Add holds copies of the records for the next commit.
func (w *Writer) Add(records ...*kgo.Record) {
	for _, r := range records {
		w.held, w.bytes = append(w.held, kafka.Clone(r)), w.bytes+kafka.Size(r)
	}
}

// Full reports whether it is time to commit.
func (w *Writer) Full() bool { return w.bytes >= transactionBytes }

// Commit writes what is held in one transaction. After an error the Writer
// must not be used again: its client might take the id back from a later run.
func (w *Writer) Commit(ctx context.Context) error {
	if len(w.held) == 0 {
		return nil
	}
	// A transaction that was cut short would hold up consumers until its timeout.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), transactionTimeout)
	defer cancel()
	if err := w.client.BeginTransaction(); err != nil {
		return w.explain(err)
	}
	if err := w.client.ProduceSync(ctx, w.held...).FirstErr(); err != nil {
		_ = w.client.EndTransaction(ctx, kgo.TryAbort) // Otherwise the timeout or the next run aborts it.
		return w.explain(err)
	}
	w.held, w.bytes = nil, 0
	return w.explain(w.client.EndTransaction(ctx, kgo.TryCommit))
}

func (w *Writer) explain(err error) error {
	switch {
	case kafka.Is(err, kerr.ProducerFenced, kerr.InvalidProducerEpoch):
		return fmt.Errorf("another run has taken over transactional id %q, and does the rest: %w", w.id, err)
	case errors.Is(err, kerr.TransactionalIDAuthorizationFailed):
		return fmt.Errorf("not allowed to use transactional id %q: grant Write on that TransactionalId", w.id)
	case errors.Is(err, kerr.TopicAuthorizationFailed) && len(w.held) > 0:
		return fmt.Errorf("not allowed to write topic %q: grant Write on that Topic", w.held[0].Topic)
	}
	return err
}
