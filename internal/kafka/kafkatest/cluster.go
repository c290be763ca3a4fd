// Package kafkatest is the kit that every test against Kafka shares.
//
// A test that starts with [New] runs on an in-process kfake cluster, or on the
// cluster that KEYSPLIT_TEST_BROKERS names. Helpers fail the test rather than
// return errors, so call them from the test's own goroutine.
package kafkatest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
)

// BrokersEnv names the variable that holds the comma-separated brokers of a
// real cluster to test on.
const BrokersEnv = "KEYSPLIT_TEST_BROKERS"

// Timeout bounds every wait. Only a failing test waits this long.
const Timeout = 60 * time.Second

// ShortFailover is the shortest session timeout that the test clusters allow.
const ShortFailover = time.Second

// Cluster is one test's handle on a Kafka cluster.
type Cluster struct {
	Brokers []string
	// Client produces to the partition that each record names.
	Client *kgo.Client
	Admin  *kadm.Client
	// Fake is the cluster itself, for injecting faults; nil on real Kafka.
	Fake *kfake.Cluster

	t testing.TB
}

// New returns the cluster named by KEYSPLIT_TEST_BROKERS, or else a new kfake
// cluster that lasts as long as the test.
func New(t testing.TB) *Cluster {
	t.Helper()
	if brokers := os.Getenv(BrokersEnv); brokers != "" {
		return Connect(t, strings.Split(strings.ReplaceAll(brokers, " ", ""), ","))
	}
	return Fake(t)
}

// Fake returns a new kfake cluster, of one broker unless opts say otherwise.
func Fake(t testing.TB, opts ...kfake.Opt) *Cluster {
	t.Helper()
	fake, err := kfake.NewCluster(append([]kfake.Opt{kfake.NumBrokers(1), kfake.GroupMinSessionTimeout(ShortFailover)}, opts...)...)
	if err != nil {
		t.Fatalf("starting kfake: %v", err)
	}
	t.Cleanup(fake.Close)
	c := Connect(t, fake.ListenAddrs())
	c.Fake = fake
	return c
}

// Connect returns a handle on a cluster that the caller started. The options,
// such as credentials, apply to [Cluster.Client].
func Connect(t testing.TB, brokers []string, opts ...kgo.Opt) *Cluster {
	t.Helper()
	c := &Cluster{Brokers: brokers, t: t}
	c.Client = c.NewClient(append([]kgo.Opt{
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.ProducerLinger(0),
		// Leave it to the topic to refuse a large record.
		kgo.ProducerBatchMaxBytes(16 << 20),
	}, opts...)...)
	c.Admin = kadm.NewClient(c.Client)
	return c
}

// NewClient returns another client, which is closed when the test ends.
func (c *Cluster) NewClient(opts ...kgo.Opt) *kgo.Client {
	c.t.Helper()
	client, err := kgo.NewClient(append([]kgo.Opt{
		kgo.SeedBrokers(c.Brokers...),
		kgo.DisableClientMetrics(), // Tests that watch requests must see none sent in the background.
		// Tests use topics and partitions as soon as they have made them.
		kgo.MetadataMinAge(10 * time.Millisecond),
		kgo.RetryBackoffFn(func(tries int) time.Duration { return time.Duration(tries) * 20 * time.Millisecond }),
	}, opts...)...)
	c.must(err, "creating a client")
	c.t.Cleanup(client.Close)
	return client
}

// Topic creates a topic with a unique name and returns the name. Each config
// is "name=value". On a real cluster, every topic whose name starts with that
// name is deleted when the test ends.
func (c *Cluster) Topic(partitions int, configs ...string) string {
	c.t.Helper()
	name := c.Name()
	c.CreateTopic(name, partitions, configs...)
	return name
}

// Name is [Cluster.Topic] without the creation: a unique name, cleaned up in
// the same way.
func (c *Cluster) Name() string {
	name := "keysplit-test-" + strings.ToLower(rand.Text()[:10])
	if c.Fake == nil {
		c.t.Cleanup(func() { c.deleteTopics(name) })
	}
	return name
}

// CreateTopic creates the named topic, such as one derived from
// [Cluster.Topic], and waits until its partitions are served.
func (c *Cluster) CreateTopic(name string, partitions int, configs ...string) {
	c.t.Helper()
	settings := make(map[string]*string)
	for _, config := range configs {
		key, value, ok := strings.Cut(config, "=")
		if !ok {
			c.t.Fatalf("topic config %q is not name=value", config)
		}
		settings[key] = &value
	}
	_, err := c.Admin.CreateTopic(c.context(), int32(partitions), -1, settings, name)
	c.must(err, "creating topic "+name)
	c.waitForPartitions(name, partitions)
}

// AddPartitions adds n partitions to a topic and waits until they are served.
func (c *Cluster) AddPartitions(topic string, n int) {
	c.t.Helper()
	total := c.Partitions(topic) + n
	added, err := c.Admin.UpdatePartitions(c.context(), total, topic)
	c.must(errors.Join(err, added.Error()), "adding partitions to "+topic)
	c.waitForPartitions(topic, total)
}

// DeleteBefore deletes a partition's records before an offset, as retention does.
func (c *Cluster) DeleteBefore(topic string, partition int32, offset int64) {
	c.t.Helper()
	var offsets kadm.Offsets
	offsets.AddOffset(topic, partition, offset, -1)
	deleted, err := c.Admin.DeleteRecords(c.context(), offsets)
	c.must(errors.Join(err, deleted.Error()), "deleting records of "+topic)
}

// Partitions returns the partition count of a topic, or 0 if it does not exist.
func (c *Cluster) Partitions(topic string) int {
	c.t.Helper()
	var n int
	Eventually(c.t, "metadata of "+topic, func() error {
		meta, err := c.metadata(c.context(), topic)
		if errors.Is(err, kerr.UnknownTopicOrPartition) {
			return nil
		}
		n = len(meta.Partitions)
		return err
	})
	return n
}

func (c *Cluster) waitForPartitions(topic string, want int) {
	c.t.Helper()
	Eventually(c.t, "partitions of "+topic, func() error {
		ends, err := c.ends(topic, readUncommitted)
		if err == nil && len(ends) != want {
			return fmt.Errorf("%d partitions, want %d", len(ends), want)
		}
		return err
	})
}

func (c *Cluster) deleteTopics(prefix string) {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	topics, err := c.Admin.ListTopics(ctx)
	var names []string
	for _, name := range topics.Names() {
		if strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	if len(names) > 0 {
		_, err = c.Admin.DeleteTopics(ctx, names...)
	}
	if err != nil {
		c.t.Logf("topics named %s* are left behind: %v", prefix, err)
	}
}

// context returns a context for one operation.
func (c *Cluster) context() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	c.t.Cleanup(cancel)
	return ctx
}

func (c *Cluster) must(err error, doing string) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("%s: %v", doing, err)
	}
}
