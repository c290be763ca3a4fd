package produce

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	// The last version of a request whose rules this package knows, and the last that names its topics.
	lastProduce, lastProduceByName = 13, 12
	// replicationTimeout is how long a leader may wait for its followers before it answers.
	replicationTimeout = 10 * time.Second
	// A request takes less than this beyond its batches.
	requestFraming, partitionFraming = 4 << 10, 16
)

var errUnanswered = errors.New("the broker's answer leaves out a partition")

// request sends one broker its batches. Those that it does not take forget their leader.
func (w *Writer) request(ctx context.Context, leader int32, batches []*batch) (gravest error) {
	resp, err := w.cfg.Client.Broker(int(leader)).Request(ctx, w.newRequest(batches))
	answers := map[*partition]*kmsg.ProduceResponseTopicPartition{}
	if produced, ok := resp.(*kmsg.ProduceResponse); ok && err == nil {
		for _, t := range produced.Topics {
			for i, answer := range t.Partitions {
				answers[w.partition(w.name(t.Topic, t.TopicID), answer.Partition)] = &t.Partitions[i]
			}
		}
		err = errUnanswered
	}
	for _, b := range batches {
		p, refusal := b.partition, err
		if answer := answers[p]; answer != nil {
			if refusal = kerr.ErrorForCode(answer.ErrorCode); refusal == nil && answer.BaseOffset >= 0 {
				p.end = answer.BaseOffset + int64(b.records)
			}
		}
		if errors.Is(refusal, kerr.MessageTooLarge) {
			refusal = fmt.Errorf("%w (uncompressed_bytes=%d, compressed_bytes=%d)", refusal, b.metrics.UncompressedBytes, b.metrics.CompressedBytes)
		}
		if refusal != nil && !errors.Is(refusal, kerr.DuplicateSequenceNumber) { // That one was taken before.
			p.leader, gravest = noLeader, graver(gravest, &TopicError{p.topic.Name, refusal})
			continue
		}
		for _, hook := range w.hooks.written {
			hook.OnProduceBatchWritten(w.brokers[leader], p.topic.Name, p.number, b.metrics)
		}
		buffers.Put(b.data)
		b.data = nil
	}
	return gravest
}

// produceRequest is sent in no later version than its own.
type produceRequest struct {
	*kmsg.ProduceRequest
	version int16
}

func (r produceRequest) MaxVersion() int16 { return r.version }

func (w *Writer) newRequest(batches []*batch) kmsg.Request {
	req := kmsg.NewPtrProduceRequest()
	req.TransactionID, req.Acks, req.TimeoutMillis = w.txnID, -1, int32(replicationTimeout.Milliseconds())
	version := int16(lastProduce)
	if w.cfg.Transactions == kafka.TransactionsV1 {
		version = lastProduceV1
	}
	for _, t := range w.topics {
		topic := kmsg.ProduceRequestTopic{Topic: t.Name, TopicID: t.ID}
		for _, b := range batches {
			if b.partition.topic == t {
				topic.Partitions = append(topic.Partitions, kmsg.ProduceRequestTopicPartition{Partition: b.partition.number, Records: b.data})
			}
		}
		if len(topic.Partitions) > 0 {
			req.Topics = append(req.Topics, topic)
		}
		if t.ID == [16]byte{} {
			version = min(version, lastProduceByName)
		}
	}
	return produceRequest{req, version}
}

// name returns the name of a topic, which later versions of a response leave out.
func (w *Writer) name(name string, id [16]byte) string {
	for _, t := range w.topics {
		if name == "" && t.ID == id {
			return t.Name
		}
	}
	return name
}
