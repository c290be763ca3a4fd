package router

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/keysplit/keysplit/internal/route/units"
)

func TestThePageSaysWhatHoldsUnitsAndWarnsOnlyIfSomeoneMustAct(t *testing.T) {
	now, some, held := time.Now(), map[int32]int64{0: 1}, units.Census{Held: []int{2, 7}}
	recently, long := now.Add(-time.Second), now.Add(-2*time.Minute)
	for _, c := range []struct {
		facts        orderFacts
		why, problem string
	}{
		{orderFacts{census: held, waiting: recently}, "has committed nothing", ""},
		{orderFacts{census: held, waiting: long}, "has committed nothing", "check KEYSPLIT_FOLLOW_GROUP"},
		{orderFacts{census: held, waiting: long, failure: errors.New("grant Describe")}, "cannot be read", "grant Describe"},
		{orderFacts{census: held, offsets: some, waiting: recently}, "partition 1 holds the most, 7", ""},
		{orderFacts{census: held, offsets: some, waiting: long}, "stopped committing", "stopped committing"},
		{orderFacts{offsets: some, waiting: long}, "every unit may move", ""},
		{orderFacts{offsets: some, routed: 2000, lacking: 1900}, "every unit may move", "missing from 95% of recent records"},
		{orderFacts{census: units.Census{Held: []int{9}, Spilling: true}, offsets: some}, "commits past", "placed by their hash"},
	} {
		got := c.facts.describe(now, "header:user", "readers")
		if !strings.Contains(got.Why, c.why) || !strings.Contains(got.Problem, c.problem) || c.problem == "" && got.Problem != "" {
			t.Errorf("got %+v, want %q and %q", got, c.why, c.problem)
		}
	}
}
