package aggregate

import (
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/keystream"
)

const allSketches = "m=mean,d=distinct,q=quantiles,t=topk,h=histogram"

var badSketches = []struct{ aggregate, data, want string }{
	{"mean", `17.5`, "neither an array of values nor an object with n, sum"},
	{"mean", `{"n":1}`, "sum is missing"},
	{"mean", `{"sum":1}`, "n is missing"},
	{"mean", `{"n":0,"sum":1}`, "n is 0 but sum is not"},
	{"mean", `{"n":1,"sum":1,"n":1}`, `"n" twice`},
	{"mean", `{"n":1,"sum":1,"avg":1}`, `unknown field "avg"`},
	{"mean", `[1,null]`, "values[1]: found null"},
	{"mean", `[9e18,9e18]`, "overflow"},
	{"mean", `[1,2`, "is not JSON"},
	{"distinct", `42`, "neither an array"},
	{"distinct", `{}`, "exactly one of"},
	{"distinct", `{"sparse":"AAAAAQ==","dense":""}`, "exactly one of"},
	{"distinct", `{"sparse":7}`, "not a base64 string"},
	{"distinct", `{"sparse":"AAAA"}`, "4-byte marks"},
	{"distinct", `{"sparse":"AAAAAA=="}`, "rank is not 1 to 49"},
	{"distinct", `{"sparse":"AAAAPw=="}`, "rank is not 1 to 49"},
	{"distinct", `{"sparse":"AAAAAQAAAAE="}`, "out of order"},
	{"distinct", `{"sparse":"` + strings.Repeat("A", 50000) + `"}`, "more than 8192 marks"},
	{"distinct", `{"dense":"000"}`, "65536 registers"},
	{"distinct", `{"dense":"` + strings.Repeat("o", distinctRegisters) + `"}`, "register 0"},
	{"distinct", `{"dense":"` + strings.Repeat("0", distinctRegisters) + `"}`, "no register above 0"},
	{"distinct", `[["a"]]`, "found an array"},
	{"distinct", strings.Repeat("[", 5000), "deeper than"},
	{"quantiles", `{"p50":3}`, "unknown field"},
	{"quantiles", `{"min":1,"max":1}`, "counts nothing"},
	{"quantiles", `{"min":2,"max":1,"zero":1}`, "min is above max"},
	{"quantiles", `{"min":1,"max":1e300,"zero":1}`, "int64 range"},
	{"quantiles", `{"min":1,"max":2,"zero":-1}`, "zero: the count"},
	{"quantiles", `{"min":1,"max":2,"pos":[[2000000000,1]]}`, "the index"},
	{"quantiles", `{"min":1,"max":2,"pos":[[1,1],[1,1]]}`, "pos[1]: it is not above"},
	{"quantiles", `{"min":1,"max":2,"pos":[[1,0]]}`, "the count"},
	{"quantiles", `{"min":1,"max":2,"pos":[[1,1,1]]}`, "2 elements"},
	{"quantiles", `{"min":1,"max":2,"pos":{}}`, "want an array"},
	{"quantiles", `{"min":1,"max":2,"pos":[[1,9e18],[2,9e18]]}`, "overflow"},
	{"topk", `{"n":1,"floor":0}`, "counters is missing"},
	{"topk", `{"n":2,"floor":0,"counters":[["a",1,0],["a",1,0]]}`, "two counters"},
	{"topk", `{"n":1,"floor":0,"counters":[["a",2,0]]}`, "more than n"},
	{"topk", `{"n":3,"floor":0,"counters":[["a",2,0]]}`, "less than n"},
	{"topk", `{"n":2,"floor":0,"counters":[["a",2,1]]}`, "the error"},
	{"topk", `{"n":9,"floor":1,"counters":[["a",2,1]]}`, "fewer than 100 counters"},
	{"topk", `{"n":101,"floor":0,"counters":[` + strings.Repeat(`["a",1,0],`, 100) + `["a",1,0]]}`, "at most 100"},
	{"histogram", `{"min":1,"max":2}`, "has no bins"},
	{"histogram", `{"min":1,"max":2,"bins":[[3,1]]}`, "between min and max"},
	{"histogram", `{"min":1,"max":2,"bins":[[2,1],[1,1]]}`, "not above"},
	{"histogram(,1)", `{"min":1,"max":2,"bins":[[1,1],[2,1]]}`, "at most 1"},
}

