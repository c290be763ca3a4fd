package router

import (
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	unlimited   = math.MaxInt64
	noTimestamp = -1
)

// gate finds the records whose timestamps the split topic would refuse. Left to
// the broker, each would cost several requests, and a backfill has millions.
type gate struct {
	split kafka.Topic
	log   *slog.Logger
	// How far a timestamp may be from now, and the age at which retention may
	// delete a record, in milliseconds.
	ahead, behind, retention int64
	// now is read once for each commit, and again before calling a record early.
	now int64
}

func newGate(split kafka.Topic, log *slog.Logger) gate {
	limit := func(config string) int64 {
		if ms, ok := split.Int(config); ok && ms >= 0 && split.Configs[kafka.TimestampType] != "LogAppendTime" {
			return ms
		}
		return unlimited
	}
	if split.Configs[kafka.TimestampType] == "LogAppendTime" {
		log.Warn("the split topic replaces each record's timestamp, so windows would use the time of routing: set its message.timestamp.type to CreateTime", "topic", split.Name)
	}
	return gate{
		split: split, log: log,
		ahead: limit(kafka.MaxAfterMs), behind: limit(kafka.MaxBeforeMs), retention: limit(kafka.RetentionMs),
	}
}

// forgetTime makes the next check read the clock.
func (g *gate) forgetTime() { g.now = 0 }

func (g *gate) check(r *kgo.Record) error {
	at, err := kafka.Millis(r)
	if err != nil {
		return err
	}
	if g.now == 0 || at-g.now > g.ahead {
		g.now = time.Now().UnixMilli()
	}
	switch age := g.now - at; {
	case at == noTimestamp:
	case -age > g.ahead:
		return g.refuse(r, "ahead", kafka.MaxAfterMs)
	case age > g.behind:
		return g.refuse(r, "back", kafka.MaxBeforeMs)
	case age > g.retention:
		g.log.Warn("records are older than the split topic's retention, and may be deleted before they are read: raise its retention.ms",
			"topic", g.split.Name, "timestamp", r.Timestamp.UTC())
		g.retention = unlimited // Once is enough.
	}
	return nil
}

func (g *gate) refuse(r *kgo.Record, direction, config string) error {
	return fmt.Errorf("the record's timestamp, %s, is further %s than topic %q takes: raise its %s",
		r.Timestamp.UTC().Format(time.RFC3339), direction, g.split.Name, config)
}
