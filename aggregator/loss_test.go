package aggregator_test

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// fakeRig is a rig on kfake even when there is a real cluster, for injecting faults.
func fakeRig(t *testing.T) rig {
	t.Parallel()
	c := kafkatest.Fake(t)
	c.CreateTopic("t-results", 1)
	return rig{c, t, "t", "t-results", "t-state", "t-merged", "t-aggregator"}
}

// merge runs an aggregator over some more partials, and stops it.
func (r rig) merge(cfg aggregator.Config, want map[string]string, partials ...*kgo.Record) instance {
	r.t.Helper()
	r.Produce(r.results, partials...)
	in := r.start(cfg)
	in.Log.WaitFor("msg=reading")
	r.settle(want)
	r.must(in.Stop())
	return in
}

func (r rig) end(topic string, partition int32) int64 {
	ends, err := kafka.Offsets(r.t.Context(), r.Client, topic, kafka.HighWatermark)
	r.must(err)
	return ends[partition]
}

func (r rig) setPolicy(topic, policy string) {
	_, err := r.Admin.AlterTopicConfigs(r.t.Context(), []kadm.AlterConfig{{Name: kafka.CleanupPolicy, Value: &policy}}, topic)
	r.must(err)
	kafkatest.Eventually(r.t, "the policy", func() error {
		if described, err := kafka.Describe(r.t.Context(), r.Client, topic); err != nil || described.Configs[kafka.CleanupPolicy] != policy {
			return fmt.Errorf("the configs are %v: %w", described.Configs, err)
		}
		return nil
	})
}

// behead deletes a partition's records before an offset, as retention would.
func (r rig) behead(topic string, partition int32, before int64) {
	r.t.Helper()
	if topic != r.results {
		r.setPolicy(topic, "compact,delete")
		defer r.setPolicy(topic, "compact")
	}
	var offsets kadm.Offsets
	offsets.AddOffset(topic, partition, before, -1)
	kafkatest.Eventually(r.t, "records to be deleted", func() error {
		deleted, err := r.Admin.DeleteRecords(r.t.Context(), offsets)
		if err != nil {
			return err
		}
		return deleted.Error()
	})
}

func (r rig) drop(topic string) {
	_, err := r.Admin.DeleteTopic(r.t.Context(), topic)
	r.must(err)
	r.Client.PurgeTopicsFromClient(topic)
	kafkatest.Eventually(r.t, "the topic to go", func() error {
		if r.Partitions(topic) > 0 {
			return fmt.Errorf("%s is still there", topic)
		}
		return nil
	})
}

func (r rig) expireOffsets() {
	_, err := r.Admin.DeleteGroup(r.t.Context(), r.group)
	r.must(err)
}

// commit sets a group's offset in partition 0, as an operator's tool would.
func (r rig) commit(group, topic string, at int64) {
	var offsets kadm.Offsets
	offsets.AddOffset(topic, 0, at, -1)
	r.must(r.Admin.CommitAllOffsets(r.t.Context(), group, offsets))
}

func TestAHoleInTheStateIsRefused(t *testing.T) {
	r := newRig(t, 1)
	r.merge(deltas, map[string]string{"quiet": "100"}, record("quiet", "100"))
	head := r.end(r.state, 0)
	r.merge(deltas, map[string]string{"quiet": "100", "busy": "1"}, record("busy", "1"))
	r.behead(r.state, 0, head)
	r.Produce(r.results, record("quiet", "1"))
	kafkatest.WantError(t, r.start(deltas).Wait(), "has a hole", "1 of its 2 keys", "docs/operations.md")
	r.WaitForLatest(r.merged, map[string]string{"quiet": "100", "busy": "1"})
}

func TestStateThatCannotShowItIsWholeIsRefusedOnceItsHeadIsGone(t *testing.T) {
	r := newRig(t, 1)
	r.storeFixture(loadFixture(t, "testdata/v1-windows.json")) // It does not count its keys.
	r.behead(r.state, 0, 1)
	kafkatest.WantError(t, r.start(aggregator.Config{Window: "2m/1m"}).Wait(), "has a hole")
}

func TestLosingOnlyRecordsThatCompactionWouldDropIsNoHole(t *testing.T) {
	r := newRig(t, 1)
	r.merge(deltas, map[string]string{"k": "100"}, record("k", "100"))
	head := r.end(r.state, 0)
	r.merge(deltas, map[string]string{"k": "101"}, record("k", "1"))
	r.behead(r.state, 0, head)
	if r.Fake != nil {
		r.Fake.Compact()
	}
	r.merge(deltas, map[string]string{"k": "102"}, record("k", "1"))
}

func TestOneEmptiedPartitionOfTheStateIsRefusedAndCanBeRebuilt(t *testing.T) {
	r, totals := newRig(t, 3), map[string]int{}
	r.merge(deltas, r.scatter(totals))
	r.behead(r.state, 1, r.end(r.state, 1))
	kafkatest.WantError(t, r.start(deltas).Wait(), "partition 1", "restart from zero")
	r.expireOffsets()
	r.merge(deltas, r.scatter(totals)) // The results topic still has every partial.
	r.merge(deltas, r.scatter(totals))
}

