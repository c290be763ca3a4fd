package check

import (
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
)

// A Unit names the records that must stay in order with r, among those of its source partition.
type Unit func(r *kgo.Record) string

// ByPartition takes all the records of a source partition for one unit.
func ByPartition(*kgo.Record) string { return "" }

// ByKey takes a key for a unit.
func ByKey(r *kgo.Record) string { return string(r.Key) }

// ByHeader takes a key with the value of a header for a unit. The key's records that lack it are one more.
func ByHeader(name string) Unit {
	return func(r *kgo.Record) string {
		var field []byte
		for _, h := range r.Headers {
			if h.Key == name {
				field = h.Value
			}
		}
		return string(appendField(appendField(nil, r.Key), field))
	}
}

// Journal is what the consumers of the split topic did, in the order that they
// did it. It keeps 12 bytes for each record, and is safe for concurrent use.
type Journal struct {
	mu      sync.Mutex
	clock   uint32
	entries []entry // by id
}

// entry has times by the journal's clock, which are 0 for never. Only the first
// time counts, as a consumer may read again what was not committed.
type entry struct {
	handled, committing uint32
	partition           int32
}

// maxID keeps a malformed record from taking all memory.
const maxID = 1 << 28

// Handled notes that a consumer has been given these records.
func (j *Journal) Handled(records ...*kgo.Record) {
	j.note(records, func(e *entry, r *kgo.Record) {
		if e.handled == 0 {
			e.handled, e.partition = j.clock, r.Partition
		}
	})
}

// Committing notes that a consumer is about to commit past these records.
func (j *Journal) Committing(records ...*kgo.Record) {
	j.note(records, func(e *entry, _ *kgo.Record) {
		if e.committing == 0 {
			e.committing = j.clock
		}
	})
}

func (j *Journal) note(records []*kgo.Record, change func(*entry, *kgo.Record)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, r := range records {
		id, _, ok := parse(r.Value, maxID)
		if !ok {
			continue // [Checker.Split] objects to it.
		}
		if missing := int(id) + 1 - len(j.entries); missing > 0 {
			j.entries = append(j.entries, make([]entry, missing)...)
		}
		j.clock++
		change(&j.entries[id], r)
	}
}

func (j *Journal) entry(id int64) entry {
	j.mu.Lock()
	defer j.mu.Unlock()
	if id >= int64(len(j.entries)) {
		return entry{}
	}
	return j.entries[id]
}

// order holds a journal against the source topic.
type order struct {
	journal *Journal
	unit    Unit
	units   map[unitID]*unitState
}

type unitID struct {
	source int32
	name   string
}

// unitState is where a unit stands after its latest source record.
type unitState struct {
	entry
	id    int64
	moved bool
}

// Ordered has c judge a journal in place of totals, for a pipeline that has
// only routers and consumers. The records of each source partition must come in order.
func (c *Checker) Ordered(journal *Journal, unit Unit) *Checker {
	c.order = &order{journal, unit, map[unitID]*unitState{}}
	return c
}

// follow compares a source record with the one before it in its unit.
func (c *Checker) follow(id int64, r *kgo.Record) {
	now := c.order.journal.entry(id)
	if now.handled == 0 {
		c.flag(Unhandled, "id %d of %s", id, at(r))
		return
	}
	name := unitID{r.Partition, c.order.unit(r)}
	u := c.order.units[name]
	if u == nil {
		c.order.units[name] = &unitState{entry: now, id: id}
		c.verdict.Units++
		return
	}
	const example = "id %d of %s, key %q, on partition %d, and id %d before it on partition %d"
	if now.handled < u.handled {
		c.flag(OutOfOrder, example, id, at(r), r.Key, now.partition, u.id, u.partition)
	}
	if now.partition != u.partition {
		// Luck may keep such a record in order, so it is a violation of its own.
		if u.committing == 0 || now.handled < u.committing {
			c.flag(MovedEarly, example, id, at(r), r.Key, now.partition, u.id, u.partition)
		}
		c.verdict.Moves++
		if !u.moved {
			u.moved = true
			c.verdict.MovedUnits++
		}
	}
	u.entry, u.id = now, id
}
