package verify

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestPlantedFaultsAreCountedAndNamed(t *testing.T) {
	p := newPipeline(t, 3)
	p.route(p.records(500)...)
	p.want(counts{checked: 500})

	lost := p.records(137)
	p.lose(lost...)
	again := p.double(p.split, anyRecord)
	p.ProduceTo(p.split, 0, &kgo.Record{Key: []byte{0xff, 0x1b}})
	before := p.ends(p.split)
	report := p.want(counts{checked: 637, lost: 137, doubled: 1, foreign: 1})

	var got []string
	for _, f := range report.Faults {
		for _, r := range f.Records {
			got = append(got, fmt.Sprint(f.Kind, " ", f.Topic, " ", f.Partition, " ", r.Offset, " ", *r.Key))
		}
	}
	want := []string{
		fmt.Sprint("doubled ", p.split, " ", again.Partition, " ", again.Offset, " ", string(again.Key)),
		fmt.Sprint("foreign ", p.split, " 0 ", before[0]-1, " hex:ff1b"),
	}
	for _, r := range lost {
		want = append(want, fmt.Sprint("lost ", p.topic, " ", r.Partition, " ", r.Offset, " ", string(r.Key)))
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("named %q, want %q", got, want)
	}
	if after := p.ends(p.split); fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("the split topic grew from %v to %v", before, after)
	}
}

func TestAChangedCopyIsALoss(t *testing.T) {
	p := newPipeline(t, 1)
	p.CreateTopic(p.split, 1)
	changes := []func(*kgo.Record){
		func(r *kgo.Record) { r.Value = nil },
		func(r *kgo.Record) { r.Key, r.Value = r.Value, r.Key },
		func(r *kgo.Record) { r.Timestamp = r.Timestamp.Add(time.Millisecond) },
		func(r *kgo.Record) { r.Headers[0].Value = nil },
		func(r *kgo.Record) { slices.Reverse(r.Headers) },
	}
	for i, change := range changes {
		r := kafkatest.WithHeaders(kafkatest.Record(fmt.Sprint(i), ""), "a=", "b=1")
		p.lose(r)
		r = kafka.Clone(r)
		change(r)
		p.Produce(p.split, r)
	}
	report := p.want(counts{checked: 5, lost: 5, foreign: 5})
	if !strings.Contains(text(report), p.dead+" does not exist") {
		t.Errorf("no word of the missing dead-letter topic:\n%s", text(report))
	}
}

func TestALivePipelineRaisesNoAlarm(t *testing.T) {
	for _, guarantee := range []string{"exactly-once", "at-least-once"} {
		t.Run(guarantee, func(t *testing.T) {
			p := newPipeline(t, 4)
			p.cfg.Guarantee = guarantee
			p.route(p.records(50)...)
			p.startRouter()
			producer := p.NewClient(kgo.DefaultProduceTopic(p.topic))
			kafkatest.Start(t, func(ctx context.Context) error {
				for kafka.Pause(ctx, time.Millisecond) {
					producer.ProduceSync(ctx, kafkatest.Record("hot", "1"), kafkatest.Record("hot", "1"), kafkatest.Record(fmt.Sprint(rand.IntN(50)), "1"))
				}
				return nil
			})
			var checked int64
			advances := 0
			kafkatest.Eventually(t, "audits while the router commits", func() error {
				if now := p.want(counts{checked: -1}).Checked; now > checked {
					checked, advances = now, advances+1
				}
				if advances < 6 {
					return fmt.Errorf("%d so far", advances)
				}
				return nil
			})
		})
	}
}

func TestCopiesAheadOfTheOffsetsAreNoFault(t *testing.T) {
	p := newPipeline(t, 1)
	p.route(p.records(30)...)
	p.commit(p.topic+"-router", p.topic, map[int32]int64{0: 10})
	p.want(counts{checked: 10}, notRouted)
	p.double(p.split, valued(30))
	p.want(counts{checked: 10, doubled: 1})
}

func TestOpenAndAbortedTransactions(t *testing.T) {
	p := newPipeline(t, 1)
	p.cfg.limits.open = 200 * time.Millisecond
	p.begin(p.topic, p.records(5)...)(kgo.TryAbort)
	first := p.records(10)
	p.route(first...)
	p.begin(p.split, first...)(kgo.TryAbort)
	p.want(counts{checked: 10})

	// What is committed behind an open transaction cannot be read yet.
	end := p.begin(p.split, first...)
	p.route(p.records(7)...)
	endSource := p.begin(p.topic, p.records(3)...)
	p.want(counts{checked: 10}, behindOpen)
	end(kgo.TryAbort)
	endSource(kgo.TryAbort)
	p.want(counts{checked: 17})

	// An aborted copy is none, until it is written again.
	torn := p.records(4)
	p.lose(torn...)
	p.begin(p.split, torn...)(kgo.TryAbort)
	p.want(counts{checked: 21, lost: 4})
	p.begin(p.split, torn...)(kgo.TryCommit)
	p.want(counts{checked: 21})
}

