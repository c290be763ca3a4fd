package verify

import (
	"bytes"
	"regexp"

	"github.com/tidwall/gjson"
)

// In the canonical text of an aggregate, a path's own punctuation is escaped.
var (
	namedTerms = regexp.MustCompile(`^[\w-]+=`)
	countTerm  = regexp.MustCompile(`(?:^|,)([\w-]+)=count(?:,|$)`)
)

// sameTotal reports whether two results of an aggregate can be of the same records.
func sameTotal(aggregate string, merged, computed []byte) bool {
	if equal := bytes.Equal(merged, computed); equal || computed == nil || !gjson.ValidBytes(merged) {
		return equal
	}
	got, want := gjson.ParseBytes(merged), gjson.ParseBytes(computed)
	if !namedTerms.MatchString(aggregate) {
		return sameResult(got, want)
	}
	gots, wants := got.Map(), want.Map() // Their order is the user's.
	for name, want := range wants {
		if !sameResult(gots[name], want) {
			return false
		}
	}
	return len(gots) == len(wants)
}

// sameResult compares one function's results. Only topk and histogram depend
// on how the records were grouped, and of those it compares what does not.
func sameResult(got, want gjson.Result) bool {
	same := func(field string) bool { return got.Get(field).Raw == want.Get(field).Raw }
	switch {
	case want.Get("bins").Exists():
		return same("min") && same("max") && binned(got) == binned(want)
	case want.Get("top").Exists():
		return same("n") && same("top.#") && within(got, want) && within(want, got)
	}
	return got.Raw == want.Raw
}

func binned(histogram gjson.Result) (n int64) {
	for _, count := range histogram.Get("bins.#.1").Array() {
		n += count.Int()
	}
	return n
}

// within reports whether no item of one topk certainly came more often than another topk allows.
func within(one, other gjson.Result) bool {
	most, unlisted := map[string]int64{}, int64(0)
	for _, item := range other.Get("top").Array() {
		unlisted = item.Get("count").Int()
		most[item.Get("item").Raw] = unlisted
	}
	for _, item := range one.Get("top").Array() {
		limit, listed := most[item.Get("item").Raw]
		if !listed {
			limit = unlisted
		}
		if item.Get("count").Int()-item.Get("error").Int() > limit {
			return false
		}
	}
	return true
}

// countIn returns how many records a merged total is of, if its aggregate has a count.
func countIn(aggregate string, merged []byte) (n int64, ok bool) {
	if aggregate == "count" {
		return gjson.ParseBytes(merged).Int(), true
	}
	if name := countTerm.FindStringSubmatch(aggregate); name != nil {
		return gjson.ParseBytes(merged).Map()[name[1]].Int(), true
	}
	return 0, false
}
