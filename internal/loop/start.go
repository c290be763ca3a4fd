package loop

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/claim"
)

// Start is where a group with no offsets begins. The zero Start is the oldest
// record, whatever has been written before.
type Start struct {
	text  string
	edge  kafka.Edge
	group string // to take over from
	// guarded refuses to start if the output has been written.
	guarded bool
	// lastResort applies edge and group only if it has.
	lastResort bool
}

// OnlyAgain returns the start of a service that shares KEYSPLIT_START with the
// router. It reads its input whole, unless its output has been written before.
func (s Start) OnlyAgain() Start {
	s.lastResort = true
	return s
}

// ParseStart reads KEYSPLIT_START.
func ParseStart(text string) (Start, error) {
	s := Start{text: cmp.Or(text, "earliest"), edge: kafka.LogStart}
	kind, rest, _ := strings.Cut(s.text, ":")
	if s.guarded = !strings.EqualFold(kind, "again"); !s.guarded {
		kind, rest, _ = strings.Cut(rest, ":")
	}
	switch kind, rest = strings.ToLower(kind), strings.TrimSpace(rest); {
	case kind == "group" && rest != "":
		s.group = rest
	case kind == "latest" && rest == "":
		s.edge = kafka.LastStable
	case kind != "earliest" || rest != "":
		return Start{}, fmt.Errorf("KEYSPLIT_START is %.60q: use earliest, latest or group:NAME", text)
	}
	return s, nil
}

// start gives a new group its first offsets, for every partition at once. From
// then on a partition with no offset can only be a new one, to be read whole.
func (s *session) start(ctx context.Context) error {
	svc, start, output := s.svc, s.cfg.Start, s.destination.Topic
	committed, err := kafka.Committed(ctx, svc.Admin, svc.Group, s.input)
	var written, seeded bool
	var errSeeded error
	if err == nil && len(committed) == 0 && output != "" {
		if written, err = kafka.Written(ctx, svc.Admin, output); written {
			if start.guarded && s.cfg.Seeded != nil {
				seeded, errSeeded = s.cfg.Seeded(ctx)
				written = !seeded
			}
			// The offsets once more, as another instance commits its start before it writes.
			committed, err = kafka.Committed(ctx, svc.Admin, svc.Group, s.input)
		}
	}
	switch {
	case err != nil:
		return err
	case len(committed) > 0:
		return s.checkDestination(committed)
	case written && start.guarded:
		return s.refuseFirstRun(errSeeded)
	case !written && start.lastResort:
		start = Start{}
	}
	if seeded {
		svc.Logger.Info("the output topic has only totals from before a move, and what this group reads is added to them", "topic", output, "group", svc.Group)
	}

	first, err := kafka.Offsets(ctx, svc.Admin, s.input, start.edge)
	if err == nil && start.group != "" {
		err = s.continueFrom(ctx, start.group, first)
	}
	if err != nil {
		return err
	}
	oldest := start.edge == kafka.LogStart && start.group == ""
	offsets := kadm.Offsets{}
	var missed int64
	for partition, at := range first {
		offsets.Add(kadm.Offset{Topic: s.input, Partition: partition, At: at, LeaderEpoch: -1, Metadata: claim.Claim{Late: !oldest}.String()})
		missed += at
	}
	if oldest && missed > 0 && s.input != svc.Topic {
		svc.Logger.Warn("this group is new, and the oldest records of its input have been deleted: what it computes leaves them out", "topic", s.input, "offsets_missed", missed)
	}
	// The group refuses this once it has a member, whose start then stands.
	if err := kadm.NewClient(svc.Admin).CommitAllOffsets(ctx, svc.Group, offsets); err != nil {
		group, _ := kafka.DescribeGroup(ctx, svc.Admin, svc.Group)
		if s.unstarted = oldest && len(group.Members) > 0; s.unstarted { // A member of an earlier release may have committed none.
			return s.checkMembers(group)
		}
		return errors.Join(s.checkMembers(group), fmt.Errorf("committing the first offsets of group %q: %w", svc.Group, err))
	}
	svc.Logger.Info("first run of this group", "group", svc.Group, "start", cmp.Or(start.text, "earliest"))
	return nil
}

// refuseFirstRun explains why a group with no offsets does not start on an output
// that has records. errSeeded, if set, is why those could not be looked at.
func (s *session) refuseFirstRun(errSeeded error) error {
	refusal := kafka.Fatalf("topic %q has been written before, but group %q has no offsets on %q: they expired, or the group or the topic is new. "+
		"A first run could take records twice or skip some. If it is meant, set KEYSPLIT_START=again:earliest, again:latest or again:group:NAME for this one start", s.destination.Topic, s.svc.Group, s.input)
	if errSeeded != nil {
		return fmt.Errorf("%w. Totals from before a move need no such setting, but the %s could not look for them: %w", refusal, s.svc.Name, errSeeded)
	}
	return refusal
}

// checkDestination refuses offsets whose records went to another topic.
func (s *session) checkDestination(committed map[int32]kadm.Offset) error {
	stale, current := false, false
	for partition, o := range committed {
		c, err := s.parseClaim(partition, o.Metadata)
		switch to := c.Destination; {
		case err != nil:
			return err
		case to.Topic == "":
		case to.Topic != s.destination.Topic:
			return kafka.Fatalf("group %q has written what it read to topic %q, and this %s writes %q, so each topic would get only a part of the records. "+
				"Give this one a KEYSPLIT_GROUP of its own. To move the group to the new topic for good, stop it and run %s",
				s.svc.Group, to.Topic, s.svc.Name, s.destination.Topic, dropMetadata)
		default:
			stale, current = stale || to != s.destination, current || to == s.destination
		}
	}
	if stale && !current {
		s.svc.Logger.Warn("the output topic was deleted and created again since the last commit, so it lacks everything before that: "+
			"to write it again, stop the group and reset its offsets", "topic", s.destination.Topic, "group", s.svc.Group)
	}
	return nil
}

// continueFrom moves first, the start of each partition's log, on to where another group stopped.
func (s *session) continueFrom(ctx context.Context, group string, first map[int32]int64) error {
	svc := s.svc
	old, err := kafka.DescribeGroup(ctx, svc.Admin, group)
	if err != nil {
		return err
	}
	if old.Active {
		return kafka.Fatalf("group %q is still active, so what it has read is still changing: stop its consumers, then start the %s", group, svc.Name)
	}
	stopped, err := kafka.Stable(ctx, svc.Admin, group, s.input)
	if err != nil {
		return err
	}
	if len(stopped) == 0 {
		return kafka.Fatalf("group %q has no offsets on topic %q: check KEYSPLIT_START", group, s.input)
	}
	for partition, logStart := range first {
		switch o, ok := stopped[partition]; {
		case !ok:
			svc.Logger.Warn("the old group has no offset in a partition, which is read from its start", "group", group, "partition", partition)
		case o.At < logStart:
			return kafka.Fatalf("group %q stopped at offset %d of topic %q partition %d, but records before %d are deleted: to accept the gap, move that group's offset with kafka-consumer-groups --reset-offsets",
				group, o.At, s.input, partition, logStart)
		default:
			first[partition] = o.At
		}
	}
	return nil
}
