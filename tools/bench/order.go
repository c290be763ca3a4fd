package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/cli/keystream"
)

const (
	userHeader = "user"
	// capacity is the records a second that the consumers can take if they share them evenly.
	capacity = partitions * float64(time.Second/recordTime)

	// leadIn records are not measured, so that a round leaves out the start of its router.
	leadIn = 100

	orderedName = "keysplit"
	shareName   = "share group"
)

// A stream is steady records whose units must stay in order.
type stream struct {
	name     string
	keys     int
	exponent float64
	users    int // for each key; with none, the unit is the key
	// load is the rate as a part of capacity, and length how long it lasts.
	load              float64
	length            time.Duration
	orderBy, strategy string
}

var (
	// tenants comes as fast as the consumers could take it, to measure throughput.
	tenants = stream{"Tenants, 100%", 1000, 1.3, 5000, 1, 4 * time.Second, "header:" + userHeader, "adaptive"}
	// Both loads of keys are below what the hottest key allows. Hashing copes with only the lower.
	busyKeys = stream{"Keys, 60%", defaultKeys, 1.05, 0, 0.6, 8 * time.Second, "key", "pkg"}
	calmKeys = stream{"Keys, 30%", defaultKeys, 1.05, 0, 0.3, 4 * time.Second, "key", "pkg"}
)

// runOrder gives the same records to slow consumers of T, of an ordered split topic, and in a share group.
func runOrder(ctx context.Context, r *rig, results *table) error {
	warmUp := 15 * time.Second // The broker has yet to compile its paths for small requests.
	for _, s := range []stream{tenants, busyKeys, calmKeys} {
		if err := r.try(ctx, partitions, func(t *trial) error {
			return t.play(results, s, warmUp, &slowGroup{name: direct, topic: t.topic}, &slowGroup{name: orderedName, topic: t.topic + "-split"})
		}); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		// A share group keeps the broker busy, which would delay the others, so it has a turn of its own.
		if err := r.try(ctx, 1, func(t *trial) error {
			return t.play(results, s, warmUp/2, &slowGroup{name: shareName, topic: t.topic, share: true})
		}); err != nil {
			return fmt.Errorf("%s, %s: %w", s.name, shareName, err)
		}
		warmUp = 2 * time.Second
	}
	return nil
}

// users returns a header that names one of so many users at random.
func users(n int) func() []kgo.RecordHeader {
	rng, all := rand.New(rand.NewPCG(4, 0)), make([]kgo.RecordHeader, n)
	for i := range all {
		all[i] = kgo.RecordHeader{Key: userHeader, Value: []byte("user-" + strconv.Itoa(i))}
	}
	return func() []kgo.RecordHeader {
		i := rng.IntN(n)
		return all[i : i+1 : i+1]
	}
}

// In a stream's value, the time of [feeder.steady] is followed by these.
const (
	serialAt = 8
	rankAt   = 16
)

func serialOf(r *kgo.Record) int { return int(binary.BigEndian.Uint64(r.Value[serialAt:])) }
func hottest(r *kgo.Record) bool { return binary.BigEndian.Uint64(r.Value[rankAt:]) == 1 }

// source numbers its records from first. Each naming gives the keys other partitions.
func (s stream) source(first int, naming uint64) source {
	ranks, _ := keystream.NewZipf(s.keys, s.exponent, naming) // Both arguments are above 0.
	serial, text := uint64(first), valueText()
	var names namer
	return func() (key, value []byte) {
		rank := uint64(ranks.Next())
		value = slices.Clone(text[serial*100%uint64(len(text)-100):][:100])
		binary.BigEndian.PutUint64(value[serialAt:], serial)
		binary.BigEndian.PutUint64(value[rankAt:], rank)
		serial++
		return names.name(rank | naming<<40), value
	}
}

// play feeds rounds of a stream to groups that run side by side, after a warm-up.
func (t *trial) play(results *table, s stream, warmUpTime time.Duration, groups ...*slowGroup) error {
	for _, g := range groups {
		if g.topic != t.topic {
			if err := t.create(g.topic, partitions); err != nil {
				return err
			}
		}
		if err := g.start(t); err != nil {
			return err
		}
	}
	for _, g := range groups {
		if err := g.awaitMembers(t); err != nil {
			return err
		}
	}
	feed, err := t.feeder(t.topic, kgo.ProducerLinger(50*time.Millisecond)) // Fewer fetches leave the broker time to spare.
	if err != nil {
		return err
	}
	if s.users > 0 {
		feed.headers = users(s.users)
	}
	warmUp := s
	warmUp.load, warmUp.length = 0.15, warmUpTime // Even hashing keeps up with that.
	if err := t.playRound(new(table), warmUp, groups, feed, 0); err != nil {
		return err
	}
	for round := range min(t.repeats, 3) {
		if err := t.playRound(results, s, groups, feed, uint64(round)+1); err != nil {
			return err
		}
	}
	return nil
}

// playRound has a new router for a group that needs one, so that it knows nothing of the last round's hot keys.
func (t *trial) playRound(results *table, s stream, groups []*slowGroup, feed *feeder, naming uint64) error {
	for _, g := range groups {
		if g.topic != t.topic {
			router, err := t.keysplit("router", "ORDER_BY="+s.orderBy, "STRATEGY="+s.strategy, "FOLLOW_GROUP="+g.id())
			if err != nil {
				return err
			}
			defer t.stop(router)
		}
	}
	rate, next := s.load*capacity, s.source(int(feed.sent.records), naming)
	run := func(results *table, records int) error {
		began := time.Now()
		if err := feed.steady(records, rate, next); err != nil {
			return err
		}
		return t.tallyOrder(results, s, groups, feed.sent, began)
	}
	if err := run(new(table), leadIn); err != nil {
		return err
	}
	return run(results, max(leadIn, t.scaled(int(rate*s.length.Seconds()))))
}

// tallyOrder waits for the end of a round, and adds its figures. The group of T itself must have its turn first.
func (t *trial) tallyOrder(results *table, s stream, groups []*slowGroup, sent digest, began time.Time) error {
	for _, g := range groups {
		w, err := g.await(t, sent)
		if err != nil {
			return err
		}
		row, records := results.row(s.name, g.name), float64(w.Records)
		rate := records / w.finished.Sub(began).Seconds()
		row.add(outOfOrder, float64(w.OutOfOrder))
		row.add(moves, float64(w.Moves))
		row.add(overMean, float64(slices.Max(w.loads[:]))*partitions/records)
		if s.users == 0 {
			row.add(floor, float64(w.Records-len(w.others))*partitions/records)
		}
		row.add(perSecond, rate)
		if hashed := results.find(s.name, direct); hashed != nil && hashed != row {
			round := len(row.Samples[speedUp])
			row.add(speedUp, rate/hashed.Samples[perSecond][round])
		}
		slices.Sort(w.others)
		row.add(othersP99, quantile(w.others, 0.99))
		if !g.share && w.OutOfOrder > 0 {
			return fmt.Errorf("the consumers of %s handled %d records out of order", g.topic, w.OutOfOrder)
		}
	}
	return nil
}
