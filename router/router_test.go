package router_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/router"
)

func start(t *testing.T, cfg router.Config) *kafkatest.Running {
	return kafkatest.Start(t, func(ctx context.Context) error { return router.Run(ctx, cfg) })
}

func stop(t *testing.T, running *kafkatest.Running) {
	t.Helper()
	if err := running.Stop(); err != nil {
		t.Fatalf("stopping: %v", err)
	}
}

// numbered returns records from to to, each with its number as its value.
func numbered(from, to int) []*kgo.Record {
	var records []*kgo.Record
	for i := from; i < to; i++ {
		records = append(records, kafkatest.Record(fmt.Sprint("key", i%37), strconv.Itoa(i)))
	}
	return records
}

// wantEachOnce waits for the split topic to hold exactly numbered(from, to).
func wantEachOnce(t *testing.T, c *kafkatest.Cluster, topic string, from, to int) []*kgo.Record {
	t.Helper()
	c.WaitForCommits(topic+"-router", topic)
	records := c.WaitForRecords(topic+"-split", to-from)
	seen := map[int]bool{}
	for _, r := range records {
		n, _ := strconv.Atoi(string(r.Value))
		if seen[n] || n < from || n >= to {
			t.Fatalf("record %q is repeated, or should not be there", r.Value)
		}
		seen[n] = true
	}
	return records
}

func TestRecordsPassThroughUnchanged(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	at := time.Now().Add(-time.Hour).Truncate(time.Millisecond)
	odd := []kgo.RecordHeader{{Key: "a", Value: nil}, {Key: "a", Value: []byte{}}, {Key: "", Value: []byte{0, 0xff}}}
	sent := []kgo.Record{
		{Key: nil, Value: nil},
		{Key: []byte{}, Value: []byte{}},
		{Key: []byte{0xff, 0}, Value: []byte{0}, Headers: odd},
		{Key: []byte("k"), Value: []byte("v"), Headers: append([]kgo.RecordHeader{{Key: keysplit.HeaderSource, Value: []byte("stale")}}, odd...)},
	}
	for _, r := range sent {
		r.Timestamp = at
		c.ProduceTo(topic, 0, &r)
	}
	start(t, router.Config{Config: c.Instance(topic).Config})

	source := kgo.RecordHeader{Key: keysplit.HeaderSource, Value: []byte("0")}
	for i, got := range c.WaitForRecords(topic+"-split", len(sent)) {
		headers := []kgo.RecordHeader{source}
		if sent[i].Headers != nil {
			headers = slices.Concat(odd, headers)
		}
		if !reflect.DeepEqual([]any{got.Key, got.Value, got.Headers}, []any{sent[i].Key, sent[i].Value, headers}) || !got.Timestamp.Equal(at) {
			t.Errorf("record %d is %#v %#v %#v at %v", i, got.Key, got.Value, got.Headers, got.Timestamp)
		}
	}
}

func TestRoutersComeAndGoWithoutAnAbort(t *testing.T) {
	for _, guarantee := range []string{"exactly-once", "at-least-once"} {
		t.Run(guarantee, func(t *testing.T) {
			t.Parallel()
			c := kafkatest.New(t)
			topic := c.Topic(4)
			sent := 0
			send := func() {
				c.Produce(topic, numbered(sent, sent+200)...)
				sent += 200
			}
			first, second := c.Instance(topic), c.Instance(topic)
			first.Config.Guarantee, second.Config.Guarantee = guarantee, guarantee
			a := start(t, router.Config{Config: first.Config})
			first.Log.WaitFor("msg=reading")
			start(t, router.Config{Config: second.Config})
			kafkatest.Eventually(t, "the second router to work", func() error {
				if send(); second.Metric("records_read_total") == 0 {
					return fmt.Errorf("none of %d records", sent)
				}
				return nil
			})
			if aborts := first.Metric("aborts_total"); aborts != 0 {
				t.Errorf("%v aborts in a rebalance", aborts)
			}
			send()
			stop(t, a)
			send()
			for _, r := range wantEachOnce(t, c, topic, 0, sent) {
				if got := kafkatest.Header(r, keysplit.HeaderSource); got != fmt.Sprint(r.Partition) {
					t.Fatalf("a record on partition %d has source %q", r.Partition, got)
				}
			}
		})
	}
}

