package verify

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/resend"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/claim"
)

// skew is how far ahead of the brokers' clocks a record's timestamp is taken
// to be at most, in milliseconds. It is Kafka 4's default limit.
const skew = int64(time.Hour / time.Millisecond)

// edges is the evidence of where each topic's surviving records begin in terms
// of the other's.
//
// Timestamps can be in any order, so the main evidence is that the router keeps
// the order from one source partition to one split partition. If a record's
// copy is still there, so is every later copy between those two partitions.
type edges struct {
	// kept has, for each source partition and then each split partition, the
	// first copy known of a record that is still there. intact has the same, of
	// the records after the last that was deleted from the source partition.
	kept, intact map[int32]map[int32]witness
	// started has the first offset of each source partition that the router is known to have read.
	started map[int32]int64
	// lettered has, for each source partition, the offset of the record with the oldest letter.
	lettered map[int32]int64
	// late is whether KEYSPLIT_START let the router skip the first records.
	late bool
}

// witness is the offsets of a record and of its copy.
type witness struct{ source, split int64 }

func lower(offsets map[int32]int64, partition int32, offset int64) {
	if known, ok := offsets[partition]; !ok || offset < known {
		offsets[partition] = offset
	}
}

func reached(offsets map[int32]int64, r *kgo.Record) bool {
	first, ok := offsets[r.Partition]
	return ok && first <= r.Offset
}

func (e *edges) sawLetter(origin position) {
	if _, ok := e.lettered[origin.partition]; !ok { // A repair's letters come late.
		e.lettered[origin.partition] = origin.offset
	}
	lower(e.started, origin.partition, origin.offset)
}

// findStart reads KEYSPLIT_START or, without it, the router's note that it started late.
// The offsets of a group that the router took over from say where it began.
func (a *audit) findStart(ctx context.Context) error {
	a.edges = edges{kept: map[int32]map[int32]witness{}, intact: map[int32]map[int32]witness{}, started: map[int32]int64{}, lettered: map[int32]int64{}}
	kind, group, _ := strings.Cut(a.Start, ":")
	if strings.EqualFold(kind, "again") {
		kind, group, _ = strings.Cut(group, ":")
	}
	a.edges.late = strings.EqualFold(kind, "latest") || strings.EqualFold(kind, "group")
	for _, offset := range a.routed {
		if c, _ := claim.Parse(offset.Metadata); c.Late && a.Start == "" {
			a.edges.late = true // Or a repair would route what was skipped on purpose.
		}
	}
	if !strings.EqualFold(kind, "group") {
		return nil
	}
	offsets, err := a.committed(ctx, strings.TrimSpace(group), a.Topic)
	for partition, o := range offsets {
		a.edges.started[partition] = o.At
	}
	if kafka.IsFatal(err) { // We may not see them, and can do without.
		return nil
	}
	return err
}

// suggestStart points out a loss that looks like a late start.
func (a *audit) suggestStart() {
	for _, f := range a.report.faults {
		if f.Kind == Lost && !a.edges.late && a.Since == 0 && f.From == a.source.parts[f.Partition].from {
			a.report.note("The lost records include the first of a partition. If the router was told to start later, give verify the same KEYSPLIT_START.")
			return
		}
	}
}

// learn takes evidence from the records that have just the copies they should.
func (a *audit) learn(t *table) {
	for i := range t.tallies {
		t := &t.tallies[i]
		if t.sources() == 0 || t.scattered || t.n[copied] < t.sources() {
			continue
		}
		lower(a.edges.started, t.sourcePartition, t.sourceOffset)
		if t.n[copied] > t.sources() || t.n[letter]+t.n[spentLetter]+t.n[requeued]+t.n[workerLetter] > 0 {
			continue // A copy may be out of order.
		}
		a.keep(a.edges.kept, t, 0)
		if intact := a.source.parts[t.sourcePartition].intact; intact > 0 && t.sourceOffset >= intact {
			a.keep(a.edges.intact, t, intact)
		}
	}
}

// keep stores a witness if its copy is the first, or if the first has been
// deleted since. It goes by the copy, because a repair writes old records late.
func (a *audit) keep(all map[int32]map[int32]witness, t *tally, sourceFrom int64) {
	if all[t.sourcePartition] == nil {
		all[t.sourcePartition] = map[int32]witness{}
	}
	old, ok := all[t.sourcePartition][t.splitPartition]
	if !ok || t.splitOffset < old.split || old.split < a.split.parts[t.splitPartition].intact || old.source < sourceFrom {
		all[t.sourcePartition][t.splitPartition] = witness{t.sourceOffset, t.splitOffset}
	}
}

// readHeads dates the oldest intact records, where it matters.
func (a *audit) readHeads(ctx context.Context) error {
	// A copy has its original's timestamp, but a marker has the broker's.
	// With no router there are no copies, and there may be no markers.
	if err := a.readHead(ctx, a.split, a.edges.late, func(r *kgo.Record) bool { return r.Attrs.IsControl() || r.Attrs.TimestampType() == 1 || a.noRouter() }); err != nil {
		return err
	}
	if err := a.readHead(ctx, a.dead, false, func(*kgo.Record) bool { return true }); err != nil {
		return err
	}
	return a.readHead(ctx, a.source, false, func(r *kgo.Record) bool { return !r.Attrs.IsControl() })
}

