package verify

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafkatest"
	"github.com/keysplit/keysplit/partitioner"
)

func TestARepairRoutesAsTheRouterWouldAndOnlyOnce(t *testing.T) {
	p := newPipeline(t, 4)
	p.CreateTopic(p.split, 4, "max.message.bytes=1000")
	p.cfg.OriginHeader, p.cfg.Tombstones, p.cfg.PinnedKeys = true, "broadcast", []string{"key-1"}
	p.route(p.records(20)...)
	lost := append(p.records(134), &kgo.Record{Key: []byte("gone")}, kafkatest.Record("compresses", strings.Repeat("x", 5000)), &kgo.Record{Value: noise(2000)})
	kafkatest.WithHeaders(lost[0], "trace=7", "keysplit-source=99")
	p.lose(lost...)
	p.cfg.Repair = true
	p.want(counts{checked: 157, lost: 137, repaired: 137})
	if report := p.want(counts{checked: 157}); report.Dead != 1 {
		t.Errorf("%d dead letters, want the large record's", report.Dead)
	}

	origins := map[string]*kgo.Record{}
	for _, r := range p.ReadAll(p.topic) {
		origins[fmt.Sprintf("%d:%d", r.Partition, r.Offset)] = r
	}
	routes, _ := partitioner.New(partitioner.Config{}, 4)
	for _, r := range p.WaitForRecords(p.split, 157) { // One more for the tombstone, and one less for the letter.
		candidates := routes.Candidates(nil, r.Key)
		if string(r.Key) == "key-1" {
			candidates = candidates[:1]
		}
		origin := origins[kafkatest.Header(r, "keysplit-origin")]
		if !slices.Contains(candidates, r.Partition) || kafkatest.Header(r, "keysplit-source") != fmt.Sprint(r.Partition) ||
			origin == nil || string(origin.Value) != string(r.Value) {
			t.Errorf("key %s is on partition %d with headers %q", r.Key, r.Partition, r.Headers)
		}
	}
}

func TestRepairsAtTheSameTimeDoubleNothing(t *testing.T) {
	p := newPipeline(t, 2)
	p.route(p.records(10)...)
	p.lose(p.records(600)...)
	p.cfg.Repair, p.cfg.limits.round = true, 100 // Several transactions each.
	var runs sync.WaitGroup
	for i := range 3 {
		runs.Go(func() { Run(t.Context(), p.cfg) })
		// The next one starts in the middle of this one.
		kafkatest.Eventually(t, "a repair to write", func() error {
			if ends := p.ends(p.split); ends[0]+ends[1] < int64(30+100*i) {
				return fmt.Errorf("the ends are %v", ends)
			}
			return nil
		})
	}
	for range 2 {
		runs.Go(func() { Run(t.Context(), p.cfg) })
	}
	runs.Wait()
	p.cfg.Repair = false
	p.want(counts{checked: 610})
}

func TestARepairLeavesATornTransactionToTheRouter(t *testing.T) {
	p := newPipeline(t, 1)
	p.route(p.records(10)...)
	torn := p.records(4)
	p.lose(append(p.records(2), torn...)...)
	p.begin(p.split, torn...)(kgo.TryAbort)
	p.cfg.Repair = true
	p.want(counts{checked: 16, lost: 6, repaired: 2})
	if report := p.want(counts{checked: 16, lost: 4}); !strings.Contains(text(report), "aborted transaction") {
		t.Errorf("the report does not say why:\n%s", text(report))
	}
	p.route(p.records(1)...) // The router has gone on without them.
	p.want(counts{checked: 17, lost: 4, repaired: 4})
}
