package doctor

import (
	"fmt"

	"github.com/keysplit/keysplit/internal/kafka"
)

// checkLikeness looks for a topic that is less durable or less bounded than the source.
func (c *checkup) checkLikeness(topic kafka.Topic) {
	const check = "topics"
	source, ok := c.topics[c.Topic]
	if !ok || topic.Name == c.Topic {
		return
	}
	if topic.Replicas < source.Replicas {
		c.add(Warning, check, fmt.Sprintf("%q has %s and %q has %d, so it survives the loss of fewer brokers", topic.Name, count(topic.Replicas, "replica"), source.Name, source.Replicas),
			"add replicas with kafka-reassign-partitions")
	}
	least, _ := source.Int(kafka.MinInSync)
	if n, known := topic.Int(kafka.MinInSync); known && n < least {
		c.add(Warning, check, fmt.Sprintf("%q has %s=%d and %q has %d, so it acknowledges writes that fewer brokers hold", topic.Name, kafka.MinInSync, n, source.Name, least),
			fmt.Sprintf("set its %s to %d", kafka.MinInSync, least))
	}
	if topic.Configs[kafka.UncleanElection] == "true" && source.Configs[kafka.UncleanElection] == "false" {
		c.add(Warning, check, fmt.Sprintf("%q allows unclean leader elections and %q does not, so it can lose committed records", topic.Name, source.Name),
			fmt.Sprintf("set its %s to false", kafka.UncleanElection))
	}
	if topic.Name != c.MergedTopic && topic.Expires() && !topic.Bounded() && source.Bounded() {
		c.add(Warning, check, fmt.Sprintf("%q has no limit on age or size, although %q has, so it grows until the disks are full", topic.Name, source.Name),
			fmt.Sprintf("set its %s or %s", kafka.RetentionBytes, kafka.RetentionMs))
	}
}