func TestAddedPartitionsAreReadWholeAndWritten(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(2)
	c.Produce(topic, numbered(-50, 0)...)
	in := c.Instance(topic)
	start(t, router.Config{Config: in.Config, Start: "latest"})
	in.Log.WaitFor("msg=reading")

	c.AddPartitions(topic+"-split", 2)
	c.AddPartitions(topic, 1)
	c.ProduceTo(topic, 2, numbered(0, 400)...)
	in.Log.WaitFor("partitions=\"[0 1 2]\"")
	used := map[int32]bool{}
	for _, r := range wantEachOnce(t, c, topic, 0, 400) {
		used[r.Partition] = true
	}
	if len(used) != 4 {
		t.Errorf("partitions %v are used, want all 4", used)
	}
}

func TestLagEndsAtZeroWhenTheSourceEndsInAMarker(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	producer := c.NewClient(kgo.TransactionalID(topic), kgo.DefaultProduceTopic(topic))
	transact := func(end kgo.TransactionEndTry, records []*kgo.Record) {
		must(t, producer.BeginTransaction())
		must(t, producer.ProduceSync(t.Context(), records...).FirstErr())
		must(t, producer.EndTransaction(t.Context(), end))
	}
	start(t, router.Config{Config: c.Instance(topic).Config})
	transact(kgo.TryCommit, numbered(0, 5))
	wantEachOnce(t, c, topic, 0, 5)
	// This batch produces nothing, and must still commit its offsets.
	transact(kgo.TryAbort, numbered(5, 10))
	wantEachOnce(t, c, topic, 0, 5)
}

// noise returns bytes that no codec can compress.
func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b)
	return b
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestARecordThatTheSplitTopicWouldRefuseGoesWholeToTheDeadTopic(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-split", 1, "max.message.bytes=10000")
	// The source takes the second only because it compresses.
	values := [][]byte{noise(20_000), append(bytes.Repeat([]byte("x"), 3<<20), noise(20_000)...)}
	c.Produce(topic, numbered(0, 1)...)
	for _, value := range values {
		c.Produce(topic, kafkatest.WithHeaders(&kgo.Record{Key: []byte("big"), Value: value}, "trace=7"))
	}
	c.Produce(topic, numbered(1, 2)...)
	in := c.Instance(topic)
	start(t, router.Config{Config: in.Config})

	wantEachOnce(t, c, topic, 0, 2)
	for i, letter := range c.WaitForRecords(topic+"-dead", 2) {
		if string(letter.Key) != "big" || !bytes.Equal(letter.Value, values[i]) || kafkatest.Header(letter, "trace") != "7" ||
			!strings.Contains(kafkatest.Header(letter, "keysplit-dead-reason"), "max.message.bytes") ||
			kafkatest.Header(letter, "keysplit-dead-origin") != fmt.Sprintf("%s:0:%d", topic, i+1) {
			t.Errorf("dead letter %d has %d bytes and headers %q", i, len(letter.Value), letter.Headers)
		}
	}
	in.WaitForMetric("dead_letters_total", 2)
}

func TestARefusedTimestampGoesToTheDeadTopic(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-split", 1, "message.timestamp.after.max.ms=60000", "message.timestamp.before.max.ms=7200000", "retention.ms=3600000")
	records := numbered(0, 3)
	for i, offset := range []time.Duration{-90 * time.Minute, 10 * time.Minute, -3 * time.Hour} {
		records[i].Timestamp = time.Now().Add(offset)
	}
	c.Produce(topic, records...)
	in := c.Instance(topic)
	start(t, router.Config{Config: in.Config})

	wantEachOnce(t, c, topic, 0, 1)
	for i, letter := range c.WaitForRecords(topic+"-dead", 2) {
		if reason := kafkatest.Header(letter, "keysplit-dead-reason"); !strings.Contains(reason, []string{"after.max.ms", "before.max.ms"}[i]) ||
			kafkatest.Header(letter, "keysplit-dead-timestamp") != fmt.Sprint(records[i+1].Timestamp.UnixMilli()) {
			t.Errorf("dead letter %d has headers %q", i, letter.Headers)
		}
	}
	in.Log.WaitFor("raise its retention.ms")
}

