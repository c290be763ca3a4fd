// Package check judges a finished pipeline from its topics alone. It imports
// nothing of keysplit's, and keeps 9 bytes for each record and a total for each key.
//
// Each source record's value is {"id":N,"amount":N}, with ids from 0 and no
// gaps. The pipeline computes [Aggregate], or else keeps order for consumers that write a [Journal].
package check

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Aggregate is the pipeline's KEYSPLIT_AGGREGATE. A repeat cannot change its
// last two parts, so those are exact under either guarantee.
const Aggregate = "n=count,amount=sum(amount),first=min(id),last=max(id)"

// Kind is a way to break a guarantee.
type Kind string

// The kinds of violation.
const (
	BadSource  Kind = "source records missing, repeated or malformed"
	Lost       Kind = "records lost"
	Doubled    Kind = "records doubled"
	Altered    Kind = "records altered"
	Invented   Kind = "records or keys invented"
	TotalLow   Kind = "totals too low"
	TotalHigh  Kind = "totals too high"
	TotalFell  Kind = "totals that fell"
	TotalMoved Kind = "totals on a second partition"
	DeadLetter Kind = "dead letters"
	Unhandled  Kind = "records that no consumer handled"
	OutOfOrder Kind = "records handled before the one before them"
	MovedEarly Kind = "moves before the group had committed"
)

type total struct {
	N      int64 `json:"n"`
	Amount int64 `json:"amount"`
	First  int64 `json:"first"`
	Last   int64 `json:"last"`
}

// key is what is known of one key.
type key struct {
	want, got total
	partition int32 // of its totals, once got.N > 0
}

// Checker takes every record of the source topic, then of the others.
type Checker struct {
	exact   bool
	seed    maphash.Seed
	digests []uint64 // by id; 0 until the source has it
	copies  []uint8
	keys    map[string]*key
	order   *order // nil unless [Checker.Ordered]
	scratch []byte
	verdict Verdict
}

// New returns a checker for a source of so many records. Unless exact, it
// allows repeats, and totals that include them.
func New(records int, exact bool) *Checker {
	return &Checker{
		exact: exact, seed: maphash.MakeSeed(),
		digests: make([]uint64, records), copies: make([]uint8, records), keys: map[string]*key{},
		verdict: Verdict{Records: records, Violations: map[Kind]int{}, examples: map[Kind]string{}},
	}
}

// Source takes a record of the source topic.
func (c *Checker) Source(r *kgo.Record) {
	id, amount, ok := parse(r.Value, len(c.digests))
	if !ok || c.digests[id] != 0 {
		c.flag(BadSource, "%s", at(r))
		return
	}
	c.digests[id] = c.digest(r, r.Headers)
	if c.order != nil {
		c.follow(id, r)
	}
	k := c.keys[string(r.Key)]
	if k == nil {
		k = &key{want: total{First: id}}
		c.keys[string(r.Key)] = k
	}
	k.want = total{k.want.N + 1, k.want.Amount + amount, min(k.want.First, id), max(k.want.Last, id)}
}

// Split takes a record of the split topic.
func (c *Checker) Split(r *kgo.Record) {
	id, amount, ok := parse(r.Value, len(c.digests))
	if !ok || c.digests[id] == 0 {
		c.flag(Invented, "%s", at(r))
		return
	}
	if c.copies[id] < math.MaxUint8 {
		c.copies[id]++
	}
	last := len(r.Headers) - 1
	if last < 0 || r.Headers[last].Key != "keysplit-source" || string(r.Headers[last].Value) != strconv.Itoa(int(r.Partition)) ||
		c.digest(r, r.Headers[:last]) != c.digests[id] {
		c.flag(Altered, "id %d at %s", id, at(r))
		return
	}
	if c.copies[id] == 1 {
		return
	}
	c.verdict.Repeats++
	if c.exact {
		c.flag(Doubled, "id %d again at %s", id, at(r))
		return
	}
	// The repeat must be counted too, or it could make up for a later loss.
	want := &c.keys[string(r.Key)].want
	want.N, want.Amount = want.N+1, want.Amount+amount
}

