package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	connectTimeout = 5 * time.Second
	cleanupTimeout = 4 * time.Second
	pollInterval   = 100 * time.Millisecond
	feedInterval   = 10 * time.Millisecond
	// feedGap spaces the input at 125,000 records a second. Timestamps then keep
	// its order, which is how a router interleaves the source's partitions.
	feedGap = 8 * time.Microsecond
)

// cluster is the demo's own use of Kafka, around the services.
type cluster struct {
	brokers []string
	client  *kgo.Client
	admin   *kadm.Client
	// source is the input topic. Its name is random, and starts the name of
	// every other topic and group, so nothing of a user's is touched.
	source string
}

func connect(ctx context.Context, brokers []string) (*cluster, error) {
	client, err := kgo.NewClient(kgo.SeedBrokers(brokers...), kgo.MetadataMinAge(pollInterval))
	if err != nil {
		return nil, fmt.Errorf("--brokers must be comma-separated host:port: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err := client.Ping(ctx); err != nil {
		client.Close()
		return nil, fmt.Errorf("cannot reach Kafka at %s: %w; check --brokers, or leave it out to use the embedded broker", strings.Join(brokers, ","), err)
	}
	return &cluster{brokers, client, kadm.NewClient(client), "keysplit-demo-" + strings.ToLower(rand.Text()[:10])}, nil
}

func (c *cluster) createSource(ctx context.Context, partitions int) error {
	if _, err := c.admin.CreateTopic(ctx, int32(partitions), -1, nil, c.source); err != nil {
		return fmt.Errorf("creating topic %q: %w", c.source, err)
	}
	return await(ctx, "the source topic to appear", func() (bool, error) {
		ends, err := c.ends(ctx, c.source)
		return len(ends) == partitions, err
	})
}

// close deletes the demo's topics and groups, even after ctx has ended.
func (c *cluster) close(ctx context.Context, lanes []*lane) error {
	defer c.client.Close()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	topics, groups := []string{c.source}, []string(nil)
	for _, l := range lanes {
		topics, groups = append(topics, l.topics()...), append(groups, l.groups()...)
	}
	// Deleting until a listing agrees also catches a topic whose creation was
	// still on its way, and a group whose last member was still leaving.
	err := await(ctx, "the demo's topics and groups to be deleted", func() (bool, error) {
		if err := c.remove(ctx, topics, groups); err != nil {
			return false, err
		}
		left, err := kmsg.NewPtrMetadataRequest().RequestWith(ctx, c.client)
		return err == nil && !slices.ContainsFunc(left.Topics, func(t kmsg.MetadataResponseTopic) bool {
			return t.Topic != nil && slices.Contains(topics, *t.Topic)
		}), err
	})
	if err != nil {
		return fmt.Errorf("%w; delete those named %s* if any are left", err, c.source)
	}
	return nil
}

// remove deletes those of the topics and groups that exist.
func (c *cluster) remove(ctx context.Context, topics, groups []string) error {
	deletedTopics, topicsErr := c.admin.DeleteTopics(ctx, topics...)
	deletedGroups, groupsErr := c.admin.DeleteGroups(ctx, groups...)
	for _, topic := range deletedTopics {
		if topic.Err != nil && !errors.Is(topic.Err, kerr.UnknownTopicOrPartition) {
			return fmt.Errorf("topic %q: %w", topic.Topic, topic.Err)
		}
	}
	for _, group := range deletedGroups {
		if group.Err != nil && !errors.Is(group.Err, kerr.GroupIDNotFound) {
			return fmt.Errorf("group %q: %w", group.Group, group.Err)
		}
	}
	return errors.Join(topicsErr, groupsErr)
}

// feed produces n records a gap apart, as an ordinary keyed producer would.
func (c *cluster) feed(ctx context.Context, n int, gap time.Duration, record func(i int) *kgo.Record) error {
	produced := kgo.AbortingFirstErrPromise(c.client)
	start := time.Now()
	for i := range n {
		due := start.Add(gap * time.Duration(i))
		if wait := time.Until(due); wait > feedInterval && sleep(ctx, wait) != nil {
			break
		}
		r := record(i)
		r.Topic = c.source
		c.client.Produce(ctx, r, produced.Promise())
	}
	if err := c.client.Flush(ctx); err != nil {
		return fmt.Errorf("producing the input: %w", err)
	}
	if err := produced.Err(); err != nil {
		return fmt.Errorf("producing the input: %w", err)
	}
	return nil
}

// awaitGroup returns once a group has all its members and has stopped rebalancing.
func (c *cluster) awaitGroup(ctx context.Context, group string, members int) error {
	return await(ctx, fmt.Sprintf("group %q to settle", group), func() (bool, error) {
		groups, err := c.admin.DescribeGroups(ctx, group)
		return groups[group].State == "Stable" && len(groups[group].Members) == members, err
	})
}

// awaitDrained returns once a group has committed all of a topic.
func (c *cluster) awaitDrained(ctx context.Context, group, topic string) error {
	return await(ctx, fmt.Sprintf("group %q to finish topic %q", group, topic), func() (bool, error) {
		committed, err := c.admin.FetchOffsets(ctx, group)
		if err != nil {
			return false, err
		}
		ends, err := c.ends(ctx, topic)
		for partition, end := range ends {
			if max(committed[topic][partition].At, 0) < end { // an empty partition can be committed at -1
				return false, nil
			}
		}
		return true, err
	})
}

func (c *cluster) ends(ctx context.Context, topic string) (map[int32]int64, error) {
	listed, err := c.admin.ListEndOffsets(ctx, topic)
	if err := errors.Join(err, listed.Error()); err != nil {
		return nil, fmt.Errorf("listing the offsets of topic %q: %w", topic, err)
	}
	ends := map[int32]int64{}
	for partition, end := range listed[topic] {
		ends[partition] = end.Offset
	}
	return ends, nil
}

// latest returns the last committed value of each key in a topic.
func (c *cluster) latest(ctx context.Context, topic string) (map[string]string, error) {
	ends, err := c.ends(ctx, topic)
	if err != nil {
		return nil, err
	}
	reader, err := kgo.NewClient(
		kgo.SeedBrokers(c.brokers...),
		kgo.ConsumeTopics(topic),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(), // a partition ends in a transaction marker
		kgo.FetchMaxWait(pollInterval),
	)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	values, next := map[string]string{}, map[int32]int64{}
	for partition, end := range ends {
		for next[partition] < end {
			fetches := reader.PollFetches(ctx)
			if err := fetches.Err(); err != nil {
				return nil, fmt.Errorf("reading topic %q: %w", topic, err)
			}
			for r := range fetches.RecordsAll() {
				next[r.Partition] = r.Offset + 1
				if !r.Attrs.IsControl() {
					values[string(r.Key)] = string(r.Value)
				}
			}
		}
	}
	return values, nil
}

// await polls until done is true. A new cluster fails requests for a while, so
// errors are retried, and the last one is only reported when ctx ends.
func await(ctx context.Context, what string, done func() (bool, error)) error {
	var last error
	for {
		ok, err := done()
		if ok && err == nil {
			return nil
		}
		if ctx.Err() == nil {
			last = err
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return errors.Join(fmt.Errorf("waiting for %s: %w", what, err), last)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