func TestStateThatIsGoneTogetherWithTheOffsetsIsRebuiltOnlyFromWholeResults(t *testing.T) {
	for name, spoil := range map[string]func(rig){
		"whole":            nil,
		"results expired":  func(r rig) { r.behead(r.results, 0, 1) },
		"results replaced": func(r rig) { r.drop(r.results); r.CreateTopic(r.results, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1)
			r.merge(deltas, map[string]string{"k": "100"}, record("k", "100"))
			r.expireOffsets()
			r.drop(r.state)
			if spoil == nil {
				r.merge(deltas, map[string]string{"k": "101"}, record("k", "1"))
				return
			}
			spoil(r)
			r.Produce(r.results, record("k", "1"))
			for range 2 { // A restart is no consent.
				kafkatest.WantError(t, r.start(deltas).Wait(), "restart from zero", "--reset-offsets")
			}
			r.commit(r.group, r.results, r.end(r.results, 0)-1)
			r.merge(deltas, map[string]string{"k": "1"})
		})
	}
}

func TestPartialsThatExpiredUnmergedAlongWithTheOffsetsStopTheAggregator(t *testing.T) {
	r := newRig(t, 1)
	r.merge(deltas, map[string]string{"k": "1"}, record("k", "1"))
	r.Produce(r.results, record("k", "10"), record("k", "100"))
	r.expireOffsets()
	r.behead(r.results, 0, 2)
	kafkatest.WantError(t, r.start(deltas).Wait(), "offsets 1 to 1", "--reset-offsets")
	r.commit(r.group, r.results, 2)
	r.merge(deltas, map[string]string{"k": "101"}).Log.WaitFor("are in no total")
}

func TestALongStopInWhichOnlyMergedPartialsExpiredLosesNothing(t *testing.T) {
	r := newRig(t, 1)
	worker := r.NewClient(kgo.TransactionalID(r.topic), kgo.DefaultProduceTopic(r.results))
	r.must(worker.BeginTransaction())
	r.must(worker.ProduceSync(t.Context(), record("k", "1"), record("k", "unreadable")).FirstErr())
	r.must(worker.EndTransaction(t.Context(), kgo.TryCommit))
	r.merge(deltas, map[string]string{"k": "1"})
	r.expireOffsets()
	r.behead(r.results, 0, r.end(r.results, 0))
	r.merge(deltas, map[string]string{"k": "3"}, record("k", "2"))
}

func TestAtLeastOnceDoesNotCountEverythingAgainWhenItsOffsetsAreGone(t *testing.T) {
	r, cfg := newRig(t, 1), deltas
	cfg.Guarantee = "at-least-once"
	r.merge(cfg, map[string]string{"k": "1"}, record("k", "1"))
	r.expireOffsets()
	kafkatest.WantError(t, r.start(cfg).Wait(), "counted twice", "offset 1")
}

func TestAReplacedResultsTopicIsReportedAndMergedFromItsStart(t *testing.T) {
	r := newRig(t, 1)
	r.merge(deltas, map[string]string{"k": "3"}, record("k", "1"), record("k", "2"))
	r.expireOffsets()
	r.drop(r.results)
	r.CreateTopic(r.results, 1)
	r.merge(deltas, map[string]string{"k": "7"}, record("k", "4")).Log.WaitFor("results topic was replaced")
}

func TestTotalsThatTheMergedTopicLostAreWrittenAgain(t *testing.T) {
	for name, spoil := range map[string]func(rig){
		"deleted":   func(r rig) { r.drop(r.merged) },
		"replaced":  func(r rig) { r.drop(r.merged); r.CreateTopic(r.merged, 1, "cleanup.policy=compact") },
		"truncated": func(r rig) { r.behead(r.merged, 1, r.end(r.merged, 1)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2)
			want := r.scatter(map[string]int{})
			r.merge(deltas, want)
			spoil(r)
			r.merge(deltas, want).Log.WaitFor("writing every total again")
			written := len(r.ReadAll(r.merged))
			want["new"] = "1"
			r.merge(deltas, want, record("new", "1"))
			r.WaitForRecords(r.merged, written+1) // Once is enough.
		})
	}
}

func TestWritingEveryTotalAgainTakesSmallTransactionsAndSurvivesACrash(t *testing.T) {
	r := fakeRig(t)
	want := map[string]string{}
	var partials []*kgo.Record
	for i := range 100 {
		key := fmt.Sprint(i, strings.Repeat("k", 50_000))
		want[key], partials = "1", append(partials, record(key, "1"))
	}
	r.merge(deltas, want, partials...)
	r.drop(r.merged)

	var first kmsg.Request
	refusal := r.Fake.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.TxnOffsetCommit}, Err: kerr.GroupAuthorizationFailed, Count: -1, When: func(req kmsg.Request) bool {
		first = cmp.Or(first, req)
		return req != first
	}})
	kafkatest.WantError(t, r.start(deltas).Wait(), "not allowed")
	refusal.Remove()
	if n := len(r.ReadStable(r.merged)); n == 0 || n >= len(want) {
		t.Fatalf("the first transaction has %d of the %d totals", n, len(want))
	}
	r.merge(deltas, want)
}

// As after an unclean election, or a restore from a backup.
func TestAStateThatHasLostItsNewestRecordsIsRefusedAndCanCatchUp(t *testing.T) {
	r := newRig(t, 1)
	r.merge(deltas, map[string]string{"k": "100"}, record("k", "100"))
	var backup []*kgo.Record
	for key, value := range r.Latest(r.state) {
		backup = append(backup, record(key, value))
	}
	r.merge(deltas, map[string]string{"k": "120"}, record("k", "20"))
	r.drop(r.state)
	r.CreateTopic(r.state, 1)
	r.setPolicy(r.state, "compact")
	r.Produce(r.state, backup...)

	r.Produce(r.results, record("k", "3"))
	kafkatest.WantError(t, r.start(deltas).Wait(), "has lost its newest records", "--topic "+r.results+":0 --to-offset 1")
	r.WaitForLatest(r.merged, map[string]string{"k": "120"})
	r.commit(r.group, r.results, 1)
	r.merge(deltas, map[string]string{"k": "123"})
}
