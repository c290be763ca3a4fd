package main

import (
	"math"
	"os"
	"strings"
	"testing"
)

func TestThePageShowsTheStoredResults(t *testing.T) {
	t.Chdir("../..")
	all, err := loadResults(resultsPath)
	if err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile(pagePath)
	if err != nil {
		t.Fatal(err)
	}
	if want, err := all.render(string(page)); err != nil || want != string(page) {
		t.Errorf("%s is out of date (%v): go -C tools run ./bench -only none", pagePath, err)
	}
}

func TestASummaryIsTheMedianAndTheRange(t *testing.T) {
	for want, samples := range map[string][]float64{
		"":                    nil,
		"0.25":                {0.25, 0.25},
		"2.5 (1–100)":         {100, 2, 1, 3},
		"1M (12.3k–1.23M)":    {1_234_567, 12_345, 999_999},
		"1230 (-0.123–45.6k)": {-0.1234, 1234, 45_600},
	} {
		if got := summary(samples); got != want {
			t.Errorf("summary(%v) = %q, want %q", samples, got, want)
		}
	}
}

func TestATargetIsMetOnlyOnItsSideOfTheBound(t *testing.T) {
	for _, c := range []struct {
		target target
		want   string
	}{
		{atLeast("", 2, 2, ""), "met"},
		{atLeast("", 1.9, 2, ""), "**missed**"},
		{atMost("", 1.9, 2, ""), "met"},
		{atMost("", 2.1, 2, ""), "**missed**"},
		{atMost("", math.NaN(), 2, ""), "not measured"},
	} {
		if got := c.target.line()[3]; got != c.want {
			t.Errorf("%+v is %q, want %q", c.target, got, c.want)
		}
	}
}

func TestTheTopKeyHasItsShareUnderEveryNaming(t *testing.T) {
	const records = 100_000
	tops := map[string]bool{}
	for naming := range uint64(2) {
		next, counts, top := zipfSource(defaultKeys, 100, naming), map[string]int{}, ""
		for range records {
			key, _ := next()
			if counts[string(key)]++; counts[string(key)] > counts[top] {
				top = string(key)
			}
		}
		if share := float64(counts[top]) / records; math.Abs(share-topShare) > 0.003 {
			t.Errorf("the top key has a share of %v, want %v", share, topShare)
		}
		tops[top] = true
	}
	if len(tops) != 2 {
		t.Errorf("both namings call the top key %v", tops)
	}
}

func TestADigestIgnoresOrderAndNothingElse(t *testing.T) {
	of := func(records string) (d digest) {
		for record := range strings.FieldsSeq(records) {
			d.add([]byte(record[:1]), []byte(record[1:]))
		}
		return d
	}
	if of("a1 b2") != of("b2 a1") {
		t.Error("order changes the digest")
	}
	for _, other := range []string{"a1", "a1 a1", "a2 b1", "a1 b2 b2"} {
		if of(other) == of("a1 b2") {
			t.Errorf("%q passes for a1 b2", other)
		}
	}
}
