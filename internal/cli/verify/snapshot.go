package verify

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/keysplit/keysplit/internal/cli/resend"
	"github.com/keysplit/keysplit/internal/kafka"
)

// snapshot is what the groups had committed around the moment at which the
// ends of the split and dead-letter topics were taken.
type snapshot struct {
	// routed is the router's offsets before that moment. Each record below them must have a copy.
	routed map[int32]kadm.Offset
	// unrouted is the source topic past the router's offsets after that moment.
	// The records between the two were in flight, and may have a copy or not.
	unrouted []kafka.ScanSpan
	// exact is whether none of the unrouted records should have a copy.
	exact bool
	// replayed has each service's replay offsets, unless we may not see them.
	replayed map[string]map[int32]kadm.Offset
}

// takeSnapshot fixes the ranges. On a live pipeline, the order of its steps is what makes them agree.
func (a *audit) takeSnapshot(ctx context.Context) (err error) {
	a.snapshot = snapshot{replayed: map[string]map[int32]kadm.Offset{}}
	if a.routed, err = a.committed(ctx, a.Group, a.Topic); err != nil {
		return err
	}
	if len(a.routed) == 0 {
		return fmt.Errorf("group %q has no offsets on topic %q, so nothing says how far it was routed: start the router, or name its group in KEYSPLIT_GROUP", a.Group, a.Topic)
	}
	since := a.since
	if a.untimed {
		since = earliest
	}
	if err := a.measure(ctx, a.split, since, a.limits.open); err != nil {
		return err
	}
	// A letter's timestamp is not its record's, so all of them are read.
	if err := a.measure(ctx, a.dead, earliest, a.limits.open); err != nil {
		return err
	}
	after, stable, err := a.stable(ctx, a.Group, a.Topic)
	if err != nil {
		return err
	}
	a.exact = stable && a.Guarantee == "exactly-once"
	for _, service := range []string{"router", "worker"} {
		offsets, stable, err := a.stable(ctx, resend.ReplayGroup(a.Topic, service), a.DeadTopic)
		if err != nil && !kafka.IsFatal(err) {
			return err
		}
		if stable {
			a.replayed[service] = offsets
		}
	}

	if err := a.measure(ctx, a.source, since, 0); err != nil {
		return err
	}
	for i := range a.source.parts {
		p, partition := &a.source.parts[i], int32(i)
		if at := a.routed[partition].At; at > p.end {
			return fmt.Errorf("group %q is at offset %d of topic %q partition %d, which ends at %d: the topic was replaced or has lost records, or the offset was set past its end",
				a.Group, at, a.Topic, partition, p.end)
		}
		reached := min(max(after[partition].At, a.routed[partition].At, p.from), p.stable)
		a.unrouted = append(a.unrouted, kafka.ScanSpan{Partition: partition, From: reached, To: p.stable})
		p.end = reached
	}
	return nil
}

func (a *audit) committed(ctx context.Context, group, topic string) (offsets map[int32]kadm.Offset, err error) {
	err = retry(ctx, patience, func(ctx context.Context) error {
		offsets, err = kafka.Committed(ctx, a.client, group, topic)
		return err
	})
	return offsets, err
}

// stable is committed, after a short wait for a transaction that is about to
// change the offsets. ok is false if there still is one.
func (a *audit) stable(ctx context.Context, group, topic string) (offsets map[int32]kadm.Offset, ok bool, err error) {
	err = retry(ctx, a.limits.open, func(ctx context.Context) error {
		offsets, err = kafka.Stable(ctx, a.client, group, topic)
		return err
	})
	if err == nil {
		return offsets, true, nil
	}
	offsets, err = a.committed(ctx, group, topic)
	return offsets, false, err
}

// maybeReplayed reports whether a service's letter, written at that time, may have been sent back.
func (a *audit) maybeReplayed(service string, letter position, written time.Time) bool {
	// Kafka forgets the offsets of an idle group: by default after a week, and in old releases after a day.
	const remembered = 24 * time.Hour
	offsets, known := a.replayed[service]
	if at, ok := offsets[letter.partition]; ok {
		return letter.offset < at.At
	}
	return !known || a.began.Sub(written) > remembered
}

// reportRanges says which offsets of the source topic lie outside the audit.
func (a *audit) reportRanges() {
	for i, p := range a.source.parts {
		routed := a.routed[int32(i)].At
		a.report.Ranges = append(a.report.Ranges, Range{Partition: int32(i), From: p.from, To: max(p.from, min(routed, p.stable))})
		a.report.skip(notRouted, a.Topic, int32(i), max(routed, p.from), a.unrouted[i].To, 0)
		a.report.skip(sourceDeleted, a.Topic, int32(i), 0, p.intact, 0)
		a.report.skip(beforeSince, a.Topic, int32(i), p.intact, p.from, 0)
	}
	if a.untimed {
		a.report.note("Topic %s replaces timestamps, so records were matched without them, and both topics were read whole.", a.SplitTopic)
	}
}
