package loop

import (
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/produce"
)

// heldOverhead is the memory of a held record beyond its size.
const heldOverhead = 128

// Output takes a stage's records for the next commit. A failure to write one
// fails that commit, so the stage has no errors to handle.
type Output struct {
	session *session
	life    context.Context
	writer  *produce.Writer
	dead    string // the dead-letter topic, if one is used

	open   bool            // something is written and not committed
	ctx    context.Context // ends when that has taken too long
	cancel context.CancelFunc

	hurried bool
	held    []*kgo.Record
	bytes   int // held or written since the last commit

	written, deadLetters int
}

// Write sends a copy of r to its Topic and Partition. It opens the transaction,
// so a periodic stage calls it only from Flush. It blocks while the destination
// is behind.
func (o *Output) Write(r *kgo.Record) {
	if r.Topic == o.dead {
		o.deadLetters++
	} else {
		o.written++
	}
	o.bytes += kafka.Size(r)
	o.begin()
	o.writer.Write(r)
}

// End returns, during Committed, the offset that follows the last record
// written to a partition, or 0 if that is not known.
func (o *Output) End(topic string, partition int32) int64 { return o.writer.End(topic, partition) }

// Hold keeps a copy of r to write at the next flush.
func (o *Output) Hold(r *kgo.Record) {
	o.held = append(o.held, kafka.Clone(r))
	o.bytes += kafka.Size(r) + heldOverhead
}

// Hurry asks for a commit right after the current record or, from Flush, for
// another right after this one.
func (o *Output) Hurry() { o.hurried = true }

// Full reports whether this commit has enough, so that what can wait should.
func (o *Output) Full() bool { return o.bytes >= o.session.budget }

// release writes the held records.
func (o *Output) release() {
	for _, r := range o.held {
		o.Write(r)
	}
	o.held = nil
}

func (o *Output) begin() {
	if o.open {
		return
	}
	o.open = true
	o.ctx, o.cancel = context.WithTimeout(o.life, o.session.commitTimeout())
	if err := o.session.begin(o.ctx); err != nil {
		o.writer.Fail(fmt.Errorf("starting a commit: %w", err))
	}
	o.writer.Begin(o.ctx)
}

// wait returns once every record is acknowledged, or with the first failure.
func (o *Output) wait() error {
	o.begin()
	return o.explain(o.writer.Flush())
}

// end forgets what was written, now that it is committed or given up.
func (o *Output) end() {
	if o.open {
		o.cancel()
	}
	o.open, o.bytes, o.written, o.deadLetters = false, 0, 0, 0
}

// explain marks the refusals that a second session would meet again.
func (o *Output) explain(err error) error {
	refused, ok := errors.AsType[*produce.TopicError](err)
	var fix string
	switch {
	case !ok:
		return err
	case errors.Is(err, kerr.TopicAuthorizationFailed):
		return kafka.Fatalf("not allowed to write topic %q: grant Write on that Topic", refused.Topic)
	case kafka.Is(err, kerr.MessageTooLarge, kerr.RecordListTooLarge):
		fix = "raise its max.message.bytes"
	case errors.Is(err, kerr.InvalidTimestamp):
		fix = "widen its message.timestamp.before.max.ms and message.timestamp.after.max.ms (before Kafka 3.6, message.timestamp.difference.max.ms)"
	case errors.Is(err, kerr.InvalidRecord):
		fix = "check its cleanup.policy, as a compacted topic refuses null keys, and any schema validation"
	case errors.Is(err, kerr.UnsupportedCompressionType),
		errors.Is(err, kerr.UnsupportedForMessageFormat) && o.session.svc.Compression != "none":
		fix = "set KEYSPLIT_COMPRESSION to a codec that the cluster supports, or none"
	default:
		return err
	}
	return kafka.Fatalf("topic %q refused a record (%w): %s", refused.Topic, refused.Err, fix)
}
