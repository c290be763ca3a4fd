package produce

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
)

// join adds a round's partitions to the transaction, where brokers do not do so themselves.
func (w *Writer) join(ctx context.Context, round []*batch) error {
	if w.cfg.Transactions != kafka.TransactionsV1 {
		return nil
	}
	req := kmsg.NewPtrAddPartitionsToTxnRequest()
	req.TransactionalID, req.ProducerID, req.ProducerEpoch = *w.txnID, w.producer.ID, w.producer.Epoch
	for _, t := range w.topics {
		topic := kmsg.AddPartitionsToTxnRequestTopic{Topic: t.Name}
		for _, b := range round {
			if p := b.partition; p.topic == t && !w.joined[p] {
				topic.Partitions = append(topic.Partitions, p.number)
			}
		}
		if len(topic.Partitions) > 0 {
			req.Topics = append(req.Topics, topic)
		}
	}
	if len(req.Topics) == 0 {
		return nil
	}
	resp, err := req.RequestWith(ctx, w.cfg.Client)
	if err != nil {
		return fmt.Errorf("adding partitions to the transaction: %w", err)
	}
	for _, t := range resp.Topics {
		for _, p := range t.Partitions {
			switch refusal := kerr.ErrorForCode(p.ErrorCode); {
			case refusal == nil:
				w.joined[w.partition(t.Topic, p.Partition)] = true
			case !errors.Is(refusal, kerr.OperationNotAttempted): // That only says that another was refused.
				err = graver(err, &TopicError{t.Topic, refusal})
			}
		}
	}
	for _, b := range round {
		if !w.joined[b.partition] { // No marker would ever end a transaction there.
			return graver(err, errUnanswered)
		}
	}
	return nil
}

// Abort drops what is not yet sent, and asks for the transaction to be aborted.
// The client cannot, as it knows of none until offsets are committed. The context
// of Begin should have ended, and the Writer is of no further use.
func (w *Writer) Abort(ctx context.Context) {
	w.Fail(errors.New("the writer was aborted"))
	if wait(w.underWay[1]); w.txnID == nil || w.producer == nobody {
		return
	}
	// Asking for the next epoch aborts under either version of the protocol, even
	// with a commit's outcome unknown. A successor has another epoch, and is safe.
	req := kmsg.NewPtrInitProducerIDRequest()
	req.TransactionalID, req.ProducerID, req.ProducerEpoch = w.txnID, w.producer.ID, w.producer.Epoch
	timeout, _ := w.cfg.Client.OptValue(kgo.TransactionTimeout).(time.Duration)
	req.TransactionTimeoutMillis = int32(timeout.Milliseconds())
	_, _ = req.RequestWith(ctx, w.cfg.Client) // Failing that, a successor or the timeout aborts it.
}
