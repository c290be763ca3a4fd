package check

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Topics reads a source topic and the topics derived from it to their ends, and
// returns c's verdict. Nothing may be writing them.
func (c *Checker) Topics(ctx context.Context, brokers []string, source string, isolation kgo.IsolationLevel) (Verdict, error) {
	for _, topic := range []struct {
		suffix string
		take   func(*kgo.Record)
	}{{"", c.Source}, {"-split", c.Split}, {"-merged", c.Merged}, {"-dead", c.Dead}} {
		if c.order != nil && topic.suffix == "-merged" {
			continue
		}
		if err := read(ctx, brokers, source+topic.suffix, isolation, topic.take); err != nil {
			return Verdict{}, fmt.Errorf("checking topic %s: %w", source+topic.suffix, err)
		}
	}
	return c.Verdict(), nil
}

func read(ctx context.Context, brokers []string, topic string, isolation kgo.IsolationLevel, take func(*kgo.Record)) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(brokers...), kgo.ConsumeTopics(topic), kgo.FetchIsolationLevel(isolation),
		kgo.KeepControlRecords(), // A partition's last offset is often a transaction's marker.
		kgo.FetchMaxBytes(4<<20), kgo.FetchMaxWait(250*time.Millisecond))
	if err != nil {
		return err
	}
	defer client.Close()
	// Up to the high watermark, so that an open transaction hides nothing.
	listed, err := kadm.NewClient(client).ListEndOffsets(ctx, topic)
	if err = errors.Join(err, listed.Error()); err != nil {
		return err
	}
	ends := map[int32]int64{}
	listed.Each(func(o kadm.ListedOffset) {
		if o.Offset > 0 {
			ends[o.Partition] = o.Offset
		}
	})
	for len(ends) > 0 {
		polling, cancel := context.WithTimeout(ctx, time.Minute)
		fetches := client.PollFetches(polling)
		cancel()
		if err := fetches.Err(); err != nil {
			return fmt.Errorf("reading up to offsets %v: %w", ends, err)
		}
		fetches.EachRecord(func(r *kgo.Record) {
			if !r.Attrs.IsControl() {
				take(r)
			}
			if r.Offset+1 >= ends[r.Partition] {
				delete(ends, r.Partition)
			}
		})
	}
	return nil
}
