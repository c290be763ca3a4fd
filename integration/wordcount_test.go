package integration_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/route"
)

const bookPartitions = 16

func TestABookIsCountedExactlyOnEvenlyLoadedPartitions(t *testing.T) {
	t.Parallel()
	name, words := book(t)
	p := newPipeline(t, bookPartitions)
	p.scale(2, 3, 2)
	source := numbered(words)
	// A live stream, which the routers keep up with.
	for some := range slices.Chunk(source, 2000) {
		p.Produce(p.topic, some...)
		p.WaitForCommits(p.group("router"), p.topic)
	}
	p.finish()

	p.checkOutput(words)
	split := p.ReadAll(p.split())
	checkSpread(t, split, 2)
	checkBalance(t, name, source, split, 1.02)
	t.Logf("%d words, %d distinct, %d merged counts", len(words), len(count(words)), len(p.Latest(p.merged())))

	t.Run("kcat reads the same", func(t *testing.T) {
		if _, err := exec.LookPath("kcat"); err != nil {
			if os.Getenv("CI") == "true" && p.Fake == nil {
				t.Fatal(err)
			}
			t.Skip("kcat is not installed")
		}
		var want []string
		for _, r := range split {
			want = append(want, fmt.Sprintf("%d %s %s keysplit-source=%d", r.Partition, r.Key, r.Value, r.Partition))
		}
		got := kcat(t, p.Brokers, p.split(), "%p %k %s %h")
		slices.Sort(got)
		slices.Sort(want)
		if !slices.Equal(got, want) {
			t.Errorf("kcat read %d records from %q on, want %d from %q on", len(got), got[0], len(want), want[0])
		}
		merged := make(map[string]string)
		for _, line := range kcat(t, p.Brokers, p.merged(), "%s %k") {
			value, key, _ := strings.Cut(line, " ")
			merged[key] = value
		}
		report(t, "the merged topic as kcat reads it", wrongCounts(merged, words))
		t.Logf("kcat read %d split records and %d merged counts", len(got), len(merged))
	})
}

// Records that wait are no longer routed in the order they were written, which
// makes balance harder.
func TestRoutersThatAreBehindStayExactAndSpreadTheLoad(t *testing.T) {
	t.Parallel()
	name, words := book(t)
	patient := func(t *testing.T) *pipeline {
		t.Helper()
		p := newPipeline(t, bookPartitions)
		p.common = []string{"KEYSPLIT_FAILOVER=40s"} // A busy machine must not pass for a stalled partition.
		return p
	}
	check := func(t *testing.T, p *pipeline, source []*kgo.Record, limit float64) {
		t.Helper()
		p.finish()
		p.checkOutput(words)
		split := p.ReadAll(p.split())
		checkSpread(t, split, 2)
		checkBalance(t, name, source, split, limit)
	}

	t.Run("one router starts on a backlog", func(t *testing.T) {
		p, source := patient(t), numbered(words)
		p.Produce(p.topic, source...)
		p.scale(1, 1, 1)
		check(t, p, source, 1.02)
	})
	// The result depends a little on how the two were scheduled.
	t.Run("two routers meet a burst", func(t *testing.T) {
		p, source := patient(t), numbered(words)
		p.scale(2, 1, 1)
		for some := range slices.Chunk(source, 1000) {
			p.Produce(p.topic, some...)
		}
		check(t, p, source, 1.05)
	})
}

// numbered returns a record for each key, with its position as the value.
func numbered(keys []string) []*kgo.Record {
	records := make([]*kgo.Record, len(keys))
	for i, key := range keys {
		records[i] = kafkatest.Record(key, strconv.Itoa(i))
	}
	return records
}

// checkBalance requires the fullest split partition to hold at most limit times
// the mean. The limit is for Moby Dick, whose top word is 7% of it. A stand-in
// is harder (10% in Opticks), so its limit scales with what the paper's rule
// achieves on it in the stream's order, and is 5% looser.
func checkBalance(t *testing.T, name string, source, split []*kgo.Record, limit float64) {
	t.Helper()
	paper, err := route.New(route.Config{Memory: -1}, bookPartitions)
	if err != nil {
		t.Fatal(err)
	}
	inOrder := make([]*kgo.Record, len(source))
	for i, r := range source {
		inOrder[i] = &kgo.Record{Partition: paper.Route(r.Key)}
	}
	got, ideal := imbalance(split), imbalance(inOrder)
	t.Logf("%s, fullest partition over the mean: %.4f split, %.4f hashed, %.4f by the paper's rule",
		name, got, imbalance(source), ideal)
	if name != mobyDick {
		limit *= 1.05 * ideal
	}
	if got > limit {
		t.Errorf("the fullest partition holds %.4f times the mean, want at most %.4f", got, limit)
	}
}

// imbalance returns the size of the fullest partition over the mean size.
func imbalance(records []*kgo.Record) float64 {
	sizes := make([]int, bookPartitions)
	for _, r := range records {
		sizes[r.Partition]++
	}
	return float64(slices.Max(sizes)*len(sizes)) / float64(len(records))
}

// checkSpread requires that no key is on more than limit partitions.
func checkSpread(t *testing.T, records []*kgo.Record, limit int) {
	t.Helper()
	reached := make(map[string][]int32)
	for _, r := range records {
		if key := string(r.Key); !slices.Contains(reached[key], r.Partition) {
			reached[key] = append(reached[key], r.Partition)
		}
	}
	var faults []string
	widest := 0
	for key, partitions := range reached {
		widest = max(widest, len(partitions))
		if len(partitions) > limit {
			faults = append(faults, fmt.Sprintf("%q is on partitions %v", key, partitions))
		}
	}
	t.Logf("a key reached at most %d partitions", widest)
	report(t, "the spread of keys", faults)
}

// kcat returns a line for each committed record of a topic, as librdkafka reads it.
func kcat(t *testing.T, brokers []string, topic, format string) []string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), kafkatest.Timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "kcat", "-C", "-e", "-q", "-b", strings.Join(brokers, ","), "-t", topic,
		"-X", "isolation.level=read_committed", "-X", "fetch.wait.max.ms=10", "-f", format+`\n`)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("kcat on %s: %v\n%s", topic, err, &stderr)
	}
	return strings.Split(strings.TrimSuffix(string(out), "\n"), "\n")
}
