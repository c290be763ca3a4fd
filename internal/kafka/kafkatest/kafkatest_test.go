package kafkatest_test

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantValues(t *testing.T, records []*kgo.Record, want ...string) {
	t.Helper()
	var got []string
	for _, r := range records {
		got = append(got, string(r.Value))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("read %q, want %q", got, want)
	}
}

func TestReadsStopAtTheRightPlaceAmongTransactions(t *testing.T) {
	c := kafkatest.New(t)
	topic := c.Topic(1)
	begin := func(value string) *kgo.Client {
		client := c.NewClient(kgo.TransactionalID(topic+value), kgo.DefaultProduceTopic(topic))
		check(t, client.BeginTransaction())
		check(t, client.ProduceSync(t.Context(), kgo.StringRecord(value)).FirstErr())
		return client
	}
	wantValues(t, c.ReadAll(topic))

	check(t, begin("committed").EndTransaction(t.Context(), kgo.TryCommit))
	wantValues(t, c.ReadAll(topic), "committed")

	// The stable part of the log ends in an aborted batch, with no marker.
	aborted, open := begin("aborted"), begin("open")
	check(t, aborted.EndTransaction(t.Context(), kgo.TryAbort))
	c.Produce(topic, kafkatest.Record("k", "plain"))
	wantValues(t, c.ReadStable(topic), "committed")

	check(t, open.EndTransaction(t.Context(), kgo.TryCommit))
	wantValues(t, c.ReadAll(topic), "committed", "open", "plain")
}

func TestLatestKeepsEmptyValuesAndDropsTombstones(t *testing.T) {
	c := kafkatest.New(t)
	topic := c.Topic(3, "cleanup.policy=compact")
	c.Produce(topic, kafkatest.Record("a", "1"), kafkatest.Record("a", "2"), kafkatest.Record("b", ""),
		kafkatest.Record("c", "1"), &kgo.Record{Key: []byte("c")})
	if got, want := c.Latest(topic), map[string]string{"a": "2", "b": ""}; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	wantValues(t, c.ReadAll(topic+"-missing"))
}

func TestAnAddedPartitionTakesRecordsAtOnce(t *testing.T) {
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.Produce(topic, kafkatest.Record("k", "old"))
	c.AddPartitions(topic, 2)
	c.ProduceTo(topic, 2, kafkatest.Record("k", "new"))
	records := c.ReadAll(topic)
	wantValues(t, records, "old", "new")
	if records[1].Partition != 2 {
		t.Errorf("the record is on partition %d, want 2", records[1].Partition)
	}
}

func TestLagFollowsCommits(t *testing.T) {
	c := kafkatest.New(t)
	topic := c.Topic(1)
	group := topic + "-group"
	c.Produce(topic, kafkatest.Record("k", "1"), kafkatest.Record("k", "2"))
	consumer := c.NewClient(kgo.ConsumerGroup(group), kgo.ConsumeTopics(topic), kgo.DisableAutoCommit())
	c.WaitForMembers(group, 1)
	for _, want := range []int64{1, 0} {
		check(t, consumer.CommitRecords(t.Context(), consumer.PollRecords(t.Context(), 1).Records()...))
		if got := c.Lag(group); got != want {
			t.Errorf("lag is %d, want %d", got, want)
		}
	}
	c.WaitForCommits(group, topic)
	consumer.Close()
	c.WaitForMembers(group, 0)
}

func TestStopReturnsWhatTheServiceReturns(t *testing.T) {
	log := kafkatest.Logger(t)
	running := kafkatest.Start(t, func(ctx context.Context) error {
		log.Info("started", "n", 1)
		<-ctx.Done()
		return ctx.Err()
	})
	log.WaitFor("msg=started n=1")
	if err := running.Stop(); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the context's error", err)
	}
}

func TestMetricSumsTheMatchingSeries(t *testing.T) {
	registry := prometheus.NewRegistry()
	counter := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "n_total"}, []string{"kind"})
	registry.MustRegister(counter)
	counter.WithLabelValues("a").Add(2)
	counter.WithLabelValues("b").Add(3)
	all, b := kafkatest.Metric(t, registry, "n_total"), kafkatest.Metric(t, registry, "n_total", "kind=b")
	if all != 5 || b != 3 {
		t.Errorf("got %v and %v, want 5 and 3", all, b)
	}
}
