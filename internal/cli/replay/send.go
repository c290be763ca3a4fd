package replay

import (
	"context"
	"hash/maphash"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/cli/resend"
	"github.com/keysplit/keysplit/internal/job/header"
	"github.com/keysplit/keysplit/internal/job/registry"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/partitioner"
)

// parcel is what becomes of one letter. One with no outcome only moves the group's offset.
type parcel struct {
	at      resend.Place // of the letter
	letter  resend.Letter
	outcome Outcome
	records []*kgo.Record // to write
}

func (p *parcel) mark() kgo.RecordHeader { return header.Text(keysplit.HeaderReplayed, p.at.String()) }

// requeue puts the letter back on the dead-letter topic. If that is what was
// refused, it omits the record. It reports false if there is nothing left to try.
func (p *parcel) requeue(dead kafka.Topic, refusal error) bool {
	switch {
	case p.outcome != Refused:
		p.outcome, p.letter.Reason = Refused, refusal.Error()
	case p.letter.Record != nil:
		p.letter.Record = nil
	default:
		return false
	}
	p.records = []*kgo.Record{p.letter.Seal(dead, p.mark())}
	return true
}

// topic is one that records are written to or, for a letter that omits one, read from.
type topic struct {
	kafka.Topic
	router *resend.Router
	extent []kafka.ScanSpan
}

func (r *replayer) topic(ctx context.Context, name string) (t *topic, err error) {
	if t = r.topics[name]; t != nil {
		return t, nil
	}
	t = new(topic)
	if t.Topic, err = r.describe(ctx, name); err != nil {
		return nil, err
	}
	if t.extent, err = r.extent(ctx, name); err != nil {
		return nil, err
	}
	t.router, err = resend.NewRouter(r.Config.Config, t.Topic)
	r.topics[name] = t
	return t, err
}

// destination returns where a letter's record goes, or "" if it is not this pipeline's.
func (r *replayer) destination(origin resend.Place) string {
	switch {
	case r.service == "router" && origin.Topic == r.Topic && r.Topic != r.SplitTopic:
		return r.SplitTopic // The source topic's other consumers have had it.
	case r.service == "worker" && origin.Topic == r.Topic && r.Topic == r.SplitTopic:
		return r.ResultsTopic // As partials: the source topic is not ours to write.
	case r.service == "worker" && origin.Topic == r.SplitTopic, r.service != "router" && origin.Topic == r.ResultsTopic:
		return origin.Topic
	}
	return ""
}

// pack decides a parcel's outcome, and what to write for it.
func (r *replayer) pack(ctx context.Context, p *parcel) error {
	name := r.destination(p.letter.Origin)
	if name == "" {
		if p.outcome = OtherTopic; p.letter.Origin.Topic == r.MergedTopic {
			p.outcome = Snapshot
		}
		return nil
	}
	to, err := r.topic(ctx, name)
	if err != nil {
		return err
	}
	record := p.letter.Record
	if record == nil {
		if record, err = r.fetch(ctx, p.letter); err != nil || record == nil {
			p.outcome = Gone
			return err
		}
	}
	var refusal error
	switch _, ours := header.Get(record, header.Partial); {
	case r.service == "router":
		p.records, refusal = to.router.Route(record), to.router.Refusal(record)
	case p.letter.Origin.Topic == r.Topic:
		if r.standIn == nil {
			if r.standIn, err = r.newStandIn(ctx, to); err != nil {
				return err
			}
		}
		if p.records, refusal = r.standIn.partials(ctx, record, p.mark()); registry.Unavailable(refusal) {
			return refusal
		}
	case name == r.SplitTopic:
		again := to.router.Copy(record, append(header.AppendWithout(nil, record.Headers, keysplit.HeaderReplayed), p.mark()))
		p.records, refusal = []*kgo.Record{again}, resend.Refusal(to.Topic, again, 0)
	case r.Snapshots && !ours:
		p.outcome = Snapshot
		return nil
	default:
		// Behind later deltas, one with an offset would pass for a repeat.
		headers := header.AppendWithout(nil, record.Headers, keysplit.HeaderOffset)
		again := &kgo.Record{
			Topic: name, Partition: partitioner.Home(record.Key, to.Partitions), Timestamp: record.Timestamp,
			Key: record.Key, Value: record.Value, Headers: header.AppendWithout(headers[:0], headers, header.Forwarded),
		}
		p.records, refusal = []*kgo.Record{again}, resend.Refusal(to.Topic, again, 0)
	}
	if p.outcome = Replayed; refusal != nil {
		p.requeue(r.dead, refusal)
	}
	return nil
}

// fetch returns the record that a letter omits, or nil if it is no longer at its origin.
func (r *replayer) fetch(ctx context.Context, l resend.Letter) (record *kgo.Record, err error) {
	from, err := r.topic(ctx, l.Origin.Topic)
	if err != nil {
		return nil, err
	}
	if int(l.Origin.Partition) >= len(from.extent) || l.Origin.Offset < 0 || l.Origin.Offset >= from.extent[l.Origin.Partition].To {
		return nil, nil
	}
	err = kafka.Scan{Record: func(found *kgo.Record) error {
		// A topic that was replaced has another record there.
		if !found.Attrs.IsControl() && found.Timestamp.UnixMilli() == l.Timestamp.UnixMilli() {
			record = kafka.Clone(found)
			record.Offset = found.Offset
		}
		return nil
	}}.Run(ctx, r.client, from.Topic, []kafka.ScanSpan{{Partition: l.Origin.Partition, From: l.Origin.Offset, To: l.Origin.Offset + 1}})
	return record, err
}

// origins remembers which records the last million letters or more were for. A
// service that reads its input again, as it can at least once, writes a second
// letter soon after the first.
type origins struct{ recent, older map[uint64]bool }

var seed = maphash.MakeSeed()

// add reports whether the letter's record already had one.
func (o *origins) add(l resend.Letter) (repeat bool) {
	const remembered = 1 << 20
	type origin struct {
		place resend.Place
		at    int64
	}
	id := maphash.Comparable(seed, origin{l.Origin, l.Timestamp.UnixMilli()})
	repeat = o.recent[id] || o.older[id]
	if o.recent == nil || len(o.recent) == remembered {
		o.recent, o.older = map[uint64]bool{}, o.recent
	}
	o.recent[id] = true
	return repeat
}
