package router_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/klauspost/compress/s2"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/router"
)

// gzipped returns a topic with a JSON record of 3.2 MB between two small ones.
// It fits the default limit under gzip, and not under snappy.
func gzipped(t *testing.T, c *kafkatest.Cluster) (topic string, value []byte) {
	t.Helper()
	topic = c.Topic(1)
	for len(value) < 3_200_000 {
		value = fmt.Appendf(value, `"n%x":%d,`, noise(1), noise(1)[0]%4)
	}
	value = fmt.Appendf(nil, `{%s"n":0}`, value)
	c.Produce(topic, numbered(0, 1)...)
	producer := c.NewClient(kgo.ProducerBatchCompression(kgo.GzipCompression()), kgo.ProducerBatchMaxBytes(8<<20))
	must(t, producer.ProduceSync(t.Context(), &kgo.Record{Topic: topic, Key: []byte("big"), Value: value}).FirstErr())
	c.Produce(topic, numbered(1, 2)...)
	return topic, value
}

func TestARecordThatOnlyGzipMakesFitIsRouted(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic, value := gzipped(t, c)
	if size := len(s2.EncodeSnappy(nil, value)); size < 1<<20+8<<10 {
		t.Fatalf("snappy is enough for the record: %d bytes", size)
	}
	start(t, router.Config{Config: c.Instance(topic).Config})
	if got := c.WaitForRecords(topic+"-split", 3)[1]; !bytes.Equal(got.Value, value) {
		t.Errorf("the second record has %d bytes, want %d", len(got.Value), len(value))
	}
	c.WaitForRecords(topic+"-dead", 0)
}

func TestALetterThatCannotHoldItsRecordSaysWhereThatIs(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.Produce(topic, numbered(0, 1)[0], &kgo.Record{Key: noise(10), Value: noise(20_000)}, numbered(1, 2)[0])
	c.CreateTopic(topic+"-split", 1, "max.message.bytes=10000")
	c.CreateTopic(topic+"-dead", 1, "max.message.bytes=10000")
	in := c.Instance(topic)
	start(t, router.Config{Config: in.Config})
	wantEachOnce(t, c, topic, 0, 2)
	letter := c.WaitForRecords(topic+"-dead", 1)[0]
	if letter.Key != nil || letter.Value != nil || kafkatest.Header(letter, keysplit.HeaderDeadOmitted) != "true" ||
		kafkatest.Header(letter, keysplit.HeaderDeadOrigin) != topic+":0:1" || !strings.Contains(kafkatest.Header(letter, keysplit.HeaderDeadReason), topic+"-split") {
		t.Errorf("the letter has %d bytes and headers %q", len(letter.Value), letter.Headers)
	}
	in.WaitForMetric("dead_letters_total", 1)
	in.WaitForMetric("records_written_total", 2)
}

// Only a real broker compresses a batch anew.
func TestABatchThatTheBrokerRecompressesPastItsLimitIsSplit(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-split", 1, "compression.type=lz4", "max.message.bytes=100000")
	const n = 1500
	for sent := 0; sent < n; sent += 100 {
		records := numbered(sent, sent+100)
		for _, r := range records {
			r.Key = noise(4000 + 8*int(noise(1)[0]))
		}
		c.Produce(topic, records...)
	}
	start(t, router.Config{Config: c.Instance(topic).Config})
	wantEachOnce(t, c, topic, 0, n)
	c.WaitForRecords(topic+"-dead", 0)
}

func TestAnUnforeseenRefusalSetsAsideOnlyTheRecordsAtFault(t *testing.T) {
	for _, guarantee := range []string{"exactly-once", "at-least-once"} {
		t.Run(guarantee, func(t *testing.T) {
			t.Parallel()
			c := kafkatest.Fake(t)
			topic := c.Topic(1)
			c.Produce(topic, numbered(0, 100)...)
			c.Produce(topic, kafkatest.WithHeaders(&kgo.Record{Key: []byte("poison")}, "trace=7"))
			c.Produce(topic, numbered(100, 200)...)
			c.RefuseBatchesWith("poison", kerr.PolicyViolation)
			in := c.Instance(topic)
			in.Config.Guarantee, in.Config.Compression, in.Config.Partitions = guarantee, "none", 4
			start(t, router.Config{Config: in.Config, Tombstones: "broadcast", OriginHeader: true})
			wantEachOnce(t, c, topic, 0, 200)
			letter := c.WaitForRecords(topic+"-dead", 1)[0]
			if string(letter.Key) != "poison" || len(letter.Headers) != 5 || kafkatest.Header(letter, "trace") != "7" ||
				kafkatest.Header(letter, keysplit.HeaderDeadOrigin) != topic+":0:100" || !strings.Contains(kafkatest.Header(letter, keysplit.HeaderDeadReason), "POLICY_VIOLATION") {
				t.Errorf("the letter has key %q and headers %q", letter.Key, letter.Headers)
			}
		})
	}
}

func TestALimitThatIsRaisedAfterARefusalIsTakenUp(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-split", 1, "max.message.bytes=10000")
	in := c.Instance(topic)
	start(t, router.Config{Config: in.Config})
	in.Log.WaitFor("msg=reading")
	_, err := c.Admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: "max.message.bytes", Value: new("15000")}}, topic+"-split")
	must(t, err)
	kafkatest.Eventually(t, "the configs to be read again", func() error {
		if c.Produce(topic, &kgo.Record{Value: noise(20_000)}); !in.Log.Contains("is now 15000") {
			return fmt.Errorf("%v dead letters so far", in.Metric("dead_letters_total"))
		}
		return nil
	})
}

func TestARouterWithAnotherSplitTopicIsRefusedByTheGroup(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(2)
	in := c.Instance(topic)
	first := start(t, router.Config{Config: in.Config})
	in.Log.WaitFor("msg=reading")
	other := router.Config{Config: c.Instance(topic).Config}
	other.SplitTopic, other.Failover = topic+"-other", kafkatest.ShortFailover
	kafkatest.WantError(t, start(t, other).Wait(), "KEYSPLIT_SPLIT_TOPIC", "KEYSPLIT_GROUP")
	c.Produce(topic, numbered(0, 50)...)
	wantEachOnce(t, c, topic, 0, 50)

	// Nor may it go on from the offsets while the first is being restarted.
	stop(t, first)
	c.Produce(topic, numbered(50, 100)...)
	kafkatest.WantError(t, start(t, other).Wait(), topic+"-split", "KEYSPLIT_GROUP")
	start(t, router.Config{Config: c.Instance(topic).Config, Strategy: "adaptive"})
	wantEachOnce(t, c, topic, 0, 100)
	c.WaitForRecords(topic+"-other", 0)
}

func TestARouterSaysThatItsSplitTopicWasReplacedWhileItWasStopped(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.Produce(topic, numbered(0, 5)...)
	running := start(t, router.Config{Config: c.Instance(topic).Config})
	wantEachOnce(t, c, topic, 0, 5)
	stop(t, running)
	_, err := c.Admin.DeleteTopic(t.Context(), topic+"-split")
	must(t, err)
	kafkatest.Eventually(t, "the deletion", func() error {
		if c.Partitions(topic+"-split") > 0 {
			return fmt.Errorf("topic %s-split is still there", topic)
		}
		return nil
	})
	in := c.Instance(topic)
	start(t, router.Config{Config: in.Config})
	in.Log.WaitFor("deleted and created again")
}
