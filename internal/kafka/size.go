package kafka

import (
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Size returns an upper bound on the size of a batch that holds only r,
// uncompressed, which is what counts against a topic's [Topic.Limit].
func Size(r *kgo.Record) int {
	const batchFraming, headerFraming = 112, 10
	size := batchFraming + len(r.Key) + len(r.Value)
	for _, h := range r.Headers {
		size += headerFraming + len(h.Key) + len(h.Value)
	}
	return size
}

// Limit returns the largest [Size] of a record that can be written to the topic.
func (t Topic) Limit() int { return min(t.MaxBytes(), MaxBatchBytes) }

// TooLarge explains that something of this size cannot be written to the topic.
func (t Topic) TooLarge(what string, size int) error {
	return fmt.Errorf("%s takes %d bytes uncompressed, and topic %q takes at most %d: raise its max.message.bytes",
		what, size, t.Name, t.Limit())
}