// readHead sets each partition's head to the time of its first intact record that tells the time.
func (a *audit) readHead(ctx context.Context, l *log, evenIfWhole bool, tells func(*kgo.Record) bool) error {
	const search = 100_000
	var spans []kafka.ScanSpan
	for i := range l.parts {
		if p := &l.parts[i]; p.headAt != p.intact+1 && (p.intact > 0 || evenIfWhole) {
			p.head, p.headAt = never, p.intact+1
			spans = append(spans, kafka.ScanSpan{Partition: int32(i), From: p.intact, To: min(p.stable, p.intact+search)})
		}
	}
	return a.scan(ctx, l, spans, func(r *kgo.Record) error {
		if !tells(r) {
			return nil
		}
		l.parts[r.Partition].head = r.Timestamp.UnixMilli()
		return kafka.ErrSkipSpan
	})
}

// judge decides what the edges can account for. It has its own copy of where
// they are, so that it says the same of a record each time.
type judge struct {
	*audit
	sourceParts, splitParts, deadParts []part
	sourceTrimmed                      bool
	// splitHead is the latest head of a trimmed split partition, and splitBegan the earliest of any.
	splitHead, splitBegan int64
	// safe has, for each source partition, the offset from which every split
	// partition that it is known to write to still has its copies.
	safe       map[int32]int64
	candidates []int32
}

func (a *audit) edgesNow() *judge {
	j := &judge{
		audit: a, sourceParts: slices.Clone(a.source.parts), splitParts: slices.Clone(a.split.parts), deadParts: slices.Clone(a.dead.parts),
		sourceTrimmed: a.source.trimmed(), splitHead: earliest, splitBegan: never, safe: map[int32]int64{},
	}
	for i := range j.splitParts {
		p := &j.splitParts[i]
		if p.headAt != p.intact+1 {
			p.head = never
		}
		if j.splitBegan = min(j.splitBegan, p.head); p.intact > 0 {
			j.splitHead = max(j.splitHead, p.head)
		}
	}
	for source, kept := range a.edges.kept {
		maps.DeleteFunc(kept, func(split int32, w witness) bool { return w.split < j.splitParts[split].intact })
		for split, w := range kept {
			if j.splitParts[split].intact > 0 {
				j.safe[source] = max(j.safe[source], w.source)
			}
		}
	}
	return j
}

// after reports whether a record must have been written after a time on the brokers' clocks.
func (j *judge) after(r *kgo.Record, then int64) bool {
	at := r.Timestamp.UnixMilli()
	return at-skew > then && at <= j.began.UnixMilli()+skew
}

// excuseMissing returns why a routed record may have no copy although nothing is wrong, if there is a reason.
func (j *judge) excuseMissing(r *kgo.Record) Reason {
	switch {
	case j.copyMayBeDeleted(r):
		return copyDeleted
	case j.edges.late && !reached(j.edges.started, r) && !j.after(r, j.splitBegan):
		return beforeStart
	case j.letterMayBeDeleted(r):
		return letterDeleted
	}
	return ""
}

func (j *judge) copyMayBeDeleted(r *kgo.Record) bool {
	if j.splitHead == earliest || j.after(r, j.splitHead) {
		return false
	}
	kept := j.edges.kept[r.Partition]
	doubtful := func(split int32) bool {
		w, ok := kept[split]
		p := &j.splitParts[split]
		return p.intact > 0 && (!ok || w.source > r.Offset) && !j.after(r, p.head)
	}
	j.candidates = j.router.Candidates(j.candidates[:0], r.Key)
	if r.Offset < j.safe[r.Partition] { // The key may have had other candidates then.
		j.candidates = slices.AppendSeq(j.candidates, maps.Keys(kept))
	}
	return slices.ContainsFunc(j.candidates, doubtful)
}

// letterMayBeDeleted needs more than a trimmed dead-letter topic, which is
// often empty and so gives no evidence: the record must be one that the split
// topic refuses, or old enough for its letter to have expired.
func (j *judge) letterMayBeDeleted(r *kgo.Record) bool {
	if !slices.ContainsFunc(j.deadParts, func(p part) bool { return p.intact > 0 && (p.headAt != p.intact+1 || !j.after(r, p.head)) }) {
		return false
	}
	if len(j.deadParts) == 1 && reached(j.edges.lettered, r) && j.deadParts[0].intact == j.deadParts[0].from {
		return false
	}
	retention, known := j.dead.Int(kafka.RetentionMs)
	if !known {
		retention = 7 * 24 * skew // Kafka's default.
	}
	return j.router.Oversize(r) || j.router.Refusal(r) != nil || retention >= 0 && r.Timestamp.UnixMilli() < j.began.UnixMilli()-retention
}

// excuseSurplus reports whether a copy or a letter may be that of a record
// which has been deleted from the source topic.
func (j *judge) excuseSurplus(s *sighting, t *tally) bool {
	if t.sources() == 0 || t.scattered {
		return j.sourceTrimmed && (t.sources() == 0 || slices.ContainsFunc(j.sourceParts, func(p part) bool { return j.nearHead(s, &p) }))
	}
	// An identical record is still there, but there may have been two.
	p := &j.sourceParts[t.sourcePartition]
	if !j.nearHead(s, p) {
		return false
	}
	if s.Topic != j.SplitTopic {
		return resend.Open(s.Record).Origin.Offset < p.intact && s.Topic == j.DeadTopic
	}
	w, ok := j.edges.intact[t.sourcePartition][s.Partition]
	return !ok || w.source < p.intact || w.split > s.Offset
}

// nearHead reports whether a source partition may have lost records with a sighting's timestamp.
func (j *judge) nearHead(s *sighting, p *part) bool {
	return p.intact > 0 && (j.untimed || p.headAt != p.intact+1 || s.at-skew <= p.head)
}
