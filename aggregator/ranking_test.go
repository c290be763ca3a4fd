package aggregator_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/partial"
)

// stalling is a count that, once armed, takes as long as the test likes to decode the value 777.
type stalling struct {
	partial.Aggregate
	armed           atomic.Bool
	entered, resume chan struct{}
}

func (a *stalling) Decode(data []byte) (partial.State, error) {
	if string(data) == "777" && a.armed.Swap(false) {
		close(a.entered)
		<-a.resume
	}
	return a.Aggregate.Decode(data)
}

func TestARankingHoldsUpNeitherMergesNorLookups(t *testing.T) {
	r := newRig(t, 1)
	count, err := aggregate.Parse("count")
	r.must(err)
	slow := &stalling{Aggregate: count, entered: make(chan struct{}), resume: make(chan struct{})}
	in := r.start(serving(aggregator.Config{Custom: slow}))
	resume := sync.OnceFunc(func() { close(slow.resume) })
	defer resume()
	const own = "keysplit-partial=1:count"
	partials := []*kgo.Record{record("slow", "777", own)}
	for i := range 600 {
		partials = append(partials, record(fmt.Sprint("key", i), fmt.Sprint(i+1), own))
	}
	r.Produce(r.results, partials...)
	in.WaitForMetric("state_keys", 601)

	slow.armed.Store(true)
	ranked := make(chan string, 1)
	go func() {
		got, err := in.get(t.Context(), "/v1/top?n=1000", token)
		ranked <- fmt.Sprint(got, err)
	}()
	<-slow.entered
	r.Produce(r.results, record("new", "1", own))
	in.waitFor(t, "/v1/keys/new", `200 {"key":"new","value":1}`)
	resume()
	if got := <-ranked; !strings.HasPrefix(got, `200 {"top":[{"key":"slow","value":777},{"key":"key599"`) || strings.Count(got, `"key":"key`) != 600 {
		t.Errorf("the ranking is %.200s", got)
	}
}
