package produce

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
)

// Later versions of these requests ask for the rules of [kafka.TransactionsV2].
const lastProduceV1, lastEndTxnV1 = 11, 4

// join adds these batches' partitions to the transaction, where brokers do not do so themselves.
func (w *Writer) join(ctx context.Context, batches []*batch) error {
	if w.cfg.Transactions != kafka.TransactionsV1 {
		return nil
	}
	req := kmsg.NewPtrAddPartitionsToTxnRequest()
	req.TransactionalID, req.ProducerID, req.ProducerEpoch = *w.txnID, w.producer.ID, w.producer.Epoch
	for _, t := range w.topics {
		topic := kmsg.AddPartitionsToTxnRequestTopic{Topic: t.Name}
		for _, b := range batches {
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
	for _, b := range batches {
		if !w.joined[b.partition] { // No marker would ever end a transaction there.
			return graver(err, errUnanswered)
		}
	}
	return nil
}

// Abort drops what is not yet sent, and tries once to abort the transaction. The
// client cannot, as it knows of none until offsets are committed. Failing that,
// the next producer with the id aborts it, or else its timeout does.
//
// The context of Begin should have ended, and the Writer is of no further use.
func (w *Writer) Abort(ctx context.Context) {
	w.Fail(errors.New("the writer was aborted"))
	if wait(w.underWay[1]); w.txnID == nil || w.producer == nobody {
		return
	}
	req := endTxnRequest{kmsg.NewPtrEndTxnRequest(), w.cfg.Transactions}
	if w.unsure && req.protocol == kafka.TransactionsV1 {
		// This abort would keep the epoch, so a batch still on its way could follow
		// it and be committed with a later transaction.
		return
	}
	req.TransactionalID, req.ProducerID, req.ProducerEpoch = *w.txnID, w.producer.ID, w.producer.Epoch
	if coordinator := kadm.NewClient(w.cfg.Client).FindTxnCoordinators(ctx, *w.txnID)[*w.txnID]; coordinator.Err == nil {
		_, _ = w.cfg.Client.Broker(int(coordinator.NodeID)).Request(ctx, req)
	}
}

// endTxnRequest is sent in a version that suits the protocol.
type endTxnRequest struct {
	*kmsg.EndTxnRequest
	protocol kafka.Transactions
}

func (r endTxnRequest) MaxVersion() int16 {
	if r.protocol == kafka.TransactionsV1 {
		return lastEndTxnV1
	}
	return r.EndTxnRequest.MaxVersion()
}