// Merged takes a record of the merged topic. Those of a partition come in order.
func (c *Checker) Merged(r *kgo.Record) {
	c.verdict.Updates++
	k := c.keys[string(r.Key)]
	var got total
	switch {
	case k == nil:
		c.flag(Invented, "key %q at %s", r.Key, at(r))
		return
	case json.Unmarshal(r.Value, &got) != nil:
		c.flag(Altered, "total %q at %s", r.Value, at(r))
		return
	case k.got.N > 0 && k.partition != r.Partition:
		c.flag(TotalMoved, "key %q at %s", r.Key, at(r))
	case c.exact && got.N < k.got.N:
		c.flag(TotalFell, "key %q from %+v to %+v at %s", r.Key, k.got, got, at(r))
	}
	k.got, k.partition = got, r.Partition
}

// Dead takes a record of the dead-letter topic, where none belongs.
func (c *Checker) Dead(r *kgo.Record) { c.flag(DeadLetter, "%s with headers %q", at(r), r.Headers) }

// Verdict ends the check.
func (c *Checker) Verdict() Verdict {
	for id, copies := range c.copies {
		switch {
		case c.digests[id] == 0:
			c.flag(BadSource, "id %d", id)
		case copies == 0:
			c.flag(Lost, "id %d", id)
		}
	}
	for name, k := range c.keys {
		switch got, want := k.got, k.want; {
		case c.order != nil: // There are no totals.
		case got.N < want.N || got.Amount < want.Amount || got.First > want.First || got.Last < want.Last:
			c.flag(TotalLow, "key %q has %+v, want %+v", name, got, want)
		case c.exact && got != want || got.First != want.First || got.Last != want.Last:
			c.flag(TotalHigh, "key %q has %+v, want %+v", name, got, want)
		}
	}
	c.verdict.Keys = len(c.keys)
	return c.verdict
}

// Value returns the value of a source record. Amounts must not be negative.
func Value(id, amount int) []byte { return fmt.Appendf(nil, `{"id":%d,"amount":%d}`, id, amount) }

func parse(value []byte, ids int) (id, amount int64, ok bool) {
	left, right, _ := strings.Cut(string(value), `,"amount":`)
	id, errID := strconv.ParseInt(strings.TrimPrefix(left, `{"id":`), 10, 64)
	amount, errAmount := strconv.ParseInt(strings.TrimSuffix(right, "}"), 10, 64)
	return id, amount, errID == nil && errAmount == nil && id >= 0 && id < int64(ids)
}

// digest covers all that must pass through unchanged. It is never 0.
func (c *Checker) digest(r *kgo.Record, headers []kgo.RecordHeader) uint64 {
	b := appendField(appendField(binary.AppendVarint(c.scratch[:0], r.Timestamp.UnixMilli()), r.Key), r.Value)
	for _, h := range headers {
		b = appendField(appendField(b, []byte(h.Key)), h.Value)
	}
	c.scratch = b
	return maphash.Bytes(c.seed, b) | 1
}

// appendField keeps null and empty apart.
func appendField(b, field []byte) []byte {
	if field == nil {
		return binary.AppendVarint(b, -1)
	}
	return append(binary.AppendVarint(b, int64(len(field))), field...)
}

func (c *Checker) flag(kind Kind, example string, args ...any) {
	if c.verdict.Violations[kind]++; c.verdict.Violations[kind] == 1 {
		c.verdict.examples[kind] = fmt.Sprintf(example, args...)
	}
}

func at(r *kgo.Record) string { return fmt.Sprintf("%s:%d:%d", r.Topic, r.Partition, r.Offset) }

// Verdict is what a check found.
type Verdict struct {
	// Records and Keys are those of the source topic.
	Records, Keys int
	// Repeats is how many extra copies the split topic has, allowed or not.
	Repeats int
	// Updates is how many records the merged topic has.
	Updates int
	// Units is how many an ordered pipeline has. MovedUnits of them changed partition, Moves times in all.
	Units, MovedUnits, Moves int
	Violations               map[Kind]int

	examples map[Kind]string
}

// Err returns nil if the guarantee held, or else each kind of violation with an example.
func (v Verdict) Err() error {
	if len(v.Violations) == 0 {
		return nil
	}
	var text strings.Builder
	for _, kind := range slices.Sorted(maps.Keys(v.Violations)) {
		fmt.Fprintf(&text, "\n  %s: %d, such as %s", kind, v.Violations[kind], v.examples[kind])
	}
	return fmt.Errorf("the guarantee is broken:%s", text.String())
}
