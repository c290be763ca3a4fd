package aggregate

import (
	"fmt"
	"strings"
	"testing"
)

func manyCounts(n int) string {
	terms := make([]string, n)
	for i := range terms {
		terms[i] = fmt.Sprintf("n%d=count", i)
	}
	return strings.Join(terms, ",")
}

// Names are stored in users' topics, so no line here may ever change.
var spellings = map[string][]string{
	"count":                {" COUNT\n", "Count()", "count ( )"},
	"sum":                  {"sum()", "SUM( )"},
	"sum(amount)":          {" Sum ( amount ) ", `sum(\amount)`},
	"sum(Amount)":          nil,
	"n=count":              {"n = count"},
	"min(items.0.größe)":   {`MIN(items.\0.größe)`},
	"max(a.b)":             nil,
	`max(a\.b)`:            nil,
	`sum(\@a\,\)\=\\\ )`:   {`sum( \@a\,\)\=\\\  )`},
	"b=sum(a),n=count":     {"n=count,b=sum(a)", "n = COUNT ,\n\tb = sum(a)"},
	"Z=min,a-1=max,a_=sum": {"a_=sum,a-1=max,Z=min"},
}

func TestEqualMeaningsHaveOneFrozenName(t *testing.T) {
	for want, texts := range spellings {
		for _, text := range append(texts, want) {
			if got := parse(t, text).Name(); got != want {
				t.Errorf("%q is named %q, want %q", text, got, want)
			}
		}
	}
}

func TestBadTextsAreExplained(t *testing.T) {
	for text, want := range map[string]string{
		"":                                 "a function is missing; write one of count, sum(path), min(path), max(path)",
		"n=count,":                         "a function is missing",
		"n=":                               "a function is missing",
		"total(x)":                         `unknown function "total"; write one of count`,
		"sum amount":                       "unknown function",
		"count,sum(x)":                     "count has no name",
		"n=count,sum(x)":                   "sum(x) has no name",
		"n=count,n=sum":                    `two aggregates are named "n"`,
		"=count":                           "the name",
		`a"b=count`:                        "the name",
		"count(x)":                         "counts every record",
		"sum(a,b)":                         "takes one path, not 2",
		"sum(a":                            "does not end with ')'",
		"sum(a) x":                         "does not end with ')'",
		"a=sum(a) b=sum(b)":                "has ')'",
		"sum(a..b)":                        "empty step",
		"sum(.a)":                          "empty step",
		`sum(a\)`:                          "ends in a backslash",
		"sum($.a)":                         "has '$'",
		"sum(a[0])":                        "items.0.price",
		"sum(a.#)":                         "has '#'",
		"sum(a*)":                          "has '*'",
		"sum(a|b)":                         "has '|'",
		"sum(@this)":                       "put a backslash before it",
		"sum(a\\\nb)":                      "control character",
		"sum(\xff)":                        "not UTF-8",
		manyCounts(33):                     "33 aggregates; the limit is 32",
		strings.Repeat("n", 65) + "=count": "1 to 64",
		strings.Repeat("(", 1025):          "1025 bytes; the limit is 1024",
	} {
		_, err := Parse(text)
		wantError(t, err, want)
		wantError(t, err, "KEYSPLIT_AGGREGATE")
	}
}

func TestTheMostAggregatesAllowedAllWork(t *testing.T) {
	s := stateOf(t, parse(t, manyCounts(maxTerms)), "x")
	if n := strings.Count(textOf(t, s.Result), ":1"); n != maxTerms {
		t.Errorf("%d aggregates counted the record", n)
	}
}
