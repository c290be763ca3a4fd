package resend

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/job/header"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/partitioner"
	"github.com/keysplit/keysplit/router"
)

// stampBytes is the room that a record must leave for the router's headers.
const stampBytes = 128

// Router makes the copies that a router with the same settings would.
type Router struct {
	cfg    router.Config
	split  kafka.Topic
	routes *partitioner.Partitioner
	pinned map[string]bool
}

// NewRouter returns a Router to the split topic.
func NewRouter(cfg router.Config, split kafka.Topic) (*Router, error) {
	routes, err := partitioner.New(partitioner.Config{Strategy: cfg.Strategy, Choices: cfg.Choices}, split.Partitions)
	if err != nil {
		return nil, fmt.Errorf("KEYSPLIT_STRATEGY or KEYSPLIT_CHOICES: %w", err)
	}
	pinned := map[string]bool{}
	for _, key := range cfg.PinnedKeys {
		if digits, ok := strings.CutPrefix(key, "hex:"); ok {
			decoded, err := hex.DecodeString(digits)
			if err != nil {
				return nil, fmt.Errorf("KEYSPLIT_PINNED_KEYS has %.60q: %w", key, err)
			}
			key = string(decoded)
		}
		pinned[key] = true
	}
	return &Router{cfg, split, routes, pinned}, nil
}

// Candidates appends to dst the partitions that a key's records can go to.
func (rt *Router) Candidates(dst []int32, key []byte) []int32 {
	if key != nil && rt.pinned[string(key)] {
		return append(dst, partitioner.Home(key, rt.split.Partitions))
	}
	return rt.routes.Candidates(dst, key)
}

// Route returns what goes to the split topic for a record of the source topic:
// one copy, or several of a tombstone that is broadcast.
func (rt *Router) Route(r *kgo.Record) []*kgo.Record {
	headers := r.Headers
	if rt.cfg.OriginHeader {
		origin := header.Text(keysplit.HeaderOrigin, fmt.Sprintf("%d:%d", r.Partition, r.Offset))
		headers = append(header.AppendWithout(nil, headers, keysplit.HeaderOrigin), origin)
	}
	copies := []*kgo.Record{rt.Copy(r, headers)}
	if r.Value == nil && r.Key != nil && rt.cfg.Tombstones == "broadcast" {
		headers = append(slices.Clip(headers), header.Text(keysplit.HeaderCopy, "true"))
		for _, partition := range rt.Candidates(nil, r.Key) {
			if partition != copies[0].Partition {
				copies = append(copies, rt.copyTo(partition, r, headers))
			}
		}
	}
	return copies
}

// Copy returns one copy of r with these headers, for one of its key's candidates.
func (rt *Router) Copy(r *kgo.Record, headers []kgo.RecordHeader) *kgo.Record {
	if r.Key != nil && rt.pinned[string(r.Key)] {
		return rt.copyTo(partitioner.Home(r.Key, rt.split.Partitions), r, headers)
	}
	return rt.copyTo(rt.routes.Route(r.Key), r, headers)
}

func (rt *Router) copyTo(partition int32, r *kgo.Record, headers []kgo.RecordHeader) *kgo.Record {
	return &kgo.Record{
		Topic: rt.split.Name, Partition: partition, Key: r.Key, Value: r.Value, Timestamp: r.Timestamp,
		Headers: append(header.AppendWithout(nil, headers, keysplit.HeaderSource), header.Text(keysplit.HeaderSource, strconv.Itoa(int(partition)))),
	}
}

// Oversize reports whether a copy of r fits the split topic only if it compresses.
func (rt *Router) Oversize(r *kgo.Record) bool { return kafka.Size(r)+stampBytes > rt.split.Limit() }

// Refusal returns why the split topic would not take a copy of r, or nil if it would.
func (rt *Router) Refusal(r *kgo.Record) error { return Refusal(rt.split, r, stampBytes) }

// Refusal returns why a topic would not take r with so many more bytes, or nil if it would.
func Refusal(topic kafka.Topic, r *kgo.Record, more int) error {
	if size := kafka.Size(r) + more; size > topic.Limit() && size-gzipSaves(r) > topic.Limit() {
		return topic.TooLarge("the record", size)
	}
	at, err := kafka.Millis(r)
	if err != nil || at == -1 || topic.Configs[kafka.TimestampType] == "LogAppendTime" {
		return err
	}
	config, distance := kafka.MaxBeforeMs, time.Now().UnixMilli()-at
	if distance < 0 {
		config, distance = kafka.MaxAfterMs, -distance
	}
	if limit, ok := topic.Int(config); ok && limit >= 0 && distance > limit {
		return fmt.Errorf("the record's timestamp, %s, is further from now than topic %q takes: raise its %s",
			r.Timestamp.UTC().Format(time.RFC3339), topic.Name, config)
	}
	return nil
}
