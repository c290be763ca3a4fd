package demo

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/broker"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// hostileKey would clear a terminal if it were printed as it is.
const hostileKey = "hot\x1b[2J"

func fileOf(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "keys")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func smallInput(t *testing.T) string {
	t.Helper()
	var keys strings.Builder
	for i := range 100 {
		fmt.Fprintf(&keys, "%s\nkey-%d\nkey-%d\n", hostileKey, i, i%7)
	}
	return fileOf(t, keys.String())
}

// sharedCluster starts a broker that has a user's topic, and returns its
// address and a check that nothing else is on it.
func sharedCluster(t *testing.T) (brokers []string, checkUntouched func()) {
	t.Helper()
	b, err := broker.Start(t.Context(), broker.Config{Topics: []string{"theirs:1"}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	c, err := connect(t.Context(), []string{b.Addr()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.client.Close)
	return c.brokers, func() {
		t.Helper()
		if topics, err := c.admin.ListTopics(t.Context()); err != nil || !slices.Equal(topics.Names(), []string{"theirs"}) {
			t.Errorf("the cluster is left with topics %v, %v", topics.Names(), err)
		}
		if groups, err := c.admin.ListGroups(t.Context()); err != nil || len(groups) > 0 {
			t.Errorf("the cluster is left with groups %v, %v", groups.Groups(), err)
		}
	}
}

func TestTheDemoChecksEveryStrategyAndLeavesAClusterAsItWas(t *testing.T) {
	t.Parallel()
	brokers, checkUntouched := sharedCluster(t)
	var out bytes.Buffer
	if err := Run(t.Context(), Config{Keys: smallInput(t), Brokers: brokers, Partitions: 4}, &out); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	checkUntouched()
	for _, want := range []string{
		`300 records, 101 keys; the hottest key has 33\.3%`,
		`"hot\\x1b\[2J" +100 +33\.3% +hash 1 +pkg 2 +adaptive \d +shuffle 4`,
		`hash .* 1\.00x +1\.00 +✓ all exact`, `pkg .*✓ all exact`, `adaptive .*✓ all exact`, `shuffle +1\.00 .*✓ all exact`,
	} {
		if !regexp.MustCompile(want).Match(out.Bytes()) {
			t.Errorf("the output lacks %s:\n%s", want, &out)
		}
	}
	for line := range strings.SplitSeq(out.String(), "\n") {
		if strings.ContainsAny(line, "\x1b\r") || utf8.RuneCountInString(line) > 80 && !strings.Contains(line, "the lines of") {
			t.Errorf("piped output has the line %q", line)
		}
	}
}

func TestAWrongTotalFailsTheDemo(t *testing.T) {
	t.Parallel()
	cfg := Config{Keys: smallInput(t), Partitions: 2}
	in, err := load(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	in.keys[1] = []byte("key-99") // Kafka gets one record other than was counted
	var out bytes.Buffer
	err = run(t.Context(), cfg, in, newScreen(&out), nil)
	if err == nil || strings.Count(err.Error(), `"key-99" is "2", want 1`) != len(strategies) {
		t.Errorf("got error %v, want the wrong total of each strategy", err)
	}
	if !strings.Contains(out.String(), "✗ 2 wrong") || strings.Contains(out.String(), "equal a direct count") {
		t.Errorf("the output hides the wrong totals:\n%s", &out)
	}
}

func TestOneRecordIsEnoughAlthoughMostPartitionsStayEmpty(t *testing.T) {
	t.Parallel()
	var out bytes.Buffer
	if err := Run(t.Context(), Config{Keys: fileOf(t, "only"), Partitions: 4}, &out); err != nil || strings.Count(out.String(), "all exact") != len(strategies) {
		t.Errorf("got error %v and output:\n%s", err, &out)
	}
}

// cancelOn cancels a context when some text is written to it.
type cancelOn struct {
	text   string
	cancel context.CancelFunc
}

func (c cancelOn) Write(p []byte) (int, error) {
	if bytes.Contains(p, []byte(c.text)) {
		c.cancel()
	}
	return len(p), nil
}

func TestAnInterruptedDemoCleansUp(t *testing.T) {
	t.Parallel()
	brokers, checkUntouched := sharedCluster(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	cfg := Config{Keys: fileOf(t, strings.Repeat("slow\n", 5000)), Brokers: brokers, Partitions: 2}
	if err := Run(ctx, cfg, cancelOn{"consuming", cancel}); err == nil || !strings.HasPrefix(err.Error(), "interrupted") {
		t.Errorf("got error %v, want an interruption", err)
	}
	checkUntouched()
}

func TestMissingAndSurplusTotalsAreDifferences(t *testing.T) {
	got := differences(map[string]int{"lost": 1, "right": 2}, map[string]string{"right": "2", "extra": "3"})
	if want := []string{`"extra" is "3", but is not in the input`, `"lost" is missing, want 1`}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBadInputIsRefusedBeforeAnythingStarts(t *testing.T) {
	for want, cfg := range map[string]Config{
		"not both":              {Words: "a", Keys: "b"},
		"--order or --serve":    {Order: true, Serve: true},
		"give it with --keys":   {KeyField: "2"},
		"found no keys":         {Words: fileOf(t, "1 2 3\n")},
		"key 2 of":              {Keys: fileOf(t, "a\n"+strings.Repeat("k", maxKey+1))},
		"--partitions is 1: us": {Partitions: 1},
	} {
		var out bytes.Buffer
		if err := Run(t.Context(), cfg, &out); err == nil || !strings.Contains(err.Error(), want) || out.Len() > 0 {
			t.Errorf("got error %v and output %q, want only %q", err, &out, want)
		}
	}
}

func TestAnExportGivesItsKeys(t *testing.T) {
	path := fileOf(t, `{"key":"acme","offset":1,"topic":"t"}`+"\n"+`{"key":null,"offset":2,"topic":"t"}`+"\n"+`{"key":"acme","offset":3,"topic":"t"}`)
	in, err := load(t.Context(), Config{Keys: path})
	if notes := strings.Join(in.notes, " "); err != nil || len(in.keys) != 2 || in.counts["acme"] != 2 || !strings.Contains(notes, `field "key"`) || !strings.Contains(notes, "left out: 1") {
		t.Errorf("read %v with the notes %q, %v", in.counts, notes, err)
	}
	if in, err = load(t.Context(), Config{Keys: path, KeyField: "topic"}); err != nil || in.counts["t"] != 3 {
		t.Errorf("read %v, %v", in.counts, err)
	}
}

func TestALongInputIsCutAndItsTimePerRecordScaled(t *testing.T) {
	in, err := load(t.Context(), Config{Keys: fileOf(t, strings.Repeat("k\n", MaxRecords+1))})
	if err != nil || !in.cut || in.counts["k"] != MaxRecords {
		t.Fatalf("cut is %v at %d records, %v", in.cut, len(in.keys), err)
	}
	if took := costPerRecord(in, 16) * MaxRecords; took > slowestRun || took < slowestRun*9/10 {
		t.Errorf("one consumer would take %v, want just under %v", took, slowestRun)
	}
}

func TestAnInputOfTooManyKeysIsCut(t *testing.T) {
	var keys strings.Builder
	for i := range MaxKeys + 1 {
		fmt.Fprintln(&keys, i)
	}
	if in, err := load(t.Context(), Config{Keys: fileOf(t, keys.String())}); err != nil || !in.cut || len(in.counts) != MaxKeys {
		t.Errorf("cut is %v at %d keys, %v", in.cut, len(in.counts), err)
	}
}

func TestAConsumerSleepsInSlicesAndMakesUpForLateTimers(t *testing.T) {
	p, start := pacer{cost: 100 * time.Microsecond}, time.Unix(1, 0)
	now, sleeps := start, 0
	for range 10_000 {
		if _, wait := p.next(now); wait > 0 {
			now = now.Add(wait + 3*time.Millisecond)
			sleeps++
		}
	}
	if took := now.Sub(start); (took-time.Second).Abs() > minSleep || sleeps > 200 {
		t.Errorf("a second of work took %v in %d sleeps", took, sleeps)
	}
	late := now.Add(time.Minute)
	if done, _ := p.next(late); !done.Equal(late) {
		t.Errorf("a record handled at %v is reported done at %v", late, done)
	}
}

func TestARecordReadAgainIsTalliedOnce(t *testing.T) {
	counted := newTally(1)
	for _, offset := range []int64{0, 1, 0, 1, 3} {
		counted.add(&kgo.Record{Offset: offset}, time.Time{})
	}
	if got := counted.records(); got != 3 {
		t.Errorf("tallied %d records, want 3", got)
	}
}

func TestServeKeepsRoutingBehindTheStatusPage(t *testing.T) {
	t.Parallel()
	var out kafkatest.Buffer
	running := kafkatest.Start(t, func(ctx context.Context) error {
		return Run(ctx, Config{Keys: smallInput(t), Partitions: 2, Serve: true, Addr: "127.0.0.1:0"}, &out)
	})
	kafkatest.Eventually(t, "a hot key on the page", func() error {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, regexp.MustCompile(`http://\S+`).FindString(out.String())+"internal/status", nil)
		if err != nil {
			return err
		}
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return err
		}
		defer func() { _ = resp.Body.Close() }()
		if body, _ := io.ReadAll(resp.Body); !bytes.Contains(body, []byte(`hot\\x1b[2J`)) {
			return fmt.Errorf("the status is %s", body)
		}
		return nil
	})
	if err := running.Stop(); err != nil {
		t.Errorf("an interrupt ends it with %v", err)
	}
}
