package loop

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/audit"
	"github.com/keysplit/keysplit/internal/loop/claim"
	"github.com/keysplit/keysplit/internal/loop/produce"
)

// mend makes whole the commit whose intent is on the anchor partition. Every
// successor checks it, but only the anchor's owner repairs it, and the rest wait.
func (g *exactlyOnce) mend(ctx context.Context, a *assignment, anchor int32, stored entries) error {
	s, intent, mine := g.s, stored[anchor].Intent, slices.Contains(a.partitions, anchor)
	id := stored[anchor].Owner.TransactionalID
	theirs := notYetError{fmt.Errorf("a commit of %q was torn, and the instance that has partition %d must repair it: see that instance's log", id, anchor)}
	if intent.Stage == claim.Repairing && !mine {
		return theirs
	}
	own := s.intent != nil && intent.Producer == s.intent.Producer && intent.Serial == s.intent.Serial
	if intent.Abridged && own {
		intent = &claim.Intent{Stage: intent.Stage, Producer: intent.Producer, Inputs: s.intent.Inputs, Outputs: s.intent.Outputs}
	}
	const unchecked = "cannot check that the last commit of an instance that has left the group is whole; if a broker crashed at the time, run keysplit verify"
	if intent.Abridged {
		s.svc.Logger.Warn(unchecked, "transactional_id", id, "cause", "it had more partitions than an offset's metadata can list")
		return nil
	}

	fates, err := audit.Fates(ctx, s.svc.Admin, intent)
	if !errors.Is(err, audit.ErrBehind) {
		g.behind = time.Time{}
	} else if g.behind.IsZero() {
		g.behind = time.Now()
	}
	switch denied := errors.Is(err, kerr.TopicAuthorizationFailed); {
	case denied && (own && s.doubted || stored[anchor].Doubted):
		if e := stored[anchor]; mine { // A restart must stop too, or it would erase the intent.
			e.Doubted = true
			_ = s.commitOffsets(ctx, a, entries{anchor: e})
		}
		return kafka.Fatalf("a commit was not confirmed, and cannot be checked (%w). It may have reached only some of %s. "+
			"Grant the %s Read on the topics that it writes, and start it again. To go on unchecked, stop the group's instances and run %s on group %q",
			err, describe(intent.Outputs), s.svc.Name, dropMetadata, s.svc.Group)
	case denied:
		s.svc.Logger.Warn(unchecked, "transactional_id", id, "cause", err, "fix", g.grantRead())
		return nil
	case !g.behind.IsZero() && time.Since(g.behind) > 4*s.svc.Failover:
		s.svc.Logger.Warn(unchecked, "transactional_id", id, "cause", err)
		return nil
	case err != nil:
		return notYetError{err}
	}

	verdict := intent.Judge(fates)
	switch {
	case !verdict.Torn() && intent.Stage != claim.Committed && slices.Contains(fates, claim.Unknown):
		s.svc.Logger.Warn(unchecked, "transactional_id", id, "cause", "its records have been deleted since")
		return nil
	case !verdict.Torn():
		return nil
	case !mine:
		return theirs
	}
	if err := g.reparable(intent, verdict, stored[anchor].Owner, stored); err != nil {
		return kafka.Fatalf("Kafka committed a transaction of %q on only some of its partitions, and that cannot be repaired: %w. "+
			"keysplit verify lists the records affected. To go on without a repair, stop the group's instances and run %s on group %q", id, err, dropMetadata, s.svc.Group)
	}
	// Read before the transaction opens: the marker may lie behind a long outage's worth of others' records.
	var records []*kgo.Record
	for _, output := range verdict.Rewrite {
		fate, err := audit.Read(ctx, s.svc.Admin, intent.Producer, output, func(r *kgo.Record) { records = append(records, kafka.Clone(r)) })
		if err != nil || fate != claim.Aborted {
			return notYetError{cmp.Or(err, errors.New("its records have just been removed"))}
		}
	}
	if err := g.repair(a, anchor, intent, verdict.Advance, records, stored); err != nil {
		return halfDoneError{fmt.Errorf("repairing a torn transaction: %w", err)}
	}
	s.metrics.repairs.Inc()
	s.svc.Logger.Warn("repaired a transaction that Kafka had committed on only some of its partitions; no record is lost or doubled",
		"transactional_id", id, "records_written_again", len(records), "to", describe(verdict.Rewrite), "offsets_advanced", verdict.Advance)
	return nil
}

