package kafkatest

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Isolation levels, as the protocol numbers them.
const (
	readUncommitted int8 = 0
	readCommitted   int8 = 1
)

// Record returns a record with a key and a value, neither of them null.
func Record(key, value string) *kgo.Record {
	return &kgo.Record{Key: []byte(key), Value: []byte(value)}
}

// Produce writes records where Java's default partitioner would, and waits for
// them. Records with a null key take the partitions in turn. It sets each
// record's topic, partition and offset.
func (c *Cluster) Produce(topic string, records ...*kgo.Record) {
	c.t.Helper()
	n := c.Partitions(topic)
	if n == 0 {
		c.t.Fatalf("producing to %s: no such topic", topic)
	}
	java := kgo.StickyKeyPartitioner(nil).ForTopic(topic)
	for i, r := range records {
		r.Partition = int32(i % n)
		if r.Key != nil {
			r.Partition = int32(java.Partition(r, n))
		}
	}
	c.produce(topic, records)
}

// ProduceTo is [Cluster.Produce] to one partition.
func (c *Cluster) ProduceTo(topic string, partition int, records ...*kgo.Record) {
	c.t.Helper()
	for _, r := range records {
		r.Partition = int32(partition)
	}
	c.produce(topic, records)
}

func (c *Cluster) produce(topic string, records []*kgo.Record) {
	c.t.Helper()
	var highest int32
	for _, r := range records {
		r.Topic, r.Context = topic, nil
		highest = max(highest, r.Partition)
	}
	// The client refuses a partition that it has not heard of yet.
	if c.producerKnows(topic, 0) {
		Eventually(c.t, "the producer to learn of new partitions", func() error {
			if !c.producerKnows(topic, highest) {
				c.Client.ForceMetadataRefresh()
				return fmt.Errorf("no partition %d in %s", highest, topic)
			}
			return nil
		})
	}
	c.must(c.Client.ProduceSync(c.context(), records...).FirstErr(), "producing to "+topic)
}

func (c *Cluster) producerKnows(topic string, partition int32) bool {
	leader, _, _ := c.Client.PartitionLeader(topic, partition)
	return leader >= 0
}

// ReadAll returns the committed records of a topic, ordered by partition and
// offset, up to its end at the time of the call. It waits for transactions
// that are open there to finish. A topic that does not exist has no records.
func (c *Cluster) ReadAll(topic string) []*kgo.Record {
	c.t.Helper()
	return c.read(topic, readUncommitted)
}

// ReadStable is [Cluster.ReadAll] without the waiting: it stops at each
// partition's first open transaction.
func (c *Cluster) ReadStable(topic string) []*kgo.Record {
	c.t.Helper()
	return c.read(topic, readCommitted)
}

// Latest returns what compaction would leave of a topic: the last committed
// value of each key, without the keys whose last value is null.
func (c *Cluster) Latest(topic string) map[string]string {
	c.t.Helper()
	latest := make(map[string]string)
	for _, r := range c.ReadAll(topic) {
		if r.Value == nil {
			delete(latest, string(r.Key))
		} else {
			latest[string(r.Key)] = string(r.Value)
		}
	}
	return latest
}

// read sends its own fetch requests, because a consumer does not tell how far
// it has come through markers and aborted batches.
func (c *Cluster) read(topic string, endIsolation int8) []*kgo.Record {
	c.t.Helper()
	if c.Partitions(topic) == 0 {
		return nil
	}
	var ends []int64
	Eventually(c.t, "the end of "+topic, func() (err error) {
		ends, err = c.ends(topic, endIsolation)
		return err
	})
	var all []*kgo.Record
	for partition, end := range ends {
		var offset int64
		Eventually(c.t, fmt.Sprintf("partition %d of %s to be read", partition, topic), func() error {
			for offset < end {
				records, next, err := c.fetch(topic, int32(partition), offset)
				if err != nil {
					return err
				}
				if next <= offset {
					return fmt.Errorf("stuck at offset %d of %d: is a transaction open?", offset, end)
				}
				for _, r := range records {
					if r.Offset < end {
						all = append(all, r)
					}
				}
				offset = next
			}
			return nil
		})
	}
	return all
}

// fetch returns some committed records from offset on, and the offset after.
func (c *Cluster) fetch(topic string, partition int32, offset int64) ([]*kgo.Record, int64, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	meta, err := c.metadata(ctx, topic)
	if err != nil {
		return nil, 0, err
	}
	leader := -1
	for _, p := range meta.Partitions {
		if p.Partition == partition {
			leader = int(p.Leader)
		}
	}
	want := kmsg.NewFetchRequestTopicPartition()
	want.Partition, want.FetchOffset, want.PartitionMaxBytes = partition, offset, 8<<20
	req := kmsg.NewPtrFetchRequest()
	req.IsolationLevel = readCommitted
	req.Topics = []kmsg.FetchRequestTopic{{
		Topic: topic, TopicID: meta.TopicID, Partitions: []kmsg.FetchRequestTopicPartition{want},
	}}
	resp, err := req.RequestWith(ctx, c.Client.Broker(leader))
	if err != nil {
		return nil, 0, err
	}
	if len(resp.Topics) != 1 || len(resp.Topics[0].Partitions) != 1 {
		return nil, 0, errors.Join(errors.New("empty fetch response"), kerr.ErrorForCode(resp.ErrorCode))
	}
	got := &resp.Topics[0].Partitions[0]
	if got.ErrorCode == kerr.OffsetOutOfRange.Code {
		starts, err := c.offsets(topic, earliest, readUncommitted)
		if err != nil {
			return nil, 0, err
		}
		return nil, starts[partition], nil
	}
	fetched, next := kgo.ProcessFetchPartition(kgo.ProcessFetchPartitionOpts{
		Topic: topic, Partition: partition, Offset: offset, IsolationLevel: kgo.ReadCommitted(),
	}, got, kgo.DefaultDecompressor(), nil)
	return fetched.Records, next, fetched.Err
}
