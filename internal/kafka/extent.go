package kafka

import (
	"context"
	"fmt"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Extent is the offsets that a partition holds: from its log start up to its high watermark.
type Extent struct{ Start, End int64 }

// Extents returns the extent of every partition of a topic.
func Extents(ctx context.Context, client *kgo.Client, topic string) (map[int32]Extent, error) {
	starts, err := Offsets(ctx, client, topic, LogStart)
	if err != nil {
		return nil, err
	}
	ends, err := Offsets(ctx, client, topic, HighWatermark)
	extents := make(map[int32]Extent, len(ends))
	for partition, end := range ends {
		extents[partition] = Extent{starts[partition], end}
	}
	return extents, err
}

// FirstTime returns the earliest timestamp, in Unix milliseconds, with which a
// partition of the topic starts. It needs no right to read the topic.
func FirstTime(ctx context.Context, client *kgo.Client, topic string) (first int64, found bool, err error) {
	listed, err := kadm.NewClient(client).ListOffsetsAfterMilli(ctx, 0, topic)
	if err == nil {
		err = listed.Error()
	}
	if err != nil {
		return 0, false, fmt.Errorf("listing the offsets of topic %q: %w", topic, err)
	}
	for _, o := range listed[topic] {
		if o.Timestamp > 0 && (!found || o.Timestamp < first) {
			first, found = o.Timestamp, true
		}
	}
	return first, found, nil
}