func (g *exactlyOnce) grantRead() string {
	return "grant Read on the topics that the " + g.s.svc.Name + " writes"
}

// checkRights says at the start, and not only after a crash, that no commit could be checked.
func (g *exactlyOnce) checkRights(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for _, topic := range g.s.topics.written() {
		_, err := audit.Read(ctx, g.s.svc.Admin, -1, claim.Output{Topic: topic.Name, First: math.MaxInt64}, func(*kgo.Record) {})
		if errors.Is(err, kerr.TopicAuthorizationFailed) {
			g.s.svc.Logger.Warn("not allowed to read an output topic, so a transaction that a broker's crash tears cannot be repaired: "+g.grantRead(), "topic", topic.Name)
		}
	}
}

// reparable says exactly what is affected, if a verdict cannot be carried out.
func (g *exactlyOnce) reparable(intent *claim.Intent, verdict claim.Verdict, owner claim.Owner, stored entries) error {
	if len(verdict.Lost) > 0 {
		return fmt.Errorf("its records on %s were aborted, and have since been removed from the log", describe(verdict.Lost))
	}
	for _, output := range verdict.Rewrite {
		if !slices.ContainsFunc(g.s.writing.Topics, func(t kafka.Topic) bool { return t.Name == output.Topic }) {
			return fmt.Errorf("its records on %s were aborted, and this instance does not write topic %q", describe(verdict.Rewrite), output.Topic)
		}
	}
	for _, input := range intent.Inputs {
		if verdict.Advance && stored[input.Partition].Owner != owner {
			return fmt.Errorf("its offsets were aborted, and the group has since read on, so records before offset %d of topic %q partition %d may be twice on %s",
				input.Offset, g.s.input, input.Partition, describe(intent.Outputs))
		}
	}
	return nil
}

// repair writes the aborted records again, in a transaction with an intent of
// its own. That intent replaces the torn one in the same request that moves the
// offsets, so a crash at any point leaves exactly one of the two to be finished.
func (g *exactlyOnce) repair(a *assignment, anchor int32, torn *claim.Intent, advance bool, records []*kgo.Record, stored entries) error {
	s := g.s
	note := func(all entries) error {
		ctx, cancel := context.WithTimeout(s.life, g.timeout()) // A rebalance waits for this, as for any commit.
		defer cancel()
		return s.commitOffsets(ctx, a, all)
	}
	next := entries{anchor: stored[anchor]}
	for _, input := range torn.Inputs {
		if advance {
			e := stored[input.Partition]
			e.offset, e.epoch, e.Ours, e.Clock, e.Destination = input.Offset, -1, true, input.Clock, s.destination
			e.Promise = s.places.promise
			next[input.Partition] = e
		}
	}
	whole := next[anchor]
	whole.Owner, whole.Intent, whole.Doubted, whole.Repairer = g.owner(a), nil, false, claim.Owner{}
	if next[anchor] = whole; len(records) == 0 {
		return note(next)
	}

	// If the torn commit was this instance's own, others must not take its id for abandoned.
	begun := stored[anchor]
	begun.Repairer = g.owner(a)
	if err := note(entries{anchor: begun}); err != nil {
		return err
	}
	if err := g.rewrite(records); err != nil {
		return err // The next session's fence aborts what was written.
	}
	next.attach(anchor, *g.intend(claim.Repairing, s.out.writer))
	if err := note(next); err != nil {
		return err
	}
	if err := g.ask(); err != nil {
		return err
	}
	if err := g.committed(); err != nil {
		return err
	}
	return note(entries{anchor: whole}) // Others wait until the intent is gone.
}

func (g *exactlyOnce) rewrite(records []*kgo.Record) error {
	ctx, cancel := context.WithTimeout(g.s.life, g.timeout())
	defer cancel()
	writer := g.s.out.writer
	writer.Begin(ctx)
	for _, r := range records {
		writer.Write(r, produce.NoOrigin)
	}
	err := g.s.explainWrite(writer.Flush())
	if refused := writer.TakeRefused(); err == nil && len(refused) > 0 {
		return kafka.Fatalf("%w", g.s.refusal(refused[0].Record.Topic, refused[0].Err))
	}
	return err
}

func describe(outputs []claim.Output) string {
	parts := make([]string, len(outputs))
	for i, o := range outputs {
		parts[i] = fmt.Sprintf("%s partition %d from offset %d", o.Topic, o.Partition, o.First)
	}
	return strings.Join(parts, ", ")
}
