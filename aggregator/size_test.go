package aggregator_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// dense returns a partial of distinct that has all its registers.
func dense(seed int) string {
	rng, registers := rand.New(rand.NewPCG(uint64(seed), 0)), make([]byte, 1<<16)
	for i := range registers {
		registers[i] = "0000001234"[rng.IntN(10)]
	}
	return `{"dense":"` + string(registers) + `"}`
}

// plainTotal merges partials with no aggregator.
func (r rig) plainTotal(text string, partials map[int]string) string {
	a, err := aggregate.Parse(text)
	r.must(err)
	total := a.New()
	for _, value := range partials {
		state, err := a.Decode([]byte(value))
		r.must(err)
		r.must(total.Merge(state))
	}
	result, err := total.Result(nil)
	r.must(err)
	return string(result)
}

func (r rig) wantLetters(reasons ...string) {
	r.t.Helper()
	for i, letter := range r.WaitForRecords(r.topic+"-dead", len(reasons)) {
		if reason := kafkatest.Header(letter, "keysplit-dead-reason"); !strings.Contains(reason, reasons[i]) {
			r.t.Errorf("dead letter %d has the reason %q, want %q in it", i, reason, reasons[i])
		}
	}
}

func TestAKeyWhoseSnapshotsOutgrowARecordIsStoredBySource(t *testing.T) {
	r, latest := newRig(t, 1), map[int]string{}
	cfg := serving(aggregator.Config{Partials: "snapshot", Aggregate: "n=count,users=distinct(user)"})
	r.CreateTopic(r.state, 1, "cleanup.policy=compact", "max.message.bytes=150000") // Room for two.
	send := func(from, to, round int) map[string]string {
		for source := from; source < to; source++ {
			latest[source] = fmt.Sprintf(`{"n":%d,"users":%s}`, round, dense(100*round+source))
			r.Produce(r.results, record("k", latest[source], fmt.Sprint("keysplit-source=", source)))
		}
		return map[string]string{"k": r.plainTotal(cfg.Aggregate, latest)}
	}
	r.merge(cfg, send(0, 2, 1))
	r.merge(cfg, send(1, 5, 2))

	before, head := len(r.ReadAll(r.state)), r.end(r.state, 0)
	delete(latest, 3)
	r.Produce(r.results, kafkatest.WithHeaders(&kgo.Record{Key: []byte("k")}, "keysplit-source=3"),
		record("k", fmt.Sprintf(`{"n":%d,"users":%s}`, 1<<63-1, dense(0)), "keysplit-source=4"))
	want := send(1, 2, 3)
	in := r.start(cfg)
	r.settle(want)
	r.wantLetters("int64")
	if written := slices.DeleteFunc(r.ReadAll(r.state)[before:], func(r *kgo.Record) bool { return r.Key[0] != 's' }); len(written) != 2 {
		t.Errorf("two changed sources took %d records", len(written))
	}
	in.waitFor(t, "/v1/keys/k", `200 {"key":"k","value":`+want["k"])
	in.waitFor(t, "/v1/top", `200 {"top":[{"key":"k","value":`+want["k"])
	r.must(in.Stop())

	r.behead(r.state, 0, head) // The key's head is still there, but not all its sources.
	kafkatest.WantError(t, r.start(cfg).Wait(), "has a hole")
}

func TestAKeyThatIsStoredBySourceExpiresWhole(t *testing.T) {
	r := newRig(t, 1)
	r.CreateTopic(r.state, 1, "cleanup.policy=compact", "max.message.bytes=2000")
	var partials []*kgo.Record
	for source := range 20 {
		partials = append(partials, record("k", "1", fmt.Sprintf("keysplit-source=%0200d", source), "keysplit-offset=1"))
	}
	r.merge(deltas, map[string]string{"k": "20"}, partials...)
	r.start(expiring).WaitForMetric("keys_expired_total", 1)
	if left := r.Latest(r.state); len(left) != 1 {
		t.Errorf("%d records are left, want only the description", len(left))
	}
}

func TestAPartialThatItsKeyHasNoRoomForIsSetAside(t *testing.T) {
	items := func(from, to int) string {
		var all []string
		for i := from; i < to; i++ {
			all = append(all, fmt.Sprintf(`"%0100d"`, i))
		}
		return "[" + strings.Join(all, ",") + "]"
	}
	for _, small := range []string{"-state", "-merged"} {
		t.Run(small, func(t *testing.T) {
			r, cfg := newRig(t, 1), aggregator.Config{Partials: "delta", Aggregate: "topk(item,100)"}
			r.CreateTopic(r.topic+small, 1, "cleanup.policy=compact", "max.message.bytes=5000")
			if small == "-state" {
				r.CreateTopic(r.merged, 1, "cleanup.policy=compact")
			}
			r.merge(cfg, map[string]string{"k": r.plainTotal(cfg.Aggregate, map[int]string{0: items(0, 20), 1: items(0, 1)})},
				record("k", items(0, 20)), record("k", items(20, 45)), record(strings.Repeat("k", 4900), items(0, 1)), record("k", items(0, 1)))
			r.wantLetters(small+`" takes at most 5000`, small+`" takes at most 5000`)
		})
	}
}

func TestATotalThatALoweredLimitRefusesIsKeptAndReported(t *testing.T) {
	r, long := newRig(t, 1), strings.Repeat("k", 3000)
	r.merge(deltas, map[string]string{long: "1", "k": "1"}, record(long, "1"), record("k", "1"))
	r.drop(r.merged)
	r.CreateTopic(r.merged, 1, "cleanup.policy=compact", "max.message.bytes=2000")
	r.merge(deltas, map[string]string{"k": "1"}).Log.WaitFor("raise its max.message.bytes")
	r.drop(r.merged)
	r.merge(deltas, map[string]string{long: "1", "k": "1"})
}

func TestAStrayWorkersPartialsAreSetAside(t *testing.T) {
	own, stray := "keysplit-partial=1:sum", "keysplit-partial=1:count"
	cfg := aggregator.Config{Aggregate: "sum"}
	t.Run("before any other", func(t *testing.T) {
		r := newRig(t, 2)
		r.Produce(r.results, record("k", "1", stray))
		kafkatest.WantError(t, r.start(cfg).Wait(), "same KEYSPLIT_AGGREGATE", "once a corrected one")
		r.merge(cfg, map[string]string{"other": "5"}, record("other", "5", own))
		r.wantLetters(`computed as "count"`)
	})
	t.Run("in a pipeline that has run", func(t *testing.T) {
		r := newRig(t, 1)
		r.merge(cfg, map[string]string{"k": "5"}, record("k", "5", own))
		r.behead(r.results, 0, 1)
		r.Produce(r.results, record("k", "1", stray), record("k", "1", own+";window=1m0s"), record("k", "1", "keysplit-partial=junk"), record("k", "hello"))
		in := r.start(cfg)
		r.wantLetters(`computed as "count"`, "window=1m0s", "only keysplit's worker", "unreadable")
		in.WaitForMetric("partials_mismatched_total", 3)
		in.Log.WaitFor("level=ERROR")
		r.Produce(r.results, record("k", "2", own))
		r.settle(map[string]string{"k": "7"})
	})
}
