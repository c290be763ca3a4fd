package integration_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/keystream"
)

const adaptivePartitions = 50

// recorded returns a real stream's records, or skips the test.
func recorded(t *testing.T, file string) (records []*kgo.Record) {
	t.Helper()
	dir := os.Getenv("KEYSPLIT_TEST_DATA")
	if !*longBalance || dir == "" {
		t.Skip("run with -balance and KEYSPLIT_TEST_DATA")
	}
	if err := keystream.Keys(filepath.Join(dir, file), func(key []byte) error {
		if key[0] != '#' { // A graph has comments, and lines of two nodes, of which the second is the key.
			records = append(records, &kgo.Record{Key: bytes.Clone(key[1+bytes.IndexByte(key, '\t'):]), Value: []byte("1")})
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return records
}

// throughAdaptiveRouters starts three routers, has send produce so many records, and
// returns the fullest partition over the mean and the share of keys that stayed whole.
func throughAdaptiveRouters(t *testing.T, records int, send func(*pipeline)) (fullest, whole float64) {
	t.Helper()
	p := newPipeline(t, adaptivePartitions)
	for range 3 {
		p.start("router", "KEYSPLIT_STRATEGY=adaptive")
	}
	p.WaitForMembers(p.group("router"), 3)
	send(p)
	p.WaitForCommits(p.group("router"), p.topic)
	p.stop("router")

	sizes, first, split := make([]int, adaptivePartitions), map[string]int32{}, map[string]bool{}
	for _, r := range p.WaitForRecords(p.split(), records) {
		sizes[r.Partition]++
		if at, seen := first[string(r.Key)]; seen && at != r.Partition {
			split[string(r.Key)] = true
		}
		first[string(r.Key)] = r.Partition
	}
	fullest, whole = float64(slices.Max(sizes)*adaptivePartitions)/float64(records), 1-float64(len(split))/float64(len(first))
	t.Logf("the fullest partition has %.3f times the mean, and %.1f%% of keys are whole", fullest, 100*whole)
	return fullest, whole
}

func TestAdaptiveBalancesRealStreamsOnFiftyPartitions(t *testing.T) {
	for name, whole := range map[string]float64{"mobydick": 0.96, "cashtags": 0.88} {
		for pace, batch := range map[string]int{"live": 6000, "burst": 1 << 20} {
			t.Run(name+"/"+pace, func(t *testing.T) {
				t.Parallel()
				source := recorded(t, name+".keys.gz")
				fullest, kept := throughAdaptiveRouters(t, len(source), func(p *pipeline) {
					for some := range slices.Chunk(source, batch) {
						p.Produce(p.topic, some...)
						p.WaitForCommits(p.group("router"), p.topic)
					}
				})
				if pace == "live" && (fullest > 1.02 || kept < whole) || fullest > 1.1 {
					t.Errorf("want at most 1.02 and at least %.0f%% live, and at most 1.1 for a burst", 100*whole)
				}
			})
		}
	}
}

// Each stream arrives over ten seconds at routers that have just started.
func TestAdaptiveBalancesShortStreamsFromAColdStart(t *testing.T) {
	streams := map[string][]*kgo.Record{}
	for _, file := range []string{"mobydick.keys.gz", "cashtags.keys.gz", "shop-web07.keys.gz", "slashdot0902.txt.gz"} {
		streams[file] = recorded(t, file)
	}
	ranks, err := keystream.NewZipf(51, 1, 1)
	if err != nil {
		t.Fatal(err)
	}
	for range 76_000 {
		streams["51 keys"] = append(streams["51 keys"], &kgo.Record{Key: fmt.Append(nil, ranks.Next()), Value: []byte("1")})
	}
	for name, all := range streams {
		for _, source := range [][]*kgo.Record{all[:30_000], all[len(all)-76_000:]} {
			t.Run(fmt.Sprint(name, "/", len(source)), func(t *testing.T) {
				fullest, whole := throughAdaptiveRouters(t, len(source), func(p *pipeline) {
					const steps = 500
					client := p.NewClient(kgo.DefaultProduceTopic(p.topic), kgo.RecordPartitioner(kgo.StickyKeyPartitioner(nil)))
					tick := time.Tick(10 * time.Second / steps)
					for some := range slices.Chunk(source, len(source)/steps) {
						for _, r := range some {
							client.Produce(t.Context(), &kgo.Record{Key: r.Key, Value: r.Value}, nil)
						}
						<-tick
					}
					if err := client.Flush(t.Context()); err != nil {
						t.Fatal(err)
					}
				})
				if fullest > 1.06 || whole < 0.5 {
					t.Error("want at most 1.06, and at least half of the keys whole")
				}
			})
		}
	}
}
