package compose

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// total is a result of the stack's KEYSPLIT_AGGREGATE.
type total struct{ N, Amount int }

// sample is what one run writes. Its keys are new, so a stack can be tested again.
type sample struct {
	before  map[string]map[int32]kgo.Offset // where the outputs ended before it was written
	prefix  string
	records []*kgo.Record
	totals  map[string]total
}

// newSample gives half of its records to the key "hot", and the rest to 50 others.
func newSample() sample {
	s := sample{before: map[string]map[int32]kgo.Offset{}, prefix: "test-" + rand.Text()[:8] + "-", totals: map[string]total{}}
	for i := range 4000 {
		key := s.prefix + "hot"
		if i%2 == 1 {
			key = fmt.Sprint(s.prefix, i%100)
		}
		s.records = append(s.records, kafkatest.Record(key, fmt.Sprintf(`{"amount":%d}`, i)))
		s.totals[key] = total{s.totals[key].N + 1, s.totals[key].Amount + i}
	}
	return s
}

func TestPipeline(t *testing.T) {
	if *binary == "" {
		t.Skip("it needs the containers: run docker compose up")
	}
	s := newSample()
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"EveryServiceIsReady", everyServiceIsReady},
		{"EachRecordIsCopiedOnceAndTheHotKeyIsSplit", s.isSplit},
		{"TheMergedTotalsAreExact", s.isMerged},
		{"QueriesGiveTheSameTotals", s.isServed},
		{"VerifyAgrees", s.isVerified},
	} {
		if !t.Run(step.name, step.run) {
			return // Each step needs the one before it.
		}
	}
}

func everyServiceIsReady(t *testing.T) {
	for _, service := range []string{"router-1", "router-2", "worker", "aggregator"} {
		kafkatest.Eventually(t, "every container of "+service+" to be ready", func() error {
			replicas, err := net.DefaultResolver.LookupIP(t.Context(), "ip4", service)
			for _, ip := range replicas {
				if _, err := get(t, ip.String(), "/readyz"); err != nil {
					return err
				}
			}
			return err
		})
	}
}

func (s sample) isSplit(t *testing.T) {
	c := kafkatest.New(t)
	s.noteEnds(t, c)
	c.Produce(topic, s.records...)

	missing := map[string]string{} // Values are unique.
	for _, r := range s.records {
		missing[string(r.Value)] = string(r.Key)
	}
	hot := map[int32]int{}
	for r, err := range s.follow(t, c, topic+"-split") {
		if err != nil {
			t.Fatalf("%d of %d records are missing: %v", len(missing), len(s.records), err)
		}
		if missing[string(r.Value)] != string(r.Key) {
			t.Fatalf("%s has %s=%s twice, or it was never written", r.Topic, r.Key, r.Value)
		}
		if string(r.Key) == s.prefix+"hot" {
			hot[r.Partition]++
		}
		if delete(missing, string(r.Value)); len(missing) == 0 {
			break
		}
	}
	if len(hot) != 2 {
		t.Errorf("the hot key's records by partition are %v, want two partitions", hot)
	}
	t.Logf("%d records arrived; the hot key's, by partition: %v", len(s.records), hot)
}

func (s sample) isMerged(t *testing.T) {
	got := map[string]total{}
	for r, err := range s.follow(t, kafkatest.New(t), topic+"-merged") {
		if err != nil {
			t.Fatalf("%v\nThe totals are %v\nand should be %v", err, got, s.totals)
		}
		var latest total
		if err := json.Unmarshal(r.Value, &latest); err != nil {
			t.Fatalf("the total of %s is %q: %v", r.Key, r.Value, err)
		}
		if got[string(r.Key)] = latest; maps.Equal(got, s.totals) {
			return
		}
	}
}

func (s sample) isServed(t *testing.T) {
	for key, want := range s.totals {
		var body string
		kafkatest.Eventually(t, "an answer for "+key, func() (err error) {
			body, err = get(t, "aggregator", "/v1/keys/"+key)
			return err
		})
		var got struct{ Value total }
		if err := json.Unmarshal([]byte(body), &got); err != nil || got.Value != want {
			t.Errorf("the aggregator answers %s, want %+v", body, want)
		}
	}
}

// isVerified audits all that the stack has done, the load generator's records included.
func (s sample) isVerified(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), *binary, "verify", "--totals", "--json")
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	var report struct {
		Status  string
		Checked int
		Totals  struct{ Checked int }
	}
	if err != nil || json.Unmarshal(out, &report) != nil || report.Status != "whole" {
		t.Fatalf("keysplit verify ended with %v:\n%s", err, out)
	}
	if report.Checked < len(s.records) || report.Totals.Checked < len(s.totals) {
		t.Fatalf("keysplit verify checked less than this test wrote:\n%s", out)
	}
	t.Logf("keysplit verify found %d records and %d totals whole", report.Checked, report.Totals.Checked)
}

// noteEnds finds where the sample's output will start. A search by time would not do: if it
// finds nothing, the client then asks for the end, and skips what was committed in between.
func (s sample) noteEnds(t *testing.T, c *kafkatest.Cluster) {
	client := c.NewClient()
	for _, name := range []string{topic + "-split", topic + "-merged"} {
		ends, err := kafka.Offsets(t.Context(), client, name, kafka.LastStable)
		if err != nil {
			t.Fatal(err)
		}
		s.before[name] = map[int32]kgo.Offset{}
		for partition, end := range ends {
			s.before[name][partition] = kgo.NewOffset().At(end)
		}
	}
}

// follow yields the committed records of a topic that have the sample's keys, as
// they arrive. It ends with an error if the caller has not had enough in time.
func (s sample) follow(t *testing.T, c *kafkatest.Cluster, name string) iter.Seq2[*kgo.Record, error] {
	client := c.NewClient(kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{name: s.before[name]}), kgo.FetchIsolationLevel(kgo.ReadCommitted()))
	return func(yield func(*kgo.Record, error) bool) {
		ctx, cancel := context.WithTimeout(t.Context(), kafkatest.Timeout)
		defer cancel()
		for {
			fetches := client.PollFetches(ctx)
			for r := range fetches.RecordsAll() {
				if strings.HasPrefix(string(r.Key), s.prefix) && !yield(r, nil) {
					return
				}
			}
			if err := fetches.Err(); err != nil {
				yield(nil, fmt.Errorf("reading %s for up to %v: %w", name, kafkatest.Timeout, err))
				return
			}
		}
	}
}
