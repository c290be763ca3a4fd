package service_test

import (
	"context"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/service"
)

// createAll has a service create every topic of a pipeline, and returns them by their suffix.
func createAll(t *testing.T, c *kafkatest.Cluster, source string) (map[string]kafka.Topic, *kafkatest.Log) {
	t.Helper()
	in := c.Instance(source)
	svc, err := service.New("aggregator", in.Config)
	if err != nil {
		t.Fatal(err)
	}
	topics := map[string]kafka.Topic{}
	err = svc.Run(t.Context(), func(ctx context.Context) (err error) {
		for _, step := range []struct {
			suffix string
			create func() (kafka.Topic, error)
		}{
			{"split", func() (kafka.Topic, error) { return svc.Split(ctx) }},
			{"results", func() (kafka.Topic, error) { return svc.Results(ctx) }},
			{"state", func() (kafka.Topic, error) { return svc.Compacted(ctx, svc.StateTopic, topics["results"]) }},
			{"merged", func() (kafka.Topic, error) { return svc.Compacted(ctx, svc.MergedTopic, topics["state"]) }},
			{"dead", func() (kafka.Topic, error) { return svc.Dead(ctx, topics["results"]) }},
		} {
			if topics[step.suffix], err = step.create(); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return topics, in.Log
}

func TestCreatedTopicsAreAsBoundedAsTheSourceButTheStateNeverExpires(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topics, _ := createAll(t, c, c.Topic(2, "retention.ms=-1", "retention.bytes=1073741824", "segment.bytes=10000000", "segment.ms=3600000"))
	for suffix, want := range map[string][3]string{
		"split":   {"1073741824", "-1", "10000000"},
		"results": {"1073741824", "-1", "10000000"},
		"dead":    {"1073741824", "604800000", "10000000"},
		"state":   {"-1", "604800000", "67108864"},
		"merged":  {"-1", "604800000", "67108864"},
	} {
		configs := topics[suffix].Configs
		if got := [3]string{configs["retention.bytes"], configs["retention.ms"], configs["segment.bytes"]}; got != want {
			t.Errorf("%s has retention.bytes, retention.ms and segment.bytes of %v, want %v", suffix, got, want)
		}
	}
}

func TestALimitThatACompactedSourceIgnoresIsNotCopied(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topics, _ := createAll(t, c, c.Topic(1, "cleanup.policy=compact", "retention.bytes=1000"))
	if split, results := topics["split"].Configs, topics["results"].Configs; split["retention.bytes"] != "-1" || split["retention.ms"] != "-1" || results["retention.ms"] == "-1" {
		t.Errorf("the split topic has %v, and the results topic %v", split, results)
	}
}

// replicated returns a cluster of five brokers, whose default is three replicas, and a source topic on it.
func replicated(t *testing.T, replicas int16, configs map[string]*string) (*kafkatest.Cluster, string) {
	t.Helper()
	c := kafkatest.Fake(t, kfake.NumBrokers(5))
	if _, err := c.Admin.CreateTopic(t.Context(), 2, replicas, configs, "t"); err != nil {
		t.Fatal(err)
	}
	return c, "t"
}

func TestCreatedTopicsAreNoLessDurableThanTheSourceOrTheDefault(t *testing.T) {
	t.Parallel()
	for replicas, want := range map[int16]int{1: 3, 5: 5} {
		c, source := replicated(t, replicas, map[string]*string{"min.insync.replicas": new("3")})
		topics, _ := createAll(t, c, source)
		for suffix, topic := range topics {
			if topic.Replicas != want || topic.Configs["min.insync.replicas"] != "3" {
				t.Errorf("beside a source of %d replicas, %s has %d and the configs %v", replicas, suffix, topic.Replicas, topic.Configs)
			}
		}
	}
}

func TestOnlyWhatTheClusterRefusesIsLeftOutAndItIsNamed(t *testing.T) {
	t.Parallel()
	has := func(topic kmsg.CreateTopicsRequestTopic, name string) bool {
		return slices.ContainsFunc(topic.Configs, func(c kmsg.CreateTopicsRequestTopicConfig) bool { return c.Name == name })
	}
	for name, test := range map[string]struct {
		refuses  func(kmsg.CreateTopicsRequestTopic) bool
		named    []string
		replicas int
	}{
		"one config, and it demands another": {func(topic kmsg.CreateTopicsRequestTopic) bool {
			return has(topic, "segment.bytes") || !has(topic, "min.insync.replicas")
		}, []string{"segment.bytes=10000000"}, 4},
		"a config and the replicas": {func(topic kmsg.CreateTopicsRequestTopic) bool {
			return has(topic, "segment.bytes") || topic.ReplicationFactor > 3
		}, []string{"segment.bytes=10000000", "replication.factor=4"}, 3},
	} {
		t.Run(name, func(t *testing.T) {
			c, source := replicated(t, 4, map[string]*string{"min.insync.replicas": new("2"), "segment.bytes": new("10000000"), "retention.bytes": new("50000000")})
			c.Fake.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.CreateTopics}, Err: kerr.PolicyViolation, Count: -1, When: func(req kmsg.Request) bool {
				return test.refuses(req.(*kmsg.CreateTopicsRequest).Topics[0])
			}})
			topics, log := createAll(t, c, source)
			if split := topics["split"]; split.Replicas != test.replicas || split.Configs["min.insync.replicas"] != "2" || split.Configs["retention.bytes"] != "50000000" {
				t.Errorf("the split topic has %d replicas and %v", split.Replicas, split.Configs)
			}
			for _, setting := range test.named {
				log.WaitFor(setting)
			}
		})
	}
}