func TestBadSketchesAreNamed(t *testing.T) {
	for _, c := range badSketches {
		_, err := parse(t, c.aggregate).Decode([]byte(c.data))
		wantError(t, err, c.want)
	}
}

func TestBadSketchArgumentsAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"mean(a,b)":           "takes one path",
		"quantiles(0.5,0.99)": "takes a path first",
		"quantiles(ms,99)":    "from 0 to 1",
		"quantiles(ms,1e-7)":  "6 decimal places",
		"topk(5)":             "takes a path before k",
		"topk(page,0)":        "from 1 to 100",
		"topk(page,1,2)":      "not 3 arguments",
		"histogram(ms,257)":   "from 1 to 256",

		"a=topk(x,100),b=topk(y,100),c=topk(z,100)": "the limit is 640 KiB",
	} {
		_, err := Parse(text)
		wantError(t, err, want)
	}
}

func TestSketchNamesSpellOutTheirDefaults(t *testing.T) {
	for text, want := range map[string]string{
		"Mean( a )":                   "mean(a)",
		"distinct":                    "distinct",
		"quantiles(ms)":               "quantiles(ms,0.5,0.9,0.99)",
		"quantiles(, 0.990, 5e-1, 1)": "quantiles(,0.5,0.99,1)",
		"topk":                        "topk(,10)",
		"topk(0,3)":                   "topk(0,3)",
		"histogram(ms)":               "histogram(ms,32)",
	} {
		if got := parse(t, text).Name(); got != want || parse(t, got).Name() != want {
			t.Errorf("%s is named %s, want %s", text, got, want)
		}
	}
}

func TestItemsAreComparedAsText(t *testing.T) {
	s := stateOf(t, parse(t, "d=distinct,t=topk(,1)"), `7`, `7.0`, `"7"`, `"\u0037"`, `"7.0"`, `true`, `"true"`, `""`,
		`18446744073709551615`, `18446744073709551614`, `"\ufffd"`, `"\ud83d\udc33"`, `"🐳"`)
	wantResult(t, s, `{"d":8,"t":{"n":13,"maxError":0,"top":[{"item":"7","count":4,"error":0}]}}`)
}

func TestBadItemsAreRefusedAndChangeNothing(t *testing.T) {
	a := parse(t, "d=distinct(a),t=topk(a)")
	for value, want := range map[string]string{
		`{}`:                   "missing",
		`{"a":null}`:           "found null",
		`{"a":{}}`:             "found an object",
		`{"a":[1]}`:            "found an array",
		`{"a":1e999999999}`:    "exponent",
		"{\"a\":\"\xff\"}":     "not UTF-8",
		`{"a":"\ud800"}`:       "surrogate",
		`{"a":"\ud800\u0041"}`: "surrogate",

		`{"a":"` + strings.Repeat("x", 257) + `"}`:     "longer than 256 bytes",
		`{"a":"` + strings.Repeat(`\u0000`, 50) + `"}`: "longer than 256 bytes",
	} {
		s := a.New()
		wantError(t, s.Add(kgo.StringRecord(value)), want)
		if got := textOf(t, s.Encode); got != `{"d":[],"t":[]}` {
			t.Errorf("%.40q left %s", value, got)
		}
	}
}

