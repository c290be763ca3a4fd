package doctor_test

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestASplitTopicWithTooFewPartitionsWarns(t *testing.T) {
	c := kafkatest.New(t)
	d := deployment(c, c.Topic(2))
	c.CreateTopic(d.Topic+"-split", 1)
	expect(t, d, [3]string{"warn", "one partition", "add partitions"})
	c.AddPartitions(d.Topic+"-split", 3)
	d.Partitions = 16
	expect(t, d, [3]string{"warn", "only 4 of the 16 partitions that KEYSPLIT_PARTITIONS", "--partitions 16"})
}

func TestATopicThatIsWeakerThanTheSourceWarns(t *testing.T) {
	c := kafkatest.Fake(t, kfake.NumBrokers(3))
	d := deployment(c, c.Topic(2, "min.insync.replicas=2", "retention.ms=-1", "retention.bytes=1000000000"))
	if _, err := c.Admin.CreateTopic(t.Context(), 2, 1, map[string]*string{"retention.ms": new("-1")}, d.Topic+"-split"); err != nil {
		t.Fatal(err)
	}
	d.Services = []string{"worker"}
	expect(t, d,
		[3]string{"warn", "has 1 replica", "add replicas"},
		[3]string{"warn", "min.insync.replicas=1", "to 2"},
		[3]string{"warn", "no limit on age or size", "retention.bytes"})
}
