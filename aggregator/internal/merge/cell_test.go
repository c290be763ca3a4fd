package merge_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/keysplit/keysplit/aggregator/internal/merge"
	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/partial"
)

// holder is a cell that is stored and read back after every partial.
type holder struct {
	t    testing.TB
	a    partial.Aggregate
	cell merge.Cell
}

func newHolder(t testing.TB, text string) *holder {
	a, err := aggregate.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return &holder{t: t, a: a}
}

func (h *holder) must(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *holder) encoded() []byte {
	data, err := h.cell.Encode(nil)
	h.must(err)
	return data
}

// take gives the cell p with this value, or with none if it is empty.
func (h *holder) take(p merge.Partial, value string) error {
	var err error
	if value != "" {
		p.State, err = h.a.Decode([]byte(value))
		h.must(err)
	}
	before := h.encoded()
	refusal := h.cell.Take(h.a, p)
	if refusal != nil && !bytes.Equal(before, h.encoded()) {
		h.t.Fatalf("the cell changed although %v", refusal)
	}
	h.cell, err = merge.Decode(h.a, h.encoded())
	h.must(err)
	return refusal
}

func (h *holder) total() string {
	total, err := h.cell.Total(h.a)
	if h.must(err); total == nil {
		return ""
	}
	result, err := total.Result(nil)
	h.must(err)
	return string(result)
}

type sent struct {
	merge.Partial
	value string
}

// deliver gives the cell every partition's partials, in order within each only.
func (h *holder) deliver(rng *rand.Rand, partitions [][]sent) {
	for len(partitions) > 0 {
		i := rng.IntN(len(partitions))
		if len(partitions[i]) == 0 {
			partitions = append(partitions[:i], partitions[i+1:]...)
			continue
		}
		if err := h.take(partitions[i][0].Partial, partitions[i][0].value); !errors.Is(err, merge.ErrStale) {
			h.must(err)
		}
		partitions[i] = partitions[i][1:]
	}
}

func TestSnapshotsInAnyArrivalOrderGiveTheSumOfEachSourcesLast(t *testing.T) {
	// What a consumer may give to tell the later of two snapshots.
	for name, order := range map[string]func(p *merge.Partial, step int64){
		"time":   func(p *merge.Partial, step int64) { p.Time = step },
		"offset": func(p *merge.Partial, step int64) { p.Offset, p.Time = step, -step },
		"count":  nil,
	} {
		for seed := range uint64(100) {
			rng, h := rand.New(rand.NewPCG(seed, 0)), newHolder(t, "count")
			last, partitions := map[string]int64{}, make([][]sent, 3)
			for step := range int64(30) {
				s := sent{merge.Partial{Snapshot: true, Source: fmt.Sprint(rng.IntN(5)), Offset: merge.NoOffset, Partition: rng.Int32N(3)}, fmt.Sprint(step)}
				last[s.Source] = step
				if order != nil {
					order(&s.Partial, step)
					last[s.Source] = rng.Int64N(100)
					if s.value = fmt.Sprint(last[s.Source]); rng.IntN(5) == 0 {
						s.value, last[s.Source] = "", 0
					}
				}
				partitions[s.Partition] = append(partitions[s.Partition], s)
			}
			h.deliver(rng, partitions)
			var want int64
			for _, n := range last {
				want += n
			}
			if got, _ := strconv.ParseInt(h.total(), 10, 64); got != want {
				t.Fatalf("by %s, seed %d: total %d, want %d", name, seed, got, want)
			}
		}
	}
}

func TestReplayedDeltasCountOnceAndOvertakenOnesAreKept(t *testing.T) {
	for seed := range uint64(200) {
		rng, h := rand.New(rand.NewPCG(seed, 1)), newHolder(t, "sum")
		want, partitions := 0, make([][]sent, 3)
		for source := range 3 {
			for offset := range int64(20) {
				// The results topic grows twice, and the key's partition moves.
				partition := int32(offset / 7)
				from := offset
				if rng.IntN(4) == 0 { // A crash: the consumer resumes from an older commit.
					from = max(offset-rng.Int64N(4), int64(partition)*7)
				}
				for o := from; o <= offset; o++ {
					partitions[partition] = append(partitions[partition],
						sent{merge.Partial{Source: fmt.Sprint(source), Offset: o, Partition: partition}, fmt.Sprint(o + 1)})
				}
				want += int(offset + 1)
			}
		}
		if h.deliver(rng, partitions); h.total() != fmt.Sprint(want) {
			t.Fatalf("seed %d: total %s, want %d", seed, h.total(), want)
		}
	}
}

func TestOverflowIsRefusedHoweverItComes(t *testing.T) {
	delta := merge.Partial{Offset: merge.NoOffset}
	snapshot := func(source string) merge.Partial {
		return merge.Partial{Snapshot: true, Source: source, Offset: merge.NoOffset}
	}
	for _, pair := range [][2]merge.Partial{{delta, delta}, {snapshot("a"), snapshot("b")}, {delta, snapshot("a")}, {snapshot("a"), delta}} {
		h := newHolder(t, "sum")
		h.must(h.take(pair[0], fmt.Sprint(math.MaxInt64)))
		if err := h.take(pair[1], "1"); err == nil || h.total() != fmt.Sprint(math.MaxInt64) {
			t.Errorf("%v: error %v and total %s", pair, err, h.total())
		}
	}
}

func TestAKeysSourcesAreBounded(t *testing.T) {
	h := newHolder(t, "count")
	for source := range merge.MaxSources + 1 {
		err := h.cell.Take(h.a, merge.Partial{State: h.a.New(), Source: fmt.Sprint(source)})
		if (err != nil) != (source == merge.MaxSources) {
			t.Fatalf("source %d: %v", source, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	seed := newHolder(f, "count")
	seed.must(seed.take(merge.Partial{Source: "0", Offset: 7}, "3"))
	seed.must(seed.take(merge.Partial{Snapshot: true, Source: "1", Offset: merge.NoOffset, Time: 5}, "4"))
	f.Add(seed.encoded())
	f.Fuzz(func(t *testing.T, data []byte) {
		h := &holder{t: t, a: seed.a}
		var err error
		if h.cell, err = merge.Decode(h.a, data); err != nil {
			return
		}
		first := h.encoded()
		h.cell, err = merge.Decode(h.a, first)
		if h.must(err); !bytes.Equal(first, h.encoded()) {
			t.Errorf("%x became %x", first, h.encoded())
		}
	})
}
