package aggregate

import (
	"strconv"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/partial"
)

const event = `{"user":"ishmael","page":"/wiki/Sperm_whale","added":412,"price":19.99,"req":{"ms":310,"status":200}}`

var benchmarks = []struct{ name, aggregate string }{
	{"count", "count"},
	{"integers", "sum(added)"},
	{"decimals", "sum(price)"},
	{"three", "n=count,bytes=sum(added),slowest=max(req.ms)"},
	{"mean", "mean(added)"},
	{"distinct", "distinct(user)"},
	{"quantiles", "quantiles(req.ms)"},
	{"topk", "topk(page)"},
	{"histogram", "histogram(req.ms)"},
}

func BenchmarkAdd(b *testing.B) {
	for _, c := range benchmarks {
		b.Run(c.name, func(b *testing.B) {
			s, r := parse(b, c.aggregate).New(), kgo.StringRecord(event)
			b.ReportAllocs()
			for b.Loop() {
				if err := s.Add(r); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// update is what the aggregator does for a key that changes.
func update(a partial.Aggregate, stored, dst []byte, delta partial.State) error {
	s, err := a.Decode(stored)
	if err == nil {
		err = s.Merge(delta)
	}
	if err == nil {
		_, err = s.Encode(dst)
	}
	return err
}

func BenchmarkDecodeMergeEncode(b *testing.B) {
	for _, c := range benchmarks {
		b.Run(c.name, func(b *testing.B) {
			a := parse(b, c.aggregate)
			delta := stateOf(b, a, event)
			stored, dst := []byte(textOf(b, delta.Encode)), make([]byte, 0, 256)
			b.ReportAllocs()
			for b.Loop() {
				if err := update(a, stored, dst, delta); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkHotKey is one period's work in the aggregator for a key with a full sketch.
func BenchmarkHotKey(b *testing.B) {
	values := series(0, 100_000, strconv.Itoa)
	for _, text := range []string{"distinct", "quantiles", "topk", "histogram"} {
		b.Run(text, func(b *testing.B) {
			a := parse(b, text)
			delta := stateOf(b, a, values...)
			stored, dst := []byte(textOf(b, delta.Encode)), make([]byte, 0, 1<<17)
			b.ReportAllocs()
			for b.Loop() {
				if err := update(a, stored, dst, delta); err != nil {
					b.Fatal(err)
				}
				textOf(b, delta.Result)
			}
		})
	}
}

func TestIntegersAreAddedWithoutAllocating(t *testing.T) {
	for _, text := range []string{"count", "n=count,bytes=sum(added),slowest=max(req.ms)",
		"m=mean(added),d=distinct(user),q=quantiles(added),t=topk(page),h=histogram(added)"} {
		s, r := parse(t, text).New(), kgo.StringRecord(event)
		allocs := testing.AllocsPerRun(100, func() {
			if err := s.Add(r); err != nil {
				t.Fatal(err)
			}
		})
		if allocs != 0 {
			t.Errorf("%s: %v allocations for each record", text, allocs)
		}
	}
}

func TestUpdatingACountAllocatesOnce(t *testing.T) {
	a := parse(t, "count")
	delta, stored, dst := stateOf(t, a, "x"), []byte("123456"), make([]byte, 0, 32)
	allocs := testing.AllocsPerRun(100, func() {
		if err := update(a, stored, dst, delta); err != nil {
			t.Fatal(err)
		}
	})
	if allocs > 1 {
		t.Errorf("%v allocations", allocs)
	}
}