func TestStopCommitsUpToTheBadRecordAndNoFurther(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-split", 1, "max.message.bytes=1000")
	c.Produce(topic, append(append(numbered(0, 3), &kgo.Record{Value: noise(2000)}), numbered(3, 5)...)...)
	cfg := router.Config{Config: c.Instance(topic).Config}
	cfg.OnError = "stop"
	for range 2 {
		kafkatest.WantError(t, start(t, cfg).Wait(), "offset 3", "max.message.bytes", "KEYSPLIT_ON_ERROR")
		c.WaitForRecords(topic+"-split", 3)
	}
	cfg.OnError = "dead-letter"
	start(t, cfg)
	wantEachOnce(t, c, topic, 0, 5)
}

func TestExpiredOffsetsDoNotCopyTheTopicAgain(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(2)
	c.Produce(topic, numbered(0, 10)...)
	cfg := router.Config{Config: c.Instance(topic).Config}
	running := start(t, cfg)
	wantEachOnce(t, c, topic, 0, 10)
	stop(t, running)
	_, err := c.Admin.DeleteGroup(t.Context(), topic+"-router")
	must(t, err)
	cfg.Start = "earliest"
	kafkatest.WantError(t, start(t, cfg).Wait(), "twice", "KEYSPLIT_START=again:")

	in := c.Instance(topic)
	start(t, router.Config{Config: in.Config, Start: "again:latest"})
	in.Log.WaitFor("msg=reading")
	c.Produce(topic, numbered(10, 20)...)
	wantEachOnce(t, c, topic, 0, 20)
}

func TestAGroupOfOtherConsumersIsRefused(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.NewClient(kgo.ConsumerGroup(topic+"-router"), kgo.ConsumeTopics(c.Topic(1)))
	c.WaitForMembers(topic+"-router", 1)
	kafkatest.WantError(t, start(t, router.Config{Config: c.Instance(topic).Config}).Wait(), "KEYSPLIT_GROUP")
}

func TestRecordsDeletedBeforeTheyWereReadStopTheRouter(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.Produce(topic, numbered(0, 5)...)
	cfg := router.Config{Config: c.Instance(topic).Config}
	running := start(t, cfg)
	wantEachOnce(t, c, topic, 0, 5)
	stop(t, running)

	c.Produce(topic, numbered(5, 10)...)
	c.DeleteBefore(topic, 0, 8)
	kafkatest.WantError(t, start(t, cfg).Wait(), "out of range", "--reset-offsets")
	c.WaitForRecords(topic+"-split", 5)
}

func TestATopicCreatedAgainStopsTheRouter(t *testing.T) {
	for _, suffix := range []string{"", "-split"} {
		t.Run("T"+suffix, func(t *testing.T) {
			t.Parallel()
			c := kafkatest.New(t)
			topic := c.Topic(1)
			c.Produce(topic, numbered(0, 5)...)
			running := start(t, router.Config{Config: c.Instance(topic).Config})
			wantEachOnce(t, c, topic, 0, 5)
			_, err := c.Admin.DeleteTopic(t.Context(), topic+suffix)
			must(t, err)
			kafkatest.Eventually(t, "creating it again", func() error {
				_, err := c.Admin.CreateTopic(t.Context(), 1, -1, nil, topic+suffix)
				return err
			})
			kafkatest.WantError(t, running.Wait(), topic+suffix+`" was deleted`)
		})
	}
}

func TestWhatCannotWorkIsRefusedWithItsFix(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.CreateTopic(topic+"-compacted", 1, "cleanup.policy=compact")
	for want, change := range map[string]func(*router.Config){
		"KEYSPLIT_TOPIC is not set":      func(c *router.Config) { c.Topic = "" },
		"check KEYSPLIT_TOPIC":           func(c *router.Config) { c.Topic += "-missing" },
		"a topic's name":                 func(c *router.Config) { c.Topic = "a b" },
		"a topic of its own":             func(c *router.Config) { c.SplitTopic = c.Topic },
		"cleanup.policy to delete":       func(c *router.Config) { c.SplitTopic = topic + "-compacted" },
		"exactly-once, at-least-once":    func(c *router.Config) { c.Guarantee = "always" },
		"KEYSPLIT_CHOICES is -1":         func(c *router.Config) { c.Choices = -1 },
		"KEYSPLIT_STRATEGY is \"other\"": func(c *router.Config) { c.Strategy = "other" },
		"KEYSPLIT_START is \"soon\"":     func(c *router.Config) { c.Start = "soon" },
	} {
		cfg := router.Config{Config: c.Instance(topic).Config}
		change(&cfg)
		kafkatest.WantError(t, start(t, cfg).Wait(), want)
	}
}
