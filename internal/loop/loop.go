// Package loop is the consume-transform-produce loop that every service runs.
//
// Three rules make it exactly once:
//
//  1. Rebalances wait for the commit. From the first record polled until its
//     offsets are committed, the group cannot move; when it wants to, the loop
//     commits early. So an ordinary rebalance aborts nothing.
//  2. A commit counts only in the group generation that assigned its
//     partitions. The group is eager: each generation starts from the committed
//     offsets, with the whole assignment, so no missed callback matters, and a
//     paused former owner is refused.
//  3. Anything unexpected ends the session. Its client is closed, what was
//     staged is dropped, and a new session starts from what Kafka holds.
package loop

import (
	"context"
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/time/rate"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/internal/window"
)

// Stage is what a service does with its records. One goroutine calls it.
//
// An error from Prepare or Assign is retried unless it is [kafka.Fatalf].
// An error from Process or Flush stops the service unless it is [Reject].
type Stage interface {
	// Prepare starts a session by finding or creating the stage's topics. A
	// change in their partition counts starts a new session.
	Prepare(ctx context.Context) (Topics, error)
	// Assign gives the stage all its input partitions, and makes it drop what
	// it has staged. ctx ends when the group wants to move on.
	Assign(ctx context.Context, owned map[int32]Position) error
	// Process takes one record, which it may change and pass to out. It must
	// copy what it keeps, as the memory is reused. ctx ends when the service is to stop.
	Process(ctx context.Context, r *kgo.Record, out *Output) error
	// Held estimates the bytes staged since the last commit.
	Held() int
	// Flush writes what is staged, to be committed with the offsets so far.
	Flush(out *Output) error
	// Committed follows a Flush once its output is committed. It must not write.
	Committed(out *Output)
}

// Topics are the topics of a stage.
type Topics struct {
	Input   kafka.Topic
	Outputs []kafka.Topic
}

// Position is a group's committed place in a partition.
type Position struct {
	// Offset is the next one to read, or -1 if nothing is committed.
	Offset int64
	// Ours is whether this loop committed it, as against a person or a tool.
	Ours bool

	clock window.Clock
}

// rejection is a record's own fault.
type rejection struct{ error }

// Reject is what Process returns for a record that it cannot take, having
// changed neither it nor the stage. The loop writes the record to the
// dead-letter topic or stops at it.
func Reject(reason error) error { return rejection{reason} }

const (
	// maxHeld is how many bytes, staged or written, bring on an early commit.
	// It is small enough to be written well within a transaction's timeout.
	maxHeld = 32 << 20
	minHeld = 256 << 10
	// stopTimeout is how long the last commit may take.
	stopTimeout = 10 * time.Second
	// resumeDelay is how long the first records after a takeover wait for their
	// commit. Output has paused already, so it does not also wait out a period.
	resumeDelay = 250 * time.Millisecond
)

// Loop runs a stage in a consumer group.
type Loop struct {
	svc     *service.Service
	stage   Stage
	period  time.Duration
	metrics *metrics
	// budget is the staged size at which to flush early. It shrinks when
	// sessions fail, so that a slow cluster is not sent the same oversized
	// transaction for ever.
	budget int
	// ids are the topics' identities when first seen.
	ids map[string][16]byte
	// input is the stage's input topic. Until Prepare has named it, only a
	// router can have used its own, which is the source.
	input string
	// patience is how long work may wait before the service counts as stuck.
	patience time.Duration

	deadLog, outageLog rate.Sometimes
}

// New returns a loop. With a period, all output is held for a commit each
// period, which may be longer than a transaction can stay open. With none, the
// stage streams: its input partitions are interleaved, and its output is written
// as it comes and committed within moments.
func New(svc *service.Service, stage Stage, period time.Duration) *Loop {
	return &Loop{
		svc: svc, stage: stage, period: period, metrics: newMetrics(svc),
		budget: maxHeld, input: svc.Topic, ids: map[string][16]byte{},
		patience: max(time.Minute, 6*svc.Failover) + 2*period, // A rebalance alone may take 4 failovers.
		deadLog:  rate.Sometimes{Interval: 10 * time.Second}, outageLog: rate.Sometimes{Interval: 30 * time.Second},
	}
}

// Run runs sessions until ctx ends or an error needs a person.
func (l *Loop) Run(ctx context.Context) error {
	const firstWait, longestWait = 100 * time.Millisecond, 3 * time.Second
	wait := firstWait
	for {
		began := time.Now()
		err := l.explain(l.session(ctx))
		l.svc.Health.SetUnready("reconnecting to Kafka")
		switch {
		case kafka.IsFatal(err):
			return err
		case ctx.Err() != nil:
			if err != nil && !errors.Is(err, ctx.Err()) {
				l.svc.Logger.Warn("stopped without a last commit; the next instance reads those records again", "cause", err)
			}
			l.svc.Logger.Info("stopped")
			return nil
		case errors.Is(err, errTopicGrew):
			l.svc.Logger.Info("rejoining the group", "cause", err)
			continue
		}
		if time.Since(began) > time.Minute {
			wait = firstWait
		}
		l.metrics.restarts.Inc()
		l.svc.Logger.Warn("starting again from the last commit", "cause", err, "in", wait)
		kafka.Pause(ctx, wait)
		wait = min(2*wait, longestWait)
	}
}
