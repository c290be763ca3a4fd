package integration_test

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/analyze"
	"github.com/keysplit/keysplit/internal/cli/keystream"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// forecastError is how far a forecast may be from what routers then do.
const forecastError = 0.05

func TestTheForecastIsWhatTheRoutersThenDo(t *testing.T) {
	t.Parallel()
	next, keys := generatedWords(), make([]string, 30_000)
	for i := range keys {
		if keys[i] = next(); i%5 == 0 {
			keys[i] = "too hot for two partitions"
		}
	}
	checkForecast(t, keys, 12, 2)
}

func TestTheForecastHoldsOnRealKeyStreams(t *testing.T) {
	for _, name := range []string{"mobydick", "cashtags"} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(os.Getenv("KEYSPLIT_TEST_DATA"), name+".keys.gz")
			if _, err := os.Stat(path); err != nil || os.Getenv("KEYSPLIT_TEST_FORECAST") == "" {
				t.Skipf("needs KEYSPLIT_TEST_FORECAST=1, and %s.keys.gz in KEYSPLIT_TEST_DATA", name)
			}
			var keys []string
			if err := keystream.Keys(path, func(key []byte) error { keys = append(keys, string(key)); return nil }); err != nil {
				t.Fatal(err)
			}
			checkForecast(t, keys, 50, 3)
		})
	}
}

// checkForecast streams keys through a group of routers for each strategy, and
// compares their topics with what keysplit analyze says of the source.
func checkForecast(t *testing.T, keys []string, partitions, routers int) {
	c := kafkatest.New(t)
	topic := c.Topic(partitions)
	common := []string{"KEYSPLIT_BROKERS=" + strings.Join(c.Brokers, ","), "KEYSPLIT_TOPIC=" + topic, "KEYSPLIT_HTTP_ADDR=off"}
	strategies := []route.Strategy{route.Hash, route.PKG, route.Adaptive}
	name := func(s route.Strategy) string { return fmt.Sprint(topic, "-", s) }
	for _, s := range strategies {
		c.CreateTopic(name(s), partitions)
		for range routers {
			proc.Keysplit(t, append(slices.Clip(common), "KEYSPLIT_STRATEGY="+string(s), "KEYSPLIT_GROUP="+name(s), "KEYSPLIT_SPLIT_TOPIC="+name(s)), "router")
		}
	}
	for _, s := range strategies {
		c.WaitForMembers(name(s), routers)
	}
	// The forecast is for routers that keep up with a live stream, not for bursts.
	for some := range slices.Chunk(keys, max(750, len(keys)/60)) {
		var records []*kgo.Record
		for _, key := range some {
			records = append(records, kafkatest.Record(key, ""))
		}
		c.Produce(topic, records...)
		for _, s := range strategies {
			c.WaitForCommits(name(s), topic)
		}
	}

	command := proc.Keysplit(t, common, "analyze", "--json", "--routers", strconv.Itoa(routers))
	if code := command.Wait(); code != 0 {
		t.Fatalf("analyze exited with %d", code)
	}
	var forecast analyze.Report
	if err := json.Unmarshal([]byte(command.Output()), &forecast); err != nil {
		t.Fatal(err)
	}
	for _, s := range strategies {
		loads, pairs := make([]int, partitions), map[string]bool{}
		for _, r := range c.WaitForRecords(name(s), len(keys)) {
			loads[r.Partition]++
			pairs[strconv.Itoa(int(r.Partition))+" "+string(r.Key)] = true
		}
		compare := func(what string, said, did float64) {
			t.Logf("%s: %s is %.3f, and was forecast as %.3f (%+.1f%%)", s, what, did, said, 100*(said/did-1))
			if math.Abs(said/did-1) > forecastError {
				t.Errorf("%s: the forecast of %s is too far off", s, what)
			}
		}
		compare("max/mean", forecast.Forecast(s).MaxOverMean, float64(slices.Max(loads)*partitions)/float64(len(keys)))
		compare("partitions a key", forecast.Forecast(s).PartitionsPerKey, float64(len(pairs))/float64(len(count(keys))))
	}
}
