package doctor_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestAnOpenTransactionIsNamedWithWhatWaitsBehindIt(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	producer := c.NewClient(kgo.TransactionalID(topic), kgo.DefaultProduceTopic(topic))
	if err := producer.BeginTransaction(); err != nil {
		t.Fatal(err)
	}
	if err := producer.ProduceSync(t.Context(), kafkatest.Record("k", "open")).FirstErr(); err != nil {
		t.Fatal(err)
	}
	c.Produce(topic, kafkatest.Record("k", "a"), kafkatest.Record("k", "b"))
	expect(t, deployment(c, topic), [3]string{"warn", "partition 0 at offset 0, and the router cannot read the 3 offsets", "commit or abort"})
}

func TestOnlyAQuotaThatCoversAServiceIsNamed(t *testing.T) {
	t.Parallel()
	c := kafkatest.Fake(t)
	for _, client := range []string{"keysplit-worker", "another"} {
		_, err := c.Admin.AlterClientQuotas(t.Context(), []kadm.AlterClientQuotaEntry{{
			Entity: kadm.ClientQuotaEntity{{Type: "client-id", Name: &client}}, Ops: []kadm.AlterClientQuotaOp{{Key: "producer_byte_rate", Value: 204800}},
		}})
		if err != nil {
			t.Fatal(err)
		}
	}
	expect(t, deployment(c, c.Topic(2)), [3]string{"warn", "throttle the worker: producer_byte_rate=204800", "kafka-configs"})
}

func TestAWorkerWithResultsAndNoOffsetsFails(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	d := deployment(c, c.Topic(2))
	c.CreateTopic(d.Topic+"-split", 2)
	c.CreateTopic(d.Topic+"-results", 2)
	c.Produce(d.Topic+"-results", kafkatest.Record("k", "1"))
	expect(t, d) // The results may be your own consumers'.
	d.Services = []string{"worker"}
	expect(t, d, [3]string{"fail", "the worker could take records twice", "KEYSPLIT_START=again:"})
}

func TestConsumersThatNeverPassAMarkerAreToldHowToCommit(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	d := deployment(c, c.Topic(2))
	d.Services, d.WindowGroups = []string{"aggregator"}, []string{d.Topic + "-router", d.Topic + "-mine"}
	c.CreateTopic(d.Topic+"-split", 2)
	c.ProduceTo(d.Topic+"-split", 0, kafkatest.Record("k", "read"), kafkatest.Record("k", "in place of a marker"))
	offsets := kadm.Offsets{}
	offsets.AddOffset(d.Topic+"-split", 0, 1, -1)
	if err := c.Admin.CommitAllOffsets(t.Context(), d.Topic+"-mine", offsets); err != nil {
		t.Fatal(err)
	}
	expect(t, d, [3]string{"warn", "transaction marker", "commit their position"})
}
