package aggregator_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

const token = "open-sesame"

// serving returns cfg with HTTP on.
func serving(cfg aggregator.Config) aggregator.Config {
	cfg.Config = keysplit.Config{HTTPAddr: "127.0.0.1:0", HTTPToken: token}
	return cfg
}

func (in instance) get(ctx context.Context, path, token string) (string, error) {
	in.Log.WaitFor("serving HTTP")
	addr := regexp.MustCompile(`addr=(\S+)`).FindStringSubmatch(in.Log.String())[1]
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+path, nil)
	if err != nil {
		return "", err
	}
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	return fmt.Sprint(resp.StatusCode, " ", strings.TrimSpace(string(body))), err
}

// waitFor waits until the status and body start with want.
func (in instance) waitFor(t *testing.T, path, want string) {
	t.Helper()
	kafkatest.Eventually(t, path, func() error {
		got, err := in.get(t.Context(), path, token)
		if err == nil && !strings.HasPrefix(got, want) {
			err = fmt.Errorf("got %s, want %s", got, want)
		}
		return err
	})
}

func TestAnyInstanceAnswersForEveryKey(t *testing.T) {
	r := newRig(t, 4)
	cfg := serving(aggregator.Config{Partials: "delta", Aggregate: "n=count,low=min(x)"})
	instances := []instance{r.start(cfg), r.start(cfg)}
	r.WaitForMembers(r.group, 2)
	counts := map[string]int{"": 1, "a/../b?c#%": 2, "..": 3, "\xff\x00": 4, "<é>": 5}
	for i := range 40 {
		counts[fmt.Sprint("key", i)] = 10 + i%7
	}
	var records []*kgo.Record
	for key, n := range counts {
		records = append(records, record(key, fmt.Sprintf(`{"n":%d,"low":%d}`, n, -n)))
	}
	r.Produce(r.results, records...)

	ranked := slices.Sorted(maps.Keys(counts))
	slices.SortStableFunc(ranked, func(a, b string) int { return counts[b] - counts[a] })
	shown := func(key string) string {
		name, err := json.Marshal(key)
		r.must(err)
		if name = append([]byte(`"key":`), name...); key == "\xff\x00" {
			name = []byte(`"key_base64":"/wA="`)
		}
		return fmt.Sprintf(`{%s,"value":{"n":%d,"low":%d}}`, name, counts[key], -counts[key])
	}
	var top []string
	for _, key := range ranked[:8] {
		top = append(top, shown(key))
	}
	for _, in := range instances {
		for key := range counts {
			in.waitFor(t, "/v1/keys/"+strings.ReplaceAll(url.PathEscape(key), ".", "%2E"), "200 "+shown(key))
		}
		in.waitFor(t, "/v1/top?n=8", `200 {"top":[`+strings.Join(top, ",")+"]}")
		in.waitFor(t, "/v1/top?n=1&by=low", `200 {"top":[`+shown("")+"]}")
		in.waitFor(t, "/v1/keys/nobody", "404")
		for _, bad := range []string{"n=0", "n=1001", "n=x", "by=other", "window=0"} {
			in.waitFor(t, "/v1/top?"+bad, "400")
		}
		if got, _ := in.get(t.Context(), "/v1/top", "wrong"); !strings.HasPrefix(got, "401") || in.Log.Contains(token) {
			t.Errorf("a wrong token gets %s; the log is %s", got, in.Log)
		}
	}
}

func TestQueriesSeeOnlyCommittedStateAndNeverAnswerShort(t *testing.T) {
	r := newRig(t, 2)
	first := r.start(serving(aggregator.Config{Partials: "delta", Period: 1000 * time.Hour}))
	r.scatter(map[string]int{})
	first.waitFor(t, "/v1/top", `200 {"top":[]}`)
	r.must(first.Stop())

	// An open transaction keeps one partition restoring.
	blocker := r.NewClient(kgo.TransactionalID(r.topic), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	r.must(blocker.BeginTransaction())
	r.must(blocker.ProduceSync(t.Context(), &kgo.Record{Topic: r.state, Key: []byte("k")}).FirstErr())
	instances := []instance{r.start(serving(deltas)), r.start(serving(deltas))}
	r.WaitForMembers(r.group, 2)
	for _, in := range instances {
		in.waitFor(t, "/v1/top", `503 {"error":"part of the state (partitions [0]) is restoring`)
	}
	r.must(blocker.EndTransaction(t.Context(), kgo.TryAbort))
	for _, in := range instances {
		in.waitFor(t, "/v1/top?n=1", `200 {"top":[{"key":"key0","value":2}]}`)
	}
}

func TestAnIdleKeyLeavesMemoryAndTheStateTopic(t *testing.T) {
	r := newRig(t, 1)
	in := r.start(aggregator.Config{Partials: "delta", TTL: 300 * time.Millisecond})
	r.Produce(r.results, record("k", "5"))
	in.WaitForMetric("keys_expired_total", 1)
	in.WaitForMetric("state_keys", 0)
	last := r.WaitForRecords(r.merged, 2)[1]
	if _, stored := r.Latest(r.state)["kk"]; stored || string(last.Value) != "5" || kafkatest.Header(last, keysplit.HeaderFinal) != "true" {
		t.Errorf("still stored: %v; the last total is %q with %q", stored, last.Value, last.Headers)
	}
	r.Produce(r.results, record("k", "1"))
	r.settle(map[string]string{"k": "1"})
}
