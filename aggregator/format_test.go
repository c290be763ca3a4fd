package aggregator_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// fixture is what a release left on the topics, and what must come of it.
// A fixture is never changed: a new format gets a new one.
type fixture struct {
	Aggregate, Window, Partials string
	// State is the state topic's one partition, in base64.
	State []struct{ Key, Value []byte }
	// Results are partials that are still to be merged.
	Results []struct {
		Key, Value string
		Headers    []string
	}
	Merged map[string]string
	Dead   int
}

func loadFixture(t *testing.T, path string) (f fixture) {
	t.Helper()
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &f)
	}
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func (r rig) storeFixture(f fixture) {
	r.CreateTopic(r.state, 1, "cleanup.policy=compact")
	for _, stored := range f.State {
		r.Produce(r.state, &kgo.Record{Key: stored.Key, Value: stored.Value})
	}
}

func TestWhatEveryReleaseStoredStillOpens(t *testing.T) {
	paths, err := filepath.Glob("testdata/v*.json")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			r := newRig(t, 1)
			f := loadFixture(t, path)
			r.storeFixture(f)
			for _, p := range f.Results {
				r.Produce(r.results, kafkatest.WithHeaders(kafkatest.Record(p.Key, p.Value), p.Headers...))
			}
			r.start(aggregator.Config{Aggregate: f.Aggregate, Window: f.Window, Partials: f.Partials})
			r.settle(f.Merged)
			r.WaitForRecords(r.topic+"-dead", f.Dead)
		})
	}
}
