package check_test

import (
	"maps"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/integration/faults/internal/check"
)

// judgeOrder checks two records of one key. The second is on another partition
// of the split topic, and change may make it differ further. In the script, h1
// means that a consumer handles record 1, and c1 that it commits past it.
func judgeOrder(unit check.Unit, script string, change func(source, split *kgo.Record)) check.Verdict {
	var source, split []*kgo.Record
	for id := range 2 {
		r := kgo.Record{Key: []byte("tenant"), Value: check.Value(id, 1), Headers: []kgo.RecordHeader{{Key: "user", Value: []byte("ann")}}}
		routed := r
		routed.Partition = int32(id)
		if id == 1 && change != nil {
			change(&r, &routed)
		}
		routed.Headers = append(routed.Headers, kgo.RecordHeader{Key: "keysplit-source", Value: []byte(strconv.Itoa(int(routed.Partition)))})
		source, split = append(source, &r), append(split, &routed)
	}
	var journal check.Journal
	for step := range strings.FieldsSeq(script) {
		if r := split[step[1]-'0']; step[0] == 'h' {
			journal.Handled(r)
		} else {
			journal.Committing(r)
		}
	}
	c := check.New(2, true).Ordered(&journal, unit)
	for id := range source {
		c.Source(source[id])
		c.Split(split[id])
	}
	return c.Verdict()
}

func TestTheCheckerFindsDisorderAndCountsMoves(t *testing.T) {
	type found = map[check.Kind]int
	byUser, overtaken := check.ByHeader("user"), found{check.OutOfOrder: 1, check.MovedEarly: 1}
	stays := func(_, split *kgo.Record) { split.Partition = 0 }
	otherUser := func(source, _ *kgo.Record) { source.Headers[0].Value = []byte("bob") }
	for name, c := range map[string]struct {
		unit   check.Unit
		script string
		change func(source, split *kgo.Record)
		want   found
		moves  int
	}{
		"a move after the commit":           {byUser, "h0 c0 h1 c1", nil, nil, 1},
		"a record read again":               {byUser, "h0 c0 h1 h0 c0", nil, nil, 1},
		"an overtaking that is read again":  {byUser, "h1 h0 c0 h1", nil, overtaken, 1},
		"an overtaking":                     {byUser, "h1 c1 h0 c0", nil, overtaken, 1},
		"an early move, in order by luck":   {byUser, "h0 h1 c0 c1", nil, found{check.MovedEarly: 1}, 1},
		"a move with no commit":             {byUser, "h0 h1", nil, found{check.MovedEarly: 1}, 1},
		"a unit that stays needs no commit": {byUser, "h0 h1", stays, nil, 0},
		"a swap within a partition":         {byUser, "h1 h0", stays, found{check.OutOfOrder: 1}, 0},
		"a record never handled":            {byUser, "h0 c0", nil, found{check.Unhandled: 1}, 0},
		"two users":                         {byUser, "h1 h0", otherUser, nil, 0},
		"two users, ordered by key":         {check.ByKey, "h1 h0", otherUser, overtaken, 1},
		"two source partitions":             {byUser, "h1 h0", func(source, _ *kgo.Record) { source.Partition = 1 }, nil, 0},
	} {
		v := judgeOrder(c.unit, c.script, c.change)
		if !maps.Equal(v.Violations, c.want) || v.Moves != c.moves || v.MovedUnits != c.moves {
			t.Errorf("%s: got %v with %d moves of %d units, want %v with %d", name, v.Violations, v.Moves, v.MovedUnits, c.want, c.moves)
		}
	}
}