func TestRetentionHidesNoLaterFault(t *testing.T) {
	for name, suffixes := range map[string][]string{"source": {""}, "split": {"-split"}, "both": {"", "-split"}} {
		t.Run(name, func(t *testing.T) {
			p := newPipeline(t, 3)
			records := p.records(900)
			for i, r := range records { // Timestamps say nothing of the order.
				r.Timestamp = time.Now().Add(-time.Duration(i*7919%900) * time.Minute)
			}
			p.route(records...)
			var reasons []Reason
			for i, suffix := range suffixes {
				before := p.ends(p.topic + suffix)
				for partition := range before {
					before[partition] /= int64(2 + (int(partition)+i)%3)
				}
				p.trim(p.topic+suffix, before)
				reasons = append(reasons, map[string]Reason{"": sourceDeleted, "-split": copyDeleted}[suffix])
			}
			p.want(counts{checked: -1}, reasons...)
			p.lose(p.records(37)...)
			p.double(p.split, valued(900))
			p.want(counts{checked: -1, lost: 37, doubled: 1})
		})
	}
}

func TestNothingLeftToCompareIsNotWhole(t *testing.T) {
	p := newPipeline(t, 1)
	p.route(p.records(10)...)
	p.trim(p.split, p.ends(p.split))
	p.wantUnknown("none of the routed records")
}

func TestIdenticalRecordsAreCounted(t *testing.T) {
	p := newPipeline(t, 1)
	twin := stamped(time.Now(), kafkatest.Record("k", "same"))[0]
	p.route(slices.Concat(twins(20, twin), p.records(5), twins(5, twin))...)
	p.lose(twins(3, twin)...)
	if f := p.want(counts{checked: 33, lost: 3}).Faults[0]; f.From != 30 || f.To != 33 {
		t.Errorf("blamed %v", f.Range)
	}
	p.Produce(p.split, twins(4, twin)...)
	p.Produce(p.topic, twins(2, twin)...) // Those that wait are no excuse.
	p.want(counts{checked: 33, doubled: 1})
}

func TestAnEdgeCanFallAmongIdenticalRecords(t *testing.T) {
	for _, suffix := range []string{"", "-split"} {
		t.Run("T"+suffix, func(t *testing.T) {
			p := newPipeline(t, 1)
			twin := stamped(time.Now(), kafkatest.Record("k", "same"))[0]
			p.route(slices.Concat(twins(10, twin), stamped(time.Now().Add(-time.Minute), p.records(5)...), twins(10, twin))...)
			p.trim(p.topic+suffix, map[int32]int64{0: 7})
			p.want(counts{checked: 18})
		})
	}
}

func TestCompactionOfTheSourceRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	p := pipelineOn(t, kafkatest.Fake(t), 1, "cleanup.policy=compact")
	twin := stamped(time.Now(), kafkatest.Record("twin", "same"))[0]
	p.Produce(p.topic, slices.Concat(p.records(100), twins(3, twin))...)
	p.route(kafkatest.Record("last", "1"))
	p.Fake.Compact()
	left := int64(len(p.ReadAll(p.topic)))
	if left > 30 {
		t.Fatalf("compaction left %d records", left)
	}
	p.want(counts{checked: left}, sourceDeleted, originalDeleted)
	p.route(p.records(10)...)
	p.lose(p.records(3)...)
	p.double(p.split, valued(110))
	p.want(counts{checked: left + 13, lost: 3, doubled: 1})
}

