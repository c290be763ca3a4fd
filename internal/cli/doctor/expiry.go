package doctor

import (
	"context"
	"fmt"
	"strings"

	"github.com/keysplit/keysplit/internal/kafka"
)

// checkExpiry says where KEYSPLIT_TTL cannot see a backlog. The aggregator runs all the same.
func (c *checkup) checkExpiry(ctx context.Context) {
	const check = "expiry"
	for i, group := range c.ExpiryGroups {
		topic := []string{c.Topic, c.SplitTopic}[i]
		if i == 0 && c.Topic == c.SplitTopic {
			continue
		}
		_, err := kafka.Lookup(ctx, c.client, topic)
		if err == nil {
			_, err = kafka.Committed(ctx, c.client, group, topic)
		}
		if kafka.IsFatal(err) {
			message, fix, _ := strings.Cut(err.Error(), ": ")
			c.add(Warning, check, fmt.Sprintf("the aggregator is %s, so a backlog on %q can make KEYSPLIT_TTL expire keys that are not idle", message, topic), fix)
		}
	}
}
