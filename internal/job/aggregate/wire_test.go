package aggregate

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"os"
	"strings"
	"testing"
)

// The fixture stands for data in users' topics: add to it, but never edit it.
func TestStoredFormatIsFrozen(t *testing.T) {
	data, err := os.ReadFile("testdata/wire-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	var cases []struct {
		Aggregate, Partial, Merged string
		Values                     []string
	}
	if err := json.Unmarshal(data, &cases); err != nil || len(cases) == 0 {
		t.Fatalf("%d cases, %v", len(cases), err)
	}
	for _, c := range cases {
		a := parse(t, c.Aggregate)
		if got := textOf(t, stateOf(t, a, c.Values...).Encode); got != c.Partial {
			t.Errorf("%s of %q is encoded as %s, want %s", c.Aggregate, c.Values, got, c.Partial)
		}
		wantResult(t, decoded(t, a, c.Partial), c.Merged)
	}
}

func TestForeignJSONMayBeSpelledFreely(t *testing.T) {
	wantResult(t, decoded(t, parse(t, "count"), " 42.0\n"), "42")
	wantResult(t, decoded(t, parse(t, "n=count,s=sum"), `{ "s": 1.0E-2, "\u006e": 2 }`), `{"n":2,"s":0.01}`)
}

var badPartials = []struct{ aggregate, data, want string }{
	{"count", "", "null or empty"},
	{"count", "-1", "negative"},
	{"count", "1.5", "not a whole number"},
	{"count", "9223372036854775808", "outside the int64 range"},
	{"count", "42 1", "not a JSON number"},
	{"count", "+1", "not a JSON number"},
	{"count", `"42"`, "not a JSON number"},
	{"count", `{"n":1}`, "not a JSON number"},
	{"sum", "null", "not a JSON number"},
	{"sum", "1.", "not a JSON number"},
	{"sum", "1e", "not a JSON number"},
	{"max", "NaN", "not a JSON number"},
	{"min", "1e999999999", "exponent"},
	{"n=count,s=sum", `1`, "not a JSON object with the fields n, s"},
	{"n=count,s=sum", `{"n":1}`, `lacks the field "s"`},
	{"n=count,s=sum", `{"n":1,"s":1,"x\n":1}`, `unknown field "x\n"`},
	{"n=count,s=sum", `{"n":1,"s":1,"n":1}`, `"n" twice`},
	{"n=count,s=sum", `{"n":-1,"s":1}`, "n=count: \"-1\" is negative"},
	{"n=count,s=sum", `{"n":1,"s":1}x`, "is not JSON"},
	{"n=count,s=sum", strings.Repeat("[", 5000), "deeper than"},
	{"n=count,s=sum", strings.Repeat(" ", maxPartialBytes+1), "the limit is"},
}

func TestBadPartialsAreNamed(t *testing.T) {
	for _, c := range badPartials {
		s, err := parse(t, c.aggregate).Decode([]byte(c.data))
		wantError(t, err, c.want)
		if s != nil {
			t.Errorf("%.40q gave a state as well", c.data)
		}
	}
}

func long(n int64) string     { return string(binary.BigEndian.AppendUint64(nil, uint64(n))) }
func double(x float64) string { return long(int64(math.Float64bits(x))) }

func TestJavaNumbersAreReadExactly(t *testing.T) {
	for _, c := range []struct {
		aggregate   string
		format      Format
		value, want string
	}{
		{"count", Int64, "\x00\x00\x00\x00\x00\x00\x01\x02", "258"},
		{"count", Int64, long(math.MaxInt64), "9223372036854775807"},
		{"sum", Int64, long(math.MinInt64), "-9223372036854775808"},
		{"count", Int32, "\x00\x00\x01\x02", "258"},
		{"count", Int32, "1234", "825373492"},
		{"min", Int32, "\xff\xff\xff\xfe", "-2"},
		{"sum", Float64, "\x40\x31\x80\x00\x00\x00\x00\x00", "17.5"},
		{"sum", Float64, double(0.1), "0.1"},
		{"max", Float64, double(0), "0"},
		{"sum", JSON, "12345678", "12345678"},
		{"n=count", "", `{"n":1}`, `{"n":1}`},
	} {
		decode, err := Decoder(parse(t, c.aggregate), c.format)
		if err != nil {
			t.Fatal(err)
		}
		s, err := decode([]byte(c.value))
		if err != nil {
			t.Fatalf("%s %q: %v", c.format, c.value, err)
		}
		wantResult(t, s, c.want)
	}
}

func TestWrongFormatErrorsNameTheRightOne(t *testing.T) {
	for _, c := range []struct {
		aggregate         string
		format            Format
		value, want, hint string
	}{
		{"count", JSON, long(42), "not a JSON number", "int64"},
		{"count", JSON, long(10), "not a JSON number", "int64"},
		{"sum", JSON, long(-42), "not a JSON number", "int64"},
		{"sum", JSON, double(17.5), "not a JSON number", "int64 or float64"},
		{"count", JSON, "\x00\x00\x00\x2a", "not a JSON number", "int32"},
		{"count", JSON, "true", "not a JSON number", ""},
		{"count", Int64, "42", "has 2 bytes, but int64 has 8", "json"},
		{"count", Int64, "1234", "has 4 bytes", "json"},
		{"count", Int64, "12345678", "is text", "json"},
		{"sum", Float64, "1234.678", "is text", "json"},
		{"count", Int32, long(42), "has 8 bytes", "int64"},
		{"sum", Float64, long(42), "how an integer looks", "int64"},
		{"sum", Float64, double(math.NaN()), "NaN", "int64"},
		{"max", Float64, double(math.Inf(-1)), "-Inf", "int64"},
		{"sum", Float64, double(1e300), "outside the int64 range", "int64"},
		{"count", Int64, long(-1), "negative", ""},
		{"count", Int64, "", "has 0 bytes", ""},
	} {
		decode, err := Decoder(parse(t, c.aggregate), c.format)
		if err != nil {
			t.Fatal(err)
		}
		_, err = decode([]byte(c.value))
		wantError(t, err, c.want)
		if c.hint != "" {
			wantError(t, err, "KEYSPLIT_VALUE_FORMAT="+c.hint+" would read it")
		} else if err != nil && strings.Contains(err.Error(), "would read it") {
			t.Errorf("misleading hint: %v", err)
		}
	}
}

func TestUnusableFormatsAreRefusedAtOnce(t *testing.T) {
	_, err := Decoder(parse(t, "count"), Float64)
	wantError(t, err, "use json or int64 or int32")
	_, err = Decoder(parse(t, "n=count,s=sum"), Int64)
	wantError(t, err, "cannot be written as int64; use json")
	_, err = Decoder(echo(t), Int32)
	wantError(t, err, "cannot be written as int32; use json")
	_, err = Decoder(parse(t, "sum"), "avro")
	wantError(t, err, `unknown format "avro"`)
}
