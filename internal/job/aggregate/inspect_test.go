package aggregate

import (
	"encoding/json"
	"math"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/partial"
)

// echo is a user's aggregate whose result is its first record's value.
func echo(t *testing.T) partial.Aggregate {
	t.Helper()
	a, err := partial.Of(partial.Funcs[json.RawMessage]{
		Name:  "echo",
		Read:  func(r *kgo.Record) (json.RawMessage, error) { return r.Value, nil },
		Merge: func(a, _ json.RawMessage) json.RawMessage { return a },
	})
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestRecordsAreKnownOnlyFromACount(t *testing.T) {
	for a, want := range map[partial.Aggregate]int64{
		parse(t, "count"): 2, parse(t, "a=sum,n=count"): 2, parse(t, "sum"): 0, echo(t): 0,
	} {
		if n, ok := Records(stateOf(t, a, "5", "6")); n != want || ok != (want > 0) {
			t.Errorf("%s: got %d, %v; want %d", a.Name(), n, ok, want)
		}
	}
}

func TestKeysRankByTheChosenNumber(t *testing.T) {
	last := math.Inf(-1)
	several := parse(t, "s=sum,n=count,lo=min")
	for _, c := range []struct {
		aggregate    partial.Aggregate
		field, state string
		want         float64
	}{
		{parse(t, "count"), "", "42", 42},
		{parse(t, "count"), "count", "42", 42},
		{parse(t, "max(a)"), "", "-0.5", -0.5},
		{several, "", `{"s":17.5,"n":2,"lo":3}`, 17.5},
		{several, "n", `{"s":17.5,"n":2,"lo":3}`, 2},
		{several, "lo", `{"s":0,"n":0,"lo":null}`, last},
		{echo(t), "", "1e30", 1e30},
		{echo(t), "a.b", `{"a":{"b":7}}`, 7},
		{echo(t), "a", `{"a":"7"}`, last},
		{echo(t), "", `{"a":7}`, last},
	} {
		rank, err := Ranker(c.aggregate, c.field)
		if err != nil {
			t.Fatal(err)
		}
		if got := rank(decoded(t, c.aggregate, c.state)); got != c.want {
			t.Errorf("%s by %q ranks as %v, want %v", c.state, c.field, got, c.want)
		}
	}
	_, err := Ranker(several, "x")
	wantError(t, err, "the aggregates are s, n, lo")
	_, err = Ranker(parse(t, "count"), "x")
	wantError(t, err, "the only aggregate is count")
	_, err = Ranker(echo(t), "a.#")
	wantError(t, err, "has '#'")
}
