package aggregate

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/partial/partialtest"
)

func TestSkippedNullsStillCountInTheOtherAggregates(t *testing.T) {
	a := SkippingNulls(parse(t, "n=count,s=sum(amount),c=distinct(country)"))
	s := stateOf(t, a, `{"amount":5,"country":"FR"}`, `{"amount":7,"country":null}`, `{"amount":1}`)
	wantResult(t, s, `{"n":3,"s":13,"c":1}`)
	if err := s.Add(&kgo.Record{}); err != nil {
		t.Fatal(err)
	}
	for value, want := range map[string]string{`{"amount":"x"}`: "not a JSON number", `{"country":{}}`: "found an object", `{`: "is not JSON", ``: "is empty"} {
		wantError(t, s.Add(&kgo.Record{Value: []byte(value)}), want)
	}
	wantResult(t, s, `{"n":4,"s":13,"c":1}`)
}

func TestEveryFunctionSkipsNullsOrNamesTheSetting(t *testing.T) {
	for _, b := range builtins[1:] {
		strict := parse(t, b.name+"(a.b)")
		skipping := SkippingNulls(strict)
		for _, r := range []*kgo.Record{kgo.StringRecord(`{"a":{"b":null}}`), kgo.StringRecord(`{"a":null}`), kgo.StringRecord(`{}`), {}} {
			wantError(t, strict.New().Add(r), "KEYSPLIT_NULLS=skip")
			s := skipping.New()
			if err := s.Add(r); err != nil {
				t.Fatal(err)
			}
			// An aggregator without the setting reads the partial of no values.
			total := decoded(t, strict, textOf(t, s.Encode))
			if err := total.Merge(stateOf(t, skipping, `{"a":{"b":3}}`, `{}`)); err != nil {
				t.Fatal(err)
			}
			wantResult(t, total, textOf(t, stateOf(t, strict, `{"a":{"b":3}}`).Result))
		}
	}
}

func TestNullFieldsOfAPartialAreSkippedToo(t *testing.T) {
	strict := parse(t, "n=count,s=sum(a),m=mean(a)")
	for _, text := range []string{`{"n":2}`, `{"n":2,"s":null,"m":null}`} {
		wantResult(t, decoded(t, SkippingNulls(strict), text), `{"n":2,"s":0,"m":null}`)
		_, err := strict.Decode([]byte(text))
		wantError(t, err, "KEYSPLIT_NULLS=skip")
	}
}

func TestARegistrysPartialMayHaveOtherFieldsButNotOnlyThose(t *testing.T) {
	decode, _ := Decoder(SkippingNulls(parse(t, "n=count,s=sum")), Registry)
	s, err := decode([]byte(`{"other":[],"n":2}`))
	if err != nil {
		t.Fatal(err)
	}
	wantResult(t, s, `{"n":2,"s":0}`)
	_, err = decode([]byte(`{"other":2}`))
	wantError(t, err, "none of the fields n, s")

	decode, _ = Decoder(parse(t, "count"), Registry)
	_, err = decode([]byte(`{"n":2}`))
	wantError(t, err, "as in total=count")
}

func TestAPartialMayHaveAMarkOrAPrefix(t *testing.T) {
	for _, before := range []string{"\ufeff", "\x00\x00\x00\x00\x07"} {
		wantResult(t, decoded(t, parse(t, "n=count"), before+`{"n":2}`), `{"n":2}`)
	}
}

func TestAnyDoesNotDependOnOrder(t *testing.T) {
	a := parse(t, "any")
	var records []*kgo.Record
	for _, v := range []string{`""`, `"a"`, `"\u0061"`, `"a\""`, `" "`, `7`, `7.0`, `"7"`, `true`, `null`, `18446744073709551616`} {
		records = append(records, kgo.StringRecord(v))
	}
	for n := 2; n < len(records); n++ {
		if err := partialtest.Check(a, records[:n+1]); err != nil {
			t.Error(err)
		}
	}
	wantResult(t, stateOf(t, a, `" "`, `""`), `" "`)
	wantResult(t, stateOf(t, a, `""`), `""`)
	wantError(t, a.New().Add(kgo.StringRecord(`"`+strings.Repeat("x", maxAnyBytes)+`"`)), "longer than 4096")
}
