package demo

import (
	"bytes"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kgo"
)

func TestTheOrderDemoSpreadsAHotKeyInOrderAndLeavesAClusterAsItWas(t *testing.T) {
	t.Parallel()
	brokers, checkUntouched := sharedCluster(t)
	var out bytes.Buffer
	if err := Run(t.Context(), Config{Order: true, Keys: fileOf(t, strings.Repeat("hot\n", 1000)), Brokers: brokers, Partitions: 4}, &out); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	checkUntouched()
	for _, want := range []string{`hash 1 +adaptive 4 +ordered [2-4]`, `hash +4\.00 .* 0 +✓ all in order`, `ordered .*✓ all in order`, `every user's records in order`} {
		if !regexp.MustCompile(want).Match(out.Bytes()) {
			t.Errorf("the output lacks %s:\n%s", want, &out)
		}
	}
	for line := range strings.SplitSeq(out.String(), "\n") {
		if utf8.RuneCountInString(line) > 80 && !strings.Contains(line, "the lines of") {
			t.Errorf("the line %q is too long", line)
		}
	}
}

func TestDisorderFailsTheDemoUnlessNoOrderWasPromised(t *testing.T) {
	in := &input{keys: make([][]byte, 2), counts: map[string]int{"k": 2}}
	var lanes []*lane
	var results []result
	for _, e := range orderEntries {
		l := newLane(nil, e, in, 2, 0)
		for partition, serial := range []string{"1", "0"} {
			r := &kgo.Record{Key: []byte("k"), Value: []byte(serial), Partition: int32(partition), Headers: []kgo.RecordHeader{{Key: userHeader}}}
			if err := l.tally.addInOrder(r, time.Time{}, 2); err != nil {
				t.Fatal(err)
			}
		}
		lanes, results = append(lanes, l), append(results, l.tally.result(l.label, nil))
	}
	if err := disorder(lanes, results); err == nil || !strings.Contains(err.Error(), "ordered: 1 records") || strings.Contains(err.Error(), "adaptive") {
		t.Errorf("got error %v, want one for the ordered lane and none for the control", err)
	}
	var out bytes.Buffer
	newScreen(&out).reportOrder(in, results)
	if strings.Count(out.String(), "✗ 1 out of order") != len(orderEntries) || strings.Contains(out.String(), "records in order") {
		t.Errorf("the output hides the disorder:\n%s", &out)
	}
}