func TestTombstonesAndKeysplitsOwnHeaders(t *testing.T) {
	for _, tombstones := range []string{"pass", "broadcast"} {
		t.Run(tombstones, func(t *testing.T) {
			p := newPipeline(t, 3)
			p.cfg.Tombstones, p.cfg.OriginHeader = tombstones, tombstones == "pass"
			odd := func() []*kgo.Record {
				p.made++
				return stamped(time.Now().Add(-time.Duration(p.made)*time.Second),
					&kgo.Record{Key: []byte("gone")},
					kafkatest.WithHeaders(&kgo.Record{Key: []byte("marked")}, "keysplit-copy=true", "keysplit-source=9"),
					kafkatest.WithHeaders(kafkatest.Record("k", "split before"), "keysplit-origin=4:4", "a=1", "keysplit-source=7", "keysplit-copy=true"),
					kafkatest.WithHeaders(kafkatest.Record("k", "replayed before"), "keysplit-replayed=other-dead:0:1", "keysplit-dead-omitted=true"),
					&kgo.Record{})
			}
			p.route(odd()...)
			p.want(counts{checked: 5})
			p.lose(odd()...)
			p.double(p.split, valued("split before"))
			p.double(p.split, valued("replayed before"))
			p.double(p.split, func(r *kgo.Record) bool { return string(r.Key) == "gone" && kafkatest.Header(r, "keysplit-copy") == "" })
			p.want(counts{checked: 10, lost: 5, doubled: 3})
		})
	}
}

func TestALateStartIsNoLoss(t *testing.T) {
	for _, start := range []string{"latest", "group"} {
		t.Run(start, func(t *testing.T) {
			p := newPipeline(t, 2)
			p.Produce(p.topic, p.records(60)...)
			if p.cfg.Start = start; start == "group" {
				p.cfg.Start = "group:" + p.topic + "-old"
				p.commit(p.topic+"-old", p.topic, p.ends(p.topic))
			}
			p.route()
			p.want(counts{}, beforeStart)
			p.route(p.records(40)...)
			unset := *p
			unset.cfg.Start, unset.cfg.Repair = "", true
			unset.want(counts{checked: 40}, beforeStart)

			p.lose(p.records(9)...) // That also drops the router's note of its start.
			p.want(counts{checked: 49, lost: 9}, beforeStart)

			p.cfg.Start = ""
			if report := p.want(counts{checked: 109, lost: 69}); !strings.Contains(text(report), "KEYSPLIT_START") {
				t.Errorf("no hint of the start:\n%s", text(report))
			}
		})
	}
}

func TestSinceGoesByEachRecordsTimestamp(t *testing.T) {
	p := newPipeline(t, 2)
	old := time.Now().Add(-3 * time.Hour)
	p.route(stamped(old, p.records(30)...)...)
	p.lose(stamped(old, p.records(5)...)...)
	var mixed []*kgo.Record
	for range 30 {
		mixed = slices.Concat(mixed, p.records(1), stamped(old, p.records(1)...))
	}
	p.route(mixed...)
	p.cfg.Since = time.Hour
	p.want(counts{checked: 30}, beforeSince, stampedEarlier)
	p.lose(p.records(4)...)
	p.double(p.split, valued(36))
	p.want(counts{checked: 34, lost: 4, doubled: 1})
}

func TestASplitTopicThatReplacesTimestamps(t *testing.T) {
	p := newPipeline(t, 2)
	p.CreateTopic(p.split, 2, "message.timestamp.type=LogAppendTime")
	p.route(slices.Concat(stamped(time.Now().Add(-3*time.Hour), p.records(30)...), p.records(20))...)
	p.want(counts{checked: 50})
	p.cfg.Since = time.Hour
	p.want(counts{checked: 20})
	p.lose(p.records(4)...)
	p.double(p.split, valued(50))
	p.want(counts{checked: 24, lost: 4, doubled: 1})
}

func TestOnlyTheRoutersLettersStandForRecords(t *testing.T) {
	p := newPipeline(t, 1)
	p.CreateTopic(p.split, 1, "max.message.bytes=1000")
	large := kafkatest.WithHeaders(&kgo.Record{Key: []byte("large"), Value: noise(3000)}, "keysplit-dead-service=worker", "keysplit-dead-omitted=true")
	p.route(append(p.records(5), large)...)
	if report := p.want(counts{checked: 6}); report.Dead != 1 {
		t.Errorf("%d dead letters", report.Dead)
	}

	unrouted := p.records(3)
	p.lose(unrouted...)
	elsewhere, copied := *unrouted[2], p.ReadAll(p.split)[0]
	elsewhere.Topic = "other"
	p.Produce(p.dead, letterOf("router", unrouted[0], true), letterOf("worker", unrouted[1], false), letterOf("router", &elsewhere, false),
		letterOf("worker", copied, false), kafkatest.Record("not", "a letter"))
	p.want(counts{checked: 9, lost: 2})

	p.Produce(p.dead, letterOf("router", large, false))
	p.Produce(p.split, kafka.Clone(unrouted[0]), kafka.Clone(copied))
	p.want(counts{checked: 9, lost: 2, doubled: 3})
}

