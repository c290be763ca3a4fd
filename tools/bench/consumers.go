package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	recordTime = 2 * time.Millisecond
	// direct is the lane whose consumers read T itself.
	direct = "none: T itself"
)

// runConsumers times groups of slow consumers through a backlog, on T and on
// its split topics. They mostly sleep, so the lanes run side by side.
func runConsumers(ctx context.Context, r *rig, results *table) error {
	for _, c := range []struct{ consumers, records int }{{16, 100_000}, {50, 150_000}} {
		if err := r.try(ctx, c.consumers, func(t *trial) error { return t.slowGroups(results, c.consumers, r.scaled(c.records)) }); err != nil {
			return fmt.Errorf("%d consumers: %w", c.consumers, err)
		}
	}
	return nil
}

// lane is one group of slow consumers.
type lane struct {
	strategy, topic string

	mu       sync.Mutex
	loads    []int // of this round, by consumer
	done     digest
	finished time.Time
}

// handle spends recordTime on each record.
func (l *lane) handle(consumer int, records []*kgo.Record) {
	time.Sleep(time.Duration(len(records)) * recordTime)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range records {
		l.done.add(r.Key, r.Value)
		l.finished = time.Now()
	}
	l.loads[consumer] += len(records)
}

// await returns when the lane had handled exactly the records sent, and its busiest consumer's load.
func (l *lane) await(t *trial, sent digest) (finished time.Time, busiest int, err error) {
	err = t.until("the consumers of "+l.topic, func() (bool, error) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.done != sent {
			return false, nil
		}
		finished, busiest = l.finished, slices.Max(l.loads)
		clear(l.loads)
		return true, nil
	})
	return finished, busiest, err
}

func (t *trial) newLane(strategy string, consumers int) (*lane, error) {
	l := &lane{strategy: strategy, topic: t.topic, loads: make([]int, consumers)}
	if strategy != direct {
		l.topic += "-" + strategy
		if err := t.create(l.topic, consumers); err != nil {
			return nil, err
		}
	}
	for consumer := range consumers {
		if err := t.consume(50, func(records []*kgo.Record) { l.handle(consumer, records) },
			kgo.ConsumeTopics(l.topic), kgo.ConsumerGroup(l.topic), kgo.Balancers(kgo.RangeBalancer()), kgo.HeartbeatInterval(time.Second),
		); err != nil {
			return nil, err
		}
	}
	return l, nil
}

func (t *trial) slowGroups(results *table, consumers, records int) error {
	feed, err := t.backlogFeeder(t.topic)
	if err != nil {
		return err
	}
	var lanes []*lane
	for _, strategy := range []string{direct, "pkg", "adaptive"} {
		l, err := t.newLane(strategy, consumers)
		if err != nil {
			return err
		}
		lanes = append(lanes, l)
	}
	for _, l := range lanes {
		if err := t.awaitMembers(l.topic, consumers); err != nil {
			return err
		}
	}
	if err := t.naming(new(table), feed, lanes, records/10, 0); err != nil { // A warm-up.
		return err
	}
	for naming := range t.repeats {
		if err := t.naming(results, feed, lanes, records, uint64(naming)+1); err != nil {
			return err
		}
	}
	return nil
}

// naming is one round. Its routers are new, so they know nothing of the last round's keys.
func (t *trial) naming(results *table, feed *feeder, lanes []*lane, records int, naming uint64) error {
	for _, l := range lanes[1:] {
		router, err := t.keysplit("router", "STRATEGY="+l.strategy, "SPLIT_TOPIC="+l.topic, "GROUP="+l.topic+"-router")
		if err != nil {
			return err
		}
		defer t.stop(router)
	}
	if _, err := feed.backlog(records, zipfSource(defaultKeys, 100, naming)); err != nil {
		return err
	}
	began := time.Now()
	if err := feed.release(); err != nil {
		return err
	}
	var hashedRate, hashedShare float64
	for _, l := range lanes {
		finished, busiest, err := l.await(t, feed.sent)
		if err != nil {
			return err
		}
		rate, share := float64(records)/finished.Sub(began).Seconds(), 100*float64(busiest)/float64(records)
		row := results.row(strconv.Itoa(len(l.loads)), l.strategy)
		row.add(perSecond, rate)
		row.add(busiestShare, share)
		if l.strategy == direct {
			hashedRate, hashedShare = rate, share
			continue
		}
		row.add(speedUp, rate/hashedRate)
		row.add(ofAllowed, 100*(rate/hashedRate)/(hashedShare/share))
	}
	return nil
}
