package aggregator_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// rig is a pipeline's topics, with no worker: tests write the partials.
type rig struct {
	*kafkatest.Cluster
	t                                    *testing.T
	topic, results, state, merged, group string
}

func newRig(t *testing.T, partitions int) rig {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Name()
	c.CreateTopic(topic+"-results", partitions)
	return rig{c, t, topic, topic + "-results", topic + "-state", topic + "-merged", topic + "-aggregator"}
}

type instance struct {
	*kafkatest.Instance
	*kafkatest.Running
}

func (r rig) start(cfg aggregator.Config) instance {
	in := r.Instance(r.topic)
	in.Config.HTTPAddr, in.Config.HTTPToken, in.Config.Guarantee = cfg.HTTPAddr, cfg.HTTPToken, cfg.Guarantee
	in.Config.SchemaRegistry = cfg.SchemaRegistry
	cfg.Config = in.Config
	if cfg.Period == 0 {
		cfg.Period = 50 * time.Millisecond
	}
	return instance{in, kafkatest.Start(r.t, func(ctx context.Context) error { return aggregator.Run(ctx, cfg) })}
}

func (r rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// settle waits until every partial is merged, then checks the totals.
func (r rig) settle(want map[string]string) {
	r.t.Helper()
	r.WaitForCommits(r.group, r.results)
	r.WaitForLatest(r.merged, want)
}

func record(key, value string, headers ...string) *kgo.Record {
	return kafkatest.WithHeaders(kafkatest.Record(key, value), headers...)
}

// scatter writes a delta of 1 for each of 30 keys to every results partition,
// and adds them to totals.
func (r rig) scatter(totals map[string]int) map[string]string {
	want := map[string]string{}
	for p := range r.Partitions(r.results) {
		var records []*kgo.Record
		for k := range 30 {
			key := fmt.Sprint("key", k)
			totals[key]++
			records, want[key] = append(records, record(key, "1")), fmt.Sprint(totals[key])
		}
		r.ProduceTo(r.results, p, records...)
	}
	return want
}

var deltas = aggregator.Config{Partials: "delta"}

func TestStateMovesBetweenInstancesAndTheResultsTopicGrows(t *testing.T) {
	for _, guarantee := range []string{"exactly-once", "at-least-once"} {
		t.Run(guarantee, func(t *testing.T) {
			r, totals, cfg := newRig(t, 4), map[string]int{}, deltas
			cfg.Guarantee = guarantee
			first := r.start(cfg)
			r.settle(r.scatter(totals))
			first.WaitForMetric("state_keys", 30)
			first.WaitForMetric("partials_forwarded_total", 90)

			second := r.start(cfg)
			second.Log.WaitFor("msg=reading")
			r.settle(r.scatter(totals))
			r.must(second.Stop())
			r.settle(r.scatter(totals)) // The first must not trust what it held before.

			r.start(cfg)
			r.AddPartitions(r.results, 2)
			r.scatter(totals)
			r.must(first.Stop())
			r.settle(r.scatter(totals))
		})
	}
}

func TestAGroupResetToTheStartCountsNothingTwice(t *testing.T) {
	r, totals := newRig(t, 3), map[string]int{}
	first := r.start(deltas)
	r.settle(r.scatter(totals))
	r.must(first.Stop())
	_, err := r.Admin.DeleteGroup(t.Context(), r.group)
	r.must(err)

	second := r.start(deltas)
	r.settle(r.scatter(totals))
	second.Log.WaitFor("already merged will be skipped")
}

func TestRestoreWaitsOutAnOpenTransactionThatHidesCommittedState(t *testing.T) {
	r := newRig(t, 1)
	first := r.start(deltas)
	first.Log.WaitFor("msg=reading")
	zombie := r.NewClient(kgo.TransactionalID(r.topic), kgo.DefaultProduceTopic(r.state))
	r.must(zombie.BeginTransaction())
	r.must(zombie.ProduceSync(t.Context(), record("kkey", "stale")).FirstErr())
	r.Produce(r.results, record("key", "5"))
	r.settle(map[string]string{"key": "5"})
	r.must(first.Stop())

	r.Produce(r.results, record("key", "2"))
	second := r.start(deltas)
	kafkatest.Eventually(t, "the restore to wait", func() error {
		if second.Metric("restore_remaining_records") == 0 {
			return fmt.Errorf("nothing remains; the log is %s", second.Log)
		}
		return nil
	})
	r.must(zombie.EndTransaction(t.Context(), kgo.TryAbort))
	r.settle(map[string]string{"key": "7"})
}

func TestSnapshotsReplaceTheirOwnSourceOnly(t *testing.T) {
	r := newRig(t, 3)
	r.start(aggregator.Config{Partials: "snapshot", ValueFormat: "int64"})
	now := time.Now()
	snapshot := func(partition int, source string, age time.Duration, n uint64) {
		rec := record("k", "", "keysplit-source="+source)
		if rec.Value, rec.Timestamp = nil, now.Add(-age); n > 0 {
			rec.Value = binary.BigEndian.AppendUint64(nil, n)
		}
		r.ProduceTo(r.results, partition, rec)
	}
	snapshot(0, "a", 9*time.Second, 1)
	snapshot(0, "a", 8*time.Second, 2)
	snapshot(1, "b", 8*time.Second, 1<<62+1)
	snapshot(2, "c", 8*time.Second, 10)
	r.settle(map[string]string{"k": fmt.Sprint(1<<62 + 13)})

	snapshot(2, "a", 10*time.Second, 99) // overtaken on its way
	snapshot(1, "b", 0, 0)
	r.settle(map[string]string{"k": "12"})
	snapshot(0, "a", 0, 0)
	snapshot(1, "c", 0, 0)
	r.settle(map[string]string{})
}

func TestARepeatedDeltaIsDroppedAcrossARestart(t *testing.T) {
	r := newRig(t, 2)
	send := func(source string, offset int) {
		r.ProduceTo(r.results, 0, record("k", "1", "keysplit-source="+source, fmt.Sprint("keysplit-offset=", offset)))
	}
	first := r.start(deltas)
	send("0", 10)
	send("0", 11)
	send("1", 3)
	r.settle(map[string]string{"k": "3"})
	r.must(first.Stop())

	second := r.start(deltas)
	send("0", 10)
	send("0", 11)
	send("0", 12)
	r.settle(map[string]string{"k": "4"})
	second.WaitForMetric("partials_stale_total", 2)
}

func TestUnreadablePartialsAreSetAsideWithTheirReasons(t *testing.T) {
	r := newRig(t, 1)
	r.start(aggregator.Config{Partials: "snapshot", Aggregate: "sum"})
	bad := []struct {
		reason string
		record *kgo.Record
	}{
		{"copy that header from its input", record("k", "1")},
		{"null", &kgo.Record{Value: []byte("1")}},
		{"int64", record("k", "1", "keysplit-source=b")},
		{"many", record("k", "many", "keysplit-source=b")},
		{"decimal text", record("k", "0", "keysplit-source=b", "keysplit-offset=\x00\x01")},
		{"limit is 255", record("k", "0", "keysplit-source="+strings.Repeat("s", 256))},
		{"only the aggregator", record("k", "0", "keysplit-source=b", "keysplit-forwarded=x")},
	}
	r.Produce(r.results, record("k", fmt.Sprint(math.MaxInt64), "keysplit-source=a"))
	for _, b := range bad {
		r.ProduceTo(r.results, 0, b.record)
	}
	r.settle(map[string]string{"k": fmt.Sprint(math.MaxInt64)})
	for i, letter := range r.WaitForRecords(r.topic+"-dead", len(bad)) {
		if reason := kafkatest.Header(letter, "keysplit-dead-reason"); !strings.Contains(reason, bad[i].reason) || string(letter.Value) != string(bad[i].record.Value) {
			t.Errorf("dead letter %d has value %q and reason %q, want %q in it", i, letter.Value, reason, bad[i].reason)
		}
	}
}

func TestAForeignPartialOfUnknownKindStopsTheAggregatorAndIsNotLost(t *testing.T) {
	r := newRig(t, 1)
	r.Produce(r.results, record("k", "2", "keysplit-partial=1:count"), record("k", "3"))
	kafkatest.WantError(t, r.start(aggregator.Config{}).Wait(), "KEYSPLIT_PARTIALS", "delta", "snapshot")
	r.start(deltas)
	r.settle(map[string]string{"k": "5"})
}

func TestAWorkerThatDisagreesStopsTheAggregator(t *testing.T) {
	for mark, want := range map[string]string{"1:sum": "same KEYSPLIT_AGGREGATE", "2:count": "upgrade aggregators"} {
		t.Run(mark, func(t *testing.T) {
			r := newRig(t, 1)
			r.Produce(r.results, record("k", "2", "keysplit-partial="+mark))
			kafkatest.WantError(t, r.start(aggregator.Config{}).Wait(), want)
		})
	}
}

func TestStateThatCannotBeTrustedIsRefused(t *testing.T) {
	for name, test := range map[string]struct {
		spoil func(rig, *aggregator.Config)
		want  string
	}{
		"another aggregate": {func(_ rig, c *aggregator.Config) { c.Aggregate = "sum" }, "change it back"},
		"another window":    {func(_ rig, c *aggregator.Config) { c.Window = "1m" }, `KEYSPLIT_WINDOW is "1m0s"`},
		"another kind":      {func(_ rig, c *aggregator.Config) { c.Partials = "snapshot" }, `KEYSPLIT_PARTIALS is "snapshot"`},
		"too many keys":     {func(_ rig, c *aggregator.Config) { c.MaxKeys = 1 }, "KEYSPLIT_MAX_KEYS=1"},
		"corrupt":           {func(r rig, _ *aggregator.Config) { r.Produce(r.state, record("kk", "\x01garbage")) }, "checksum"},
		"newer":             {func(r rig, _ *aggregator.Config) { r.Produce(r.state, record("kk", "\x02future")) }, "newer keysplit"},
		"grown": {func(r rig, _ *aggregator.Config) {
			r.AddPartitions(r.results, 1)
			r.AddPartitions(r.state, 1)
		}, "must never grow"},
		"deleted": {func(r rig, _ *aggregator.Config) {
			_, err := r.Admin.DeleteTopic(r.t.Context(), r.state)
			r.must(err)
		}, "restart from zero"},
	} {
		t.Run(name, func(t *testing.T) {
			r, cfg := newRig(t, 1), deltas
			first := r.start(cfg)
			r.Produce(r.results, record("k", "1"), record("other", "1"))
			r.settle(map[string]string{"k": "1", "other": "1"})
			r.must(first.Stop())
			test.spoil(r, &cfg)
			kafkatest.WantError(t, r.start(cfg).Wait(), test.want)
		})
	}
}

func TestTopicsThatWouldLoseDataAreRefused(t *testing.T) {
	r := newRig(t, 1)
	r.CreateTopic(r.state, 1)
	kafkatest.WantError(t, r.start(deltas).Wait(), r.state, "set it to compact")

	r.topic = r.Name()
	r.CreateTopic(r.topic+"-results", 1, "cleanup.policy=compact")
	kafkatest.WantError(t, r.start(deltas).Wait(), "is compacted")
}

func TestTheKeyLimitStopsTheAggregatorWithNothingLost(t *testing.T) {
	r := newRig(t, 1)
	r.Produce(r.results, record("a", "1"), record("b", "1"), record("a", "1"), record("c", "1"))
	kafkatest.WantError(t, r.start(aggregator.Config{Partials: "delta", MaxKeys: 2}).Wait(), "KEYSPLIT_MAX_KEYS=2")
	r.start(deltas)
	r.settle(map[string]string{"a": "2", "b": "1", "c": "1"})
}

func TestAPeriodWritesOneRecordForEachKeyThatChanged(t *testing.T) {
	r := newRig(t, 1)
	first := r.start(deltas)
	r.Produce(r.results, record("quiet", "1"), record("", "1"))
	r.settle(map[string]string{"quiet": "1", "": "1"})
	r.must(first.Stop())

	r.Produce(r.results, record("", "1"), record("", "1"), record("", "1"))
	r.start(deltas)
	r.settle(map[string]string{"quiet": "1", "": "4"})
	// A tick may fall among the three, but not between each.
	if n := len(r.ReadAll(r.merged)); n > 4 {
		t.Errorf("%d merged records, want 3 or 4", n)
	}
}
