package produce

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	noLeader = -1
	// The last version of a request whose rules this package knows, and the last that names its topics.
	lastProduce, lastProduceByName = 13, 12
	// replicationTimeout is how long a leader may wait for its followers before it
	// answers. The client waits 10 s for that answer.
	replicationTimeout = 8 * time.Second
	// unknownTries is how often a topic may be unknown before it counts as deleted.
	unknownTries = 12
)

var errUnanswered = errors.New("the broker's answer leaves out a partition")

// deliver returns once every batch of a round is acknowledged. It tries again
// for as long as that may help.
func (w *Writer) deliver(ctx context.Context, round []*batch) error {
	var cause error
	for tries, unknown := 1, 0; ; tries++ {
		err := w.attempt(ctx, round)
		if round = slices.DeleteFunc(round, (*batch).acknowledged); len(round) == 0 {
			return nil
		}
		if kafka.Is(err, kerr.UnknownTopicOrPartition, kerr.UnknownTopicID) {
			unknown++
		}
		if final(err) || unknown > unknownTries {
			return err
		}
		if cause == nil || ctx.Err() == nil {
			cause = err
		}
		if !kafka.Pause(ctx, min(time.Duration(tries*tries)*5*time.Millisecond, 500*time.Millisecond)) {
			return fmt.Errorf("the brokers did not take the output in time: %w", cause)
		}
	}
}

// final reports whether err is a refusal that a second try would meet again.
// The rest, such as a lost connection or a moved leader, may pass.
func final(err error) bool {
	refusal, ok := errors.AsType[*kerr.Error](err)
	return ok && (errors.Is(err, kerr.CorruptMessage) || !refusal.Retriable && !errors.Is(err, kerr.ConcurrentTransactions))
}

// graver returns the error that matters more.
func graver(a, b error) error {
	if a == nil || !final(a) && final(b) {
		return b
	}
	return a
}

// attempt sends each batch to its leader once, and returns the gravest error.
func (w *Writer) attempt(ctx context.Context, round []*batch) error {
	if err := w.join(ctx, round); err != nil {
		return err
	}
	if err := w.findLeaders(ctx, round); err != nil {
		return err
	}
	byLeader := map[int32][]*batch{}
	for _, b := range round {
		byLeader[b.partition.leader] = append(byLeader[b.partition.leader], b)
	}
	failures := make(chan error, len(byLeader))
	for leader, batches := range byLeader {
		go func() { failures <- w.request(ctx, leader, batches) }()
	}
	var gravest error
	for range byLeader {
		gravest = graver(gravest, <-failures)
	}
	return gravest
}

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
		if refusal != nil && !errors.Is(refusal, kerr.DuplicateSequenceNumber) { // That one was taken before.
			p.leader, gravest = noLeader, graver(gravest, &TopicError{p.topic.Name, refusal})
			continue
		}
		if w.cfg.Hook != nil {
			w.cfg.Hook.OnProduceBatchWritten(w.brokers[leader], p.topic.Name, p.number, b.metrics)
		}
		buffers.Put(b.data)
		b.data = nil
	}
	return gravest
}

func (b *batch) acknowledged() bool { return b.data == nil }

// capped is a request that the client sends in no later version than this.
type capped struct {
	kmsg.Request
	version int16
}

func (c capped) MaxVersion() int16 { return c.version }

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
	return capped{req, version}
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

// findLeaders asks the cluster for the leaders of a round's partitions, unless they are known.
func (w *Writer) findLeaders(ctx context.Context, round []*batch) error {
	for _, b := range round {
		if p := b.partition; p.leader == noLeader {
			if err := w.lookUp(ctx, p.topic); err != nil {
				return &TopicError{p.topic.Name, err}
			}
			if p.leader == noLeader {
				return &TopicError{p.topic.Name, kerr.LeaderNotAvailable}
			}
		}
	}
	return nil
}

func (w *Writer) lookUp(ctx context.Context, t *topic) error {
	req := kmsg.NewPtrMetadataRequest()
	req.Topics = []kmsg.MetadataRequestTopic{{Topic: &t.Name}}
	resp, err := req.RequestWith(ctx, w.cfg.Client)
	if err != nil {
		return err
	}
	for _, broker := range resp.Brokers {
		w.brokers[broker.NodeID] = kgo.BrokerMetadata{NodeID: broker.NodeID, Host: broker.Host, Port: broker.Port, Rack: broker.Rack}
	}
	for _, described := range resp.Topics {
		if err := kerr.ErrorForCode(described.ErrorCode); err != nil {
			return err
		}
		if described.TopicID != t.ID && t.ID != [16]byte{} && described.TopicID != [16]byte{} {
			return kerr.UnknownTopicID // It was deleted and created again.
		}
		for _, p := range described.Partitions {
			if known := w.partition(t.Name, p.Partition); known != nil {
				known.leader = max(p.Leader, noLeader)
			}
		}
	}
	return nil
}