func TestSketchCountsDoNotOverflow(t *testing.T) {
	most := strconv.Itoa(math.MaxInt64)
	for text, full := range map[string]string{
		"mean":      `{"n":` + most + `,"sum":1}`,
		"quantiles": `{"min":0,"max":0,"zero":` + most + `}`,
		"topk":      `{"n":` + most + `,"floor":0,"counters":[["a",` + most + `,0]]}`,
		"histogram": `{"min":0,"max":0,"bins":[[0,` + most + `]]}`,
	} {
		a := parse(t, text)
		s := decoded(t, a, full)
		wantError(t, s.Add(kgo.StringRecord("1")), "overflow")
		wantError(t, s.Merge(stateOf(t, a, "1")), "overflow")
		if got := textOf(t, s.Encode); got != full || !json.Valid([]byte(textOf(t, s.Result))) {
			t.Errorf("%s became %s", full, got)
		}
	}
}

func TestStatesAreTinyForOneRecordAndBoundedForMany(t *testing.T) {
	for text, value := range map[string]func(int) string{
		"mean":            strconv.Itoa,
		"distinct":        strconv.Itoa,
		"quantiles":       func(i int) string { return fmt.Sprintf("%g", math.Pow(-1.01, float64(i-6000))) },
		"topk(,100)":      func(i int) string { return fmt.Sprintf(`"%0256d"`, i) },
		"histogram(,256)": func(i int) string { return fmt.Sprintf("%g", -1e-6-1e-6/float64(i+3)) },
	} {
		a := parse(t, text)
		if s := stateOf(t, a, "310"); len(textOf(t, s.Encode)) > 48 || s.Size() > 200 {
			t.Errorf("%s of one record is %s, and takes %d bytes", text, textOf(t, s.Encode), s.Size())
		}
		s := stateOf(t, a, series(0, 10000, value)...)
		got, limit := len(textOf(t, s.Encode)), largestState(a.(*spec).terms)
		t.Logf("%s: %d bytes encoded, %d in memory, at most %d", text, got, s.Size(), limit)
		if got > limit || s.Size() > 2*limit {
			t.Errorf("%s has outgrown its bound", text)
		}
	}
}

// FuzzDecodeSketch checks that whatever is accepted can be used, and stored again.
func FuzzDecodeSketch(f *testing.F) {
	texts := []string{"mean", "distinct", "quantiles", "topk", "histogram(,3)"}
	for _, c := range badSketches {
		f.Add(c.data[:min(len(c.data), longestSeed)])
	}
	for _, text := range texts {
		f.Add(textOf(f, stateOf(f, parse(f, text), "-1.5", "0", "3", "3", "1e-9", "8e17").Encode))
	}
	f.Add(`[1,"2",-3e-320,"\n"]`)
	f.Fuzz(func(t *testing.T, data string) {
		for _, text := range texts {
			a := parse(t, text)
			s, err := a.Decode([]byte(data))
			if err != nil {
				wantError(t, err, "")
				continue
			}
			for range 2 {
				encoded, result := textOf(t, s.Encode), textOf(t, s.Result)
				if !json.Valid([]byte(data)) || !json.Valid([]byte(result)) || len(encoded) > largestState(a.(*spec).terms) {
					t.Fatalf("%s has the result %s", text, result)
				}
				again := decoded(t, a, encoded)
				wantResult(t, again, result)
				_, _ = s.Merge(again), s.Add(kgo.StringRecord("2")) // Either may overflow.
			}
		}
	})
}

// The fixture holds the numbers 0 to 9,999. Never edit it.
func TestDenseRegistersAreFrozen(t *testing.T) {
	a, want := parse(t, "distinct"), ""
	if err := keystream.Keys("testdata/distinct-dense-v1.json.gz", func(line []byte) error {
		want = string(line)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	if textOf(t, stateOf(t, a, series(0, 10_000, strconv.Itoa)...).Encode) != want {
		t.Error("the encoding has changed")
	}
	wantWithin(t, "distinct", resultOf[float64](t, decoded(t, a, want))/10_000-1, 0.02)
}
