package worker_test

import (
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/worker"
)

const quick = 50 * time.Millisecond

func send(c *kafkatest.Cluster, topic string, partition, n int) {
	var records []*kgo.Record
	for range n {
		records = append(records, kafkatest.Record("k", "v"))
	}
	c.ProduceTo(topic+"-split", partition, records...)
}

// countOne runs a worker until it has counted one record, and stops it.
func countOne(t *testing.T, c *kafkatest.Cluster, topic string) worker.Config {
	t.Helper()
	cfg := worker.Config{Config: c.Instance(topic).Config, Period: quick}
	send(c, topic, 0, 1)
	running := start(t, cfg)
	wantSums(t, c, topic, map[string]int{"k": 1})
	if err := running.Stop(); err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestRecordsDeletedFromAPartitionWithNoCommitStopTheWorker(t *testing.T) {
	for _, added := range []string{"before the first run", "while it was stopped"} {
		t.Run(added, func(t *testing.T) {
			c, topic := split(t)
			if added == "before the first run" {
				c.AddPartitions(topic+"-split", 1)
			}
			cfg := countOne(t, c, topic)
			if added == "while it was stopped" {
				c.AddPartitions(topic+"-split", 1)
			}
			send(c, topic, 1, 100)
			c.DeleteBefore(topic+"-split", 1, 90)
			kafkatest.WantError(t, start(t, cfg).Wait(), "partition 1", "deleted before they were read", "--reset-offsets")
			c.WaitForRecords(topic+"-results", 1)
		})
	}
}

func TestAFirstRunSaysThatItCameTooLateForSomeRecords(t *testing.T) {
	c, topic := split(t)
	send(c, topic, 0, 100)
	c.DeleteBefore(topic+"-split", 0, 90)
	in := c.Instance(topic)
	start(t, worker.Config{Config: in.Config, Period: quick, Start: "latest"}) // That is the router's.
	wantSums(t, c, topic, map[string]int{"k": 10})
	in.Log.WaitFor("offsets_missed=90")
}

func TestAWorkerWhoseOffsetsAreGoneStopsUntilToldWhereToStart(t *testing.T) {
	c, topic := split(t)
	cfg := countOne(t, c, topic)
	if _, err := c.Admin.DeleteGroup(t.Context(), topic+"-worker"); err != nil {
		t.Fatal(err)
	}
	kafkatest.WantError(t, start(t, cfg).Wait(), topic+"-results", "twice", "KEYSPLIT_START=again:")

	in := c.Instance(topic)
	start(t, worker.Config{Config: in.Config, Period: quick, Start: "again:latest"})
	in.Log.WaitFor("msg=reading")
	send(c, topic, 0, 2)
	wantSums(t, c, topic, map[string]int{"k": 3})
}

func seedOf(total string) *kgo.Record {
	return kafkatest.WithHeaders(kafkatest.Record("k", total), "keysplit-source=before-move", "keysplit-offset=0")
}

func TestANewWorkerAddsToTotalsFromBeforeAMove(t *testing.T) {
	for setting, want := range map[string]int{"earliest": 103, "group:the-routers": 103, "again:latest": 100} {
		t.Run(setting, func(t *testing.T) {
			c, topic := split(t)
			c.CreateTopic(topic+"-results", 2)
			c.ProduceTo(topic+"-results", 0, seedOf("60"))
			c.ProduceTo(topic+"-results", 1, seedOf("40"))
			send(c, topic, 0, 3)
			in := c.Instance(topic)
			start(t, worker.Config{Config: in.Config, Period: quick, Start: setting})
			in.Log.WaitFor("msg=reading")
			wantSums(t, c, topic, map[string]int{"k": want})
		})
	}
}

func TestSeedsDoNotHideThatTheInputMayHaveBeenCounted(t *testing.T) {
	for name, header := range map[string]string{
		"a worker's partial":   "keysplit-partial=1:count",
		"a consumer's partial": "keysplit-source=0",
		"a deleted record":     "keysplit-source=before-move",
	} {
		t.Run(name, func(t *testing.T) {
			c, topic := split(t)
			c.CreateTopic(topic+"-results", 2)
			c.ProduceTo(topic+"-results", 0, seedOf("60"))
			c.ProduceTo(topic+"-results", 1, seedOf("30"), kafkatest.WithHeaders(kafkatest.Record("k", "1"), header), seedOf("10"))
			if name == "a deleted record" {
				c.DeleteBefore(topic+"-results", 1, 2)
			}
			err := start(t, worker.Config{Config: c.Instance(topic).Config, Period: quick}).Wait()
			kafkatest.WantError(t, err, topic+"-results", "twice", "KEYSPLIT_START=again:")
		})
	}
}

func TestAWorkerThatDisagreesWithItsGroupIsRefused(t *testing.T) {
	for setting, change := range map[string]func(*worker.Config){
		"KEYSPLIT_RESULTS_TOPIC": func(c *worker.Config) { c.ResultsTopic = c.Topic + "-other" },
		"KEYSPLIT_AGGREGATE":     func(c *worker.Config) { c.Aggregate = "sum(n)" },
		"KEYSPLIT_WINDOW":        func(c *worker.Config) { c.Window = "1m" },
	} {
		t.Run(setting, func(t *testing.T) {
			c, topic := split(t)
			c.AddPartitions(topic+"-split", 1)
			first := c.Instance(topic)
			start(t, worker.Config{Config: first.Config, Period: quick})
			first.Log.WaitFor("msg=reading")

			cfg := worker.Config{Config: c.Instance(topic).Config, Period: quick}
			cfg.Failover = kafkatest.ShortFailover
			other := cfg
			change(&other)
			kafkatest.WantError(t, start(t, other).Wait(), setting, "KEYSPLIT_GROUP")
			if n := first.Metric("reconnects_total"); n != 0 {
				t.Errorf("the first worker reconnected %v times", n)
			}

			// Other settings may differ, as in a rolling change.
			cfg.Period, cfg.Compression, cfg.OnError = 2*quick, "zstd", "stop"
			start(t, cfg)
			c.WaitForMembers(topic+"-worker", 2)
			for partition := range 2 {
				send(c, topic, partition, 5)
			}
			wantSums(t, c, topic, map[string]int{"k": 10})
		})
	}
}
