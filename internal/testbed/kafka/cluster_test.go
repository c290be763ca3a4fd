//go:build realkafka

package kafka_test

import (
	"fmt"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/kafka"
)

func TestThreeBrokersKeepRecordsThroughACrashAndARestart(t *testing.T) {
	cluster, err := kafka.Start(t.Context(), kafka.Config{
		Brokers:   3,
		Listeners: map[string]string{"SECURE": "SASL_PLAINTEXT"},
		Properties: map[string]string{
			"broker.session.timeout.ms":                    "3000",
			"listener.name.secure.sasl.enabled.mechanisms": "PLAIN",
			"listener.name.secure.plain.sasl.jaas.config":  `org.apache.kafka.common.security.plain.PlainLoginModule required user_test="test";`,
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := cluster.Close(); err != nil {
			t.Error(err)
		}
	})
	c := kafkatest.Connect(t, cluster.Listener("SECURE"), kgo.SASL(plain.Auth{User: "test", Pass: "test"}.AsMechanism()))
	topic := c.Topic(3)
	produce := func() {
		for partition := range 3 {
			c.ProduceTo(topic, partition, kafkatest.Record("k", "v"))
		}
	}

	produce()
	cluster.Kill(0)
	produce()
	if err := cluster.Restart(t.Context(), 0); err != nil {
		t.Fatal(err)
	}
	kafkatest.Eventually(t, "the restarted broker to catch up", func() error {
		topics, err := c.Admin.ListTopics(t.Context(), topic)
		for _, partition := range topics[topic].Partitions {
			if len(partition.ISR) != 3 {
				return fmt.Errorf("replicas in sync: %v", partition.ISR)
			}
		}
		return err
	})
	if err := cluster.Stop(t.Context(), 1); err != nil {
		t.Fatal(err)
	}
	produce()
	if got := len(c.ReadAll(topic)); got != 9 {
		t.Errorf("read %d records, want 9", got)
	}
}
