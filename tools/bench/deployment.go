package main

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/worker"
)

const (
	deployedWorkers = 8
	// roundTime is how long a round takes workers that share it evenly.
	roundTime = 2 * time.Second
	// offeredLoad is the steady rate at which latency is measured, as a part of
	// what the workers could take together.
	offeredLoad = 0.7
)

var strategies = []string{"hash", "pkg", "adaptive", "shuffle"}

// A setting is one point of the paper's two sweeps.
type setting struct{ delay, period time.Duration }

func (s setting) String() string {
	return fmt.Sprintf("%g ms, %g s", milliseconds(s.delay), s.period.Seconds())
}

var (
	middle   = setting{4 * time.Millisecond, time.Second}
	byDelay  = []setting{{time.Millisecond, middle.period}, middle, {10 * time.Millisecond, middle.period}}
	byPeriod = []setting{{middle.delay, 500 * time.Millisecond}, middle, {middle.delay, 2 * time.Second}}
)

// runDeployment is the paper's experiment on a real deployment: whole pipelines
// whose workers spend a fixed time on each record. The strategies run side by side.
func runDeployment(ctx context.Context, r *rig, results *table) error {
	for _, s := range append([]setting{byPeriod[0], byPeriod[2]}, byDelay...) {
		if err := r.try(ctx, deployedWorkers, func(t *trial) error { return t.deploy(results, s) }); err != nil {
			return fmt.Errorf("%v: %w", s, err)
		}
	}
	return nil
}

// pipeline is one strategy's router, workers and aggregator.
type pipeline struct {
	base string // of its topics' and groups' names
	row  *row

	processed atomic.Uint64
	last      atomic.Int64 // when a record was last processed, since epoch
	steady    atomic.Bool  // whether records carry their time
	ages      ages
}

// process returns a worker's Process, which takes delay for each record. Short
// sleeps overrun, so it sleeps off its debt in larger amounts.
func (p *pipeline) process(delay time.Duration) func(context.Context, *kgo.Record) error {
	var debt time.Duration
	return func(_ context.Context, r *kgo.Record) error {
		if debt += delay; debt >= 2*time.Millisecond {
			began := time.Now()
			time.Sleep(debt)
			debt -= time.Since(began)
		}
		if p.steady.Load() {
			p.ages.add(r)
		}
		p.last.Store(int64(time.Since(epoch)))
		p.processed.Add(1)
		return nil
	}
}

func (t *trial) newPipeline(strategy string, s setting, row *row) (*pipeline, error) {
	p := &pipeline{base: t.topic + "-" + strategy, row: row}
	if _, err := t.keysplit("router", "STRATEGY="+strategy, "SPLIT_TOPIC="+p.base+"-split", "GROUP="+p.base+"-router"); err != nil {
		return nil, err
	}
	if _, err := t.keysplit("aggregator", "TOPIC="+p.base, "PERIOD="+s.period.String()); err != nil {
		return nil, err
	}
	for range deployedWorkers {
		t.embed(func(ctx context.Context) error {
			return worker.Run(ctx, worker.Config{Config: t.config(p.base), Period: s.period, Process: p.process(s.delay)})
		})
	}
	return p, nil
}

func (p *pipeline) await(t *trial, records uint64) error {
	return t.until("the workers of "+p.base, func() (bool, error) { return p.processed.Load() >= records, nil })
}

func (t *trial) deploy(results *table, s setting) error {
	var pipelines []*pipeline
	for _, strategy := range strategies {
		p, err := t.newPipeline(strategy, s, results.row(s.String(), strategy))
		if err != nil {
			return err
		}
		pipelines = append(pipelines, p)
	}
	for _, p := range pipelines {
		if err := t.awaitMembers(p.base+"-worker", deployedWorkers); err != nil {
			return err
		}
	}
	records, next := t.scaled(int(deployedWorkers*roundTime/s.delay)), zipfSource(defaultKeys, 100, 1)
	sent, err := t.saturate(pipelines, records, next)
	if err != nil {
		return err
	}

	feed, err := t.steadyFeeder()
	if err != nil {
		return err
	}
	feed.sent = sent
	for _, p := range pipelines {
		p.steady.Store(true)
	}
	if err := feed.steady(records, offeredLoad*deployedWorkers/s.delay.Seconds(), next); err != nil {
		return err
	}
	ends, err := t.ends(t.topic)
	if err != nil {
		return err
	}
	for _, p := range pipelines {
		if err := t.awaitPipeline(p.base, ends); err != nil {
			return err
		}
	}
	for _, p := range pipelines {
		if err := t.tally(p, feed.sent); err != nil {
			return err
		}
	}
	return nil
}

// saturate measures how fast each pipeline's workers get through backlogs.
func (t *trial) saturate(pipelines []*pipeline, records int, next source) (digest, error) {
	feed, err := t.backlogFeeder(t.topic)
	if err != nil {
		return digest{}, err
	}
	for round := -1; round < min(t.repeats, 3); round++ {
		n := records
		if round < 0 {
			n = records/10 + 1
		}
		if _, err := feed.backlog(n, next); err != nil {
			return digest{}, err
		}
		began := time.Since(epoch)
		if err := feed.release(); err != nil {
			return digest{}, err
		}
		for _, p := range pipelines {
			if err := p.await(t, feed.sent.records); err != nil {
				return digest{}, err
			}
			if round >= 0 {
				p.row.add(perSecond, float64(n)/(time.Duration(p.last.Load())-began).Seconds())
			}
		}
	}
	return feed.sent, nil
}

// tally counts a finished pipeline's states and partials, and checks its totals.
func (t *trial) tally(p *pipeline, sent digest) error {
	var sum float64
	ms := p.ages.take()
	for _, age := range ms {
		sum += age
	}
	p.row.add(meanLatency, sum/float64(len(ms)))

	// A key has a state on each partition that it reached.
	reached, states, partials := map[[keyBytes]byte]uint64{}, 0, 0
	if err := t.scan(p.base+"-split", func(r *kgo.Record) {
		if key, bit := [keyBytes]byte(r.Key), uint64(1)<<r.Partition; reached[key]&bit == 0 {
			reached[key] |= bit
			states++
		}
	}); err != nil {
		return err
	}
	if err := t.scan(p.base+"-results", func(*kgo.Record) { partials++ }); err != nil {
		return err
	}
	p.row.add(statesPerKey, float64(states)/float64(len(reached)))
	p.row.add(partialsPer1000, 1000*float64(partials)/float64(sent.records))
	return t.checkCounts(p.base+"-merged", decimal, sent)
}
