package kafkatest

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// The timestamps by which ListOffsets names the two ends of a log.
const (
	latest   int64 = -1
	earliest int64 = -2
)

// Lag returns a group's total lag as monitoring tools see it. A group with no
// members and no commits has none; see [Cluster.WaitForCommits].
func (c *Cluster) Lag(group string) int64 {
	c.t.Helper()
	var total int64
	Eventually(c.t, "the lag of group "+group, func() error {
		lags, err := c.Admin.Lag(c.context(), group)
		lag := lags[group]
		if err = errors.Join(err, lag.Error()); errors.Is(err, kerr.GroupIDNotFound) {
			return nil
		}
		for _, partition := range lag.Lag.Sorted() {
			err = errors.Join(err, partition.Err)
		}
		total = lag.Lag.Total()
		return err
	})
	return total
}

// WaitForCommits waits until a group has committed the end of every partition
// of a topic.
func (c *Cluster) WaitForCommits(group, topic string) {
	c.t.Helper()
	Eventually(c.t, "group "+group+" to commit all of "+topic, func() error {
		ends, err := c.ends(topic, readUncommitted)
		if err != nil {
			return err
		}
		commits, err := c.Admin.FetchOffsets(c.context(), group)
		if err != nil {
			return err
		}
		for partition, end := range ends {
			if commit, _ := commits.Lookup(topic, int32(partition)); max(commit.At, 0) < end {
				return fmt.Errorf("partition %d is at offset %d of %d", partition, commit.At, end)
			}
		}
		return nil
	})
}

// WaitForMembers waits until a group is stable with exactly n members, and has
// handed out every partition of the topics that they consume.
func (c *Cluster) WaitForMembers(group string, n int) {
	c.t.Helper()
	Eventually(c.t, fmt.Sprintf("group %s to have %d members", group, n), func() error {
		groups, err := c.Admin.DescribeGroups(c.context(), group)
		described := groups[group]
		if err = errors.Join(err, described.Err); err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
			return err
		}
		if len(described.Members) != n || n > 0 && described.State != "Stable" {
			return fmt.Errorf("%d members, state %q", len(described.Members), described.State)
		}
		return c.fullyAssigned(described)
	})
}

// fullyAssigned tells the end of a cooperative rebalance from the stable moment
// between its two rounds, when the partitions that move belong to nobody.
func (c *Cluster) fullyAssigned(group kadm.DescribedGroup) error {
	for topic, assigned := range group.AssignedPartitions() {
		if n := c.Partitions(topic); len(assigned) != n {
			return fmt.Errorf("%d of the %d partitions of %s are assigned", len(assigned), n, topic)
		}
	}
	return nil
}

// metadata asks a broker, where kadm may answer from the client's cache.
func (c *Cluster) metadata(ctx context.Context, topic string) (kmsg.MetadataResponseTopic, error) {
	req := kmsg.NewPtrMetadataRequest()
	req.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
	resp, err := req.RequestWith(ctx, c.Client)
	if err != nil {
		return kmsg.MetadataResponseTopic{}, err
	}
	if len(resp.Topics) != 1 {
		return kmsg.MetadataResponseTopic{}, fmt.Errorf("no metadata for %s", topic)
	}
	return resp.Topics[0], kerr.ErrorForCode(resp.Topics[0].ErrorCode)
}

// ends returns each partition's high watermark, or with readCommitted its last
// stable offset.
func (c *Cluster) ends(topic string, isolation int8) ([]int64, error) {
	return c.offsets(topic, latest, isolation)
}

func (c *Cluster) offsets(topic string, timestamp int64, isolation int8) ([]int64, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	meta, err := c.metadata(ctx, topic)
	if err != nil {
		return nil, err
	}
	want := kmsg.NewListOffsetsRequestTopic()
	want.Topic = topic
	for _, p := range meta.Partitions {
		partition := kmsg.NewListOffsetsRequestTopicPartition()
		partition.Partition, partition.Timestamp = p.Partition, timestamp
		want.Partitions = append(want.Partitions, partition)
	}
	req := kmsg.NewPtrListOffsetsRequest()
	req.IsolationLevel, req.Topics = isolation, []kmsg.ListOffsetsRequestTopic{want}
	resp, err := req.RequestWith(ctx, c.Client)
	if err != nil {
		return nil, err
	}
	offsets := make([]int64, len(meta.Partitions))
	for _, t := range resp.Topics {
		for _, p := range t.Partitions {
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return nil, fmt.Errorf("partition %d: %w", p.Partition, err)
			}
			offsets[p.Partition] = p.Offset
		}
	}
	return offsets, nil
}
