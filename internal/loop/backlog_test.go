package loop_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// stalled returns a topic with a backlog in both partitions. The leader of
// partition 1 answers no fetch until mend is called.
func stalled(t *testing.T) (c *kafkatest.Cluster, topic string, mend func()) {
	t.Helper()
	c = kafkatest.Fake(t, kfake.NumBrokers(2))
	topic = fill(c)
	c.CreateTopic(topic+"-split", 2)
	var first kadm.Offsets // As a router commits them. Without an offset, no backlog is known.
	for partition := range int32(2) {
		first.AddOffset(topic, partition, 0, -1)
		if err := c.Fake.MoveTopicPartition(topic, partition, partition); err != nil {
			t.Fatal(err)
		}
		if err := c.Fake.MoveTopicPartition(topic+"-split", partition, 0); err != nil {
			t.Fatal(err)
		}
	}
	if err := c.Admin.CommitAllOffsets(t.Context(), topic+"-copier", first); err != nil {
		t.Fatal(err)
	}
	mended, mend := context.WithCancel(t.Context())
	t.Cleanup(mend)
	c.Fake.ControlKey(kmsg.Fetch.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
		if c.Fake.CurrentNode() == 1 && mended.Err() == nil {
			c.Fake.SleepControl(func() { <-mended.Done() })
		}
		return nil, nil, false
	})
	return c, topic, mend
}

func TestRecordsWaitForASlowPartitionAndThenGoOnWithoutIt(t *testing.T) {
	t.Parallel()
	c, topic, mend := stalled(t)
	in := c.Instance(topic)
	in.Config.Failover = 6 * time.Second
	began := time.Now()
	new(copier).start(t, in, 0)

	var got []string
	for _, r := range c.WaitForRecords(topic+"-split", 5) {
		got = append(got, string(r.Value))
	}
	if waited := time.Since(began); waited < in.Config.Failover/4 {
		t.Errorf("partition 1 was given up on after %v", waited)
	}
	if slices.Sort(got); fmt.Sprint(got) != "[0 2 4 6 8]" {
		t.Errorf("%v were copied, want partition 0", got)
	}
	mend()
	wantCopied(t, c, topic)
}