func TestReplayedLettersAreNotDoubles(t *testing.T) {
	p := newPipeline(t, 1)
	p.route(p.records(3)...)
	refused, copied := p.records(1)[0], p.ReadAll(p.split)[0]
	p.lose(refused)
	p.Produce(p.dead, letterOf("router", refused, false), letterOf("worker", copied, false))
	p.Produce(p.split, kafka.Clone(refused), kafka.Clone(copied))
	for _, service := range []string{"router", "worker"} {
		p.commit(p.topic+"-replay-"+service, p.dead, p.ends(p.dead))
	}
	p.want(counts{checked: 4})
	p.Produce(p.split, kafka.Clone(refused), kafka.Clone(copied))
	p.want(counts{checked: 4, doubled: 2})
}

func TestAnExpiredLetterIsNoLoss(t *testing.T) {
	p := newPipeline(t, 1)
	p.CreateTopic(p.split, 1, "max.message.bytes=1000")
	p.route(append(p.records(5), &kgo.Record{Value: noise(3000)})...)
	p.trim(p.dead, p.ends(p.dead))
	p.lose(p.records(2)...)
	p.want(counts{checked: 7, lost: 2}, letterDeleted)
}

func TestWhatCannotBeCheckedSaysWhy(t *testing.T) {
	p := newPipeline(t, 1)
	p.wantUnknown(p.split, "start the router")
	p.CreateTopic(p.split, 1)
	p.wantUnknown("no offsets", "KEYSPLIT_GROUP")
	p.commit(p.topic+"-router", p.topic, map[int32]int64{0: 5})
	p.wantUnknown("offset 5", "ends at 0")
	p.cfg.Topic += "-typo"
	p.wantUnknown("KEYSPLIT_TOPIC")
}

// With limits far below the size of the topics, every way of keeping memory bounded is used.
func TestRandomFaultsAgainstAnOracle(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			p, rng := newPipeline(t, 2), rand.New(rand.NewPCG(seed, 0))
			p.CreateTopic(p.split, 3)
			p.cfg.limits.slices, p.cfg.limits.samples, p.cfg.limits.round = 8, 20, 300
			spread := []int{1, 50, 5000, 5_000_000}[seed]
			now := time.Now()
			var source, split []*kgo.Record
			excess := map[string]int64{}
			for range 1500 {
				r := kafkatest.Record(fmt.Sprint(rng.IntN(30)), fmt.Sprint(rng.IntN(20)))
				r.Timestamp = now.Add(-time.Duration(rng.IntN(spread)) * time.Millisecond)
				copies := []int{0, 0, 2, 1, 1, 1, 1, 1}[rng.IntN(8)]
				source, split = append(source, r), append(split, twins(copies, r)...)
				excess[fmt.Sprintf("%s %s %d", r.Key, r.Value, r.Timestamp.UnixMilli())] += int64(copies - 1)
			}
			want := counts{checked: 1500}
			for _, n := range excess {
				want.lost, want.doubled = want.lost+max(0, -n), want.doubled+max(0, n)
			}
			p.lose(source...)
			p.Produce(p.split, split...)
			p.cfg.Repair, want.repaired = true, want.lost
			p.want(want)
			p.want(counts{checked: 1500, doubled: want.doubled})
		})
	}
}

func TestNoRoundHoldsMuchMoreThanItsLimit(t *testing.T) {
	t.Parallel()
	const limit = 500
	for name, at := range map[string]func(int) int64{
		"one instant": func(int) int64 { return 7 },
		"in order":    func(i int) int64 { return int64(i) * 1000 },
		"all over":    func(i int) int64 { return int64(mix(0, uint64(i))) },
	} {
		d, all := newDigest(64), make([]sighting, 30_000)
		for i := range all {
			all[i] = sighting{id: mix(1, uint64(i)), at: at(i)}
			d.add(all[i].at, all[i].id, 1)
		}
		total := 0
		for _, r := range d.rounds(limit) {
			held := 0
			for i := range all {
				if r.has(&all[i]) && r.overlaps(all[i].at, all[i].at) {
					held++
				}
			}
			if total += held; held > limit*5/4 {
				t.Errorf("%s: a round has %d records", name, held)
			}
		}
		if total != len(all) || len(d.slices) > 64 {
			t.Errorf("%s: the rounds have %d of %d records, in %d slices", name, total, len(all), len(d.slices))
		}
	}
}
