package watermark

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/keysplit/keysplit/internal/job/window"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/service"
)

// Config says whom to follow, and how.
type Config struct {
	RouterGroup, WorkerGroup string
	Window                   window.Spec
	// Grace is how long after its end a window stays open.
	Grace time.Duration
	// Idle is how long a silent partition holds time back.
	Idle time.Duration
	// Interval is the time between looks.
	Interval time.Duration
	// Patience is how long windows may wait before the reason is reported.
	Patience time.Duration
}

// Follower keeps the watermark of an aggregator's pipeline.
type Follower struct {
	svc *service.Service
	cfg Config

	router, worker source
	// Results are passed twice: reading them may forward strays behind their end.
	split, results, forwarded gate

	worked, closed atomic.Int64
	looked         chan struct{}

	skew    prometheus.Gauge
	skewLog rate.Sometimes
}

// New returns a follower that knows nothing yet.
func New(svc *service.Service, cfg Config) *Follower {
	return &Follower{
		svc: svc, cfg: cfg, looked: make(chan struct{}),
		router:  source{idle: cfg.Idle, changed: map[int32]change{}},
		worker:  source{idle: cfg.Idle, changed: map[int32]change{}},
		skew:    svc.Gauge("window_clock_skew_seconds", "How far in the future a source partition's records are stamped; 0 if none is over a minute ahead."),
		skewLog: rate.Sometimes{Interval: 10 * time.Minute},
	}
}

// Closed returns the time up to which windows can close, or 0.
func (f *Follower) Closed() int64 { return f.closed.Load() }

// Worked returns the time up to which windows have all their partials on the results topic, or 0.
func (f *Follower) Worked() int64 { return f.worked.Load() }

// Looked is closed after the first look at the pipeline, whatever came of it.
func (f *Follower) Looked() <-chan struct{} { return f.looked }

// Run follows until ctx ends or a right is missing. During an outage windows
// simply stay open.
func (f *Follower) Run(ctx context.Context) error {
	moved := time.Now()
	for first := true; first || kafka.Pause(ctx, f.cfg.Interval); first = false {
		before := f.Closed()
		look, cancel := context.WithTimeout(ctx, 5*time.Second)
		cause, err := f.look(look)
		if cancel(); first {
			close(f.looked)
		}
		if err != nil { // Producers were cut off too, so the silence means nothing.
			clear(f.router.changed)
			clear(f.worker.changed)
			cause = err
		}
		if kafka.IsFatal(err) {
			return fmt.Errorf("to close windows, the aggregator follows the router and the workers: %w", err)
		}
		if cause == nil || f.Closed() != before {
			moved = time.Now()
			f.svc.Waits.Clear(service.ForWindows)
		} else if time.Since(moved) > f.cfg.Patience && ctx.Err() == nil {
			f.svc.Waits.Set(service.ForWindows, "windows are not closing, because "+cause.Error())
		}
	}
	return nil
}

// look reads each stage after the one before it, which is what makes a gate
// sound. cause is what a window is waiting for, unless that is only the time.
func (f *Follower) look(ctx context.Context) (cause, err error) {
	first, worked, err := readUpstream(ctx, f.svc.Admin, f.svc.Config, f.cfg)
	if err != nil {
		return nil, err
	}
	t, cause := f.time(first)
	t = f.split.pass(t, worked.Progress)
	f.worked.Store(t)
	if len(f.split.waiting) > 0 {
		cause = worked.behind(f.split.waiting[0].shortOf(worked.Progress))
	}

	merged := reading{nil, f.svc.Group, f.svc.ResultsTopic, "the aggregators"}
	for _, g := range []*gate{&f.results, &f.forwarded} {
		if t <= g.passed {
			t = g.passed
			continue
		}
		if merged.Progress, _, err = readProgress(ctx, f.svc.Admin, merged.group, merged.topic); err != nil {
			return nil, err
		}
		if t = g.pass(t, merged.Progress); len(g.waiting) > 0 {
			cause = merged.behind(g.waiting[0].shortOf(merged.Progress))
		}
	}
	f.closed.Store(t)
	return cause, nil
}

// time returns the end of the last window that the first stage has passed, and what holds it back, if anything does.
func (f *Follower) time(first reading) (t int64, cause error) {
	now, s := time.Now(), &f.router
	if first.topic == f.svc.SplitTopic { // No router runs, so the workers read the records in their first order.
		s = &f.worker
	}
	lastEnd := func(t int64) int64 {
		t = max(0, t-f.cfg.Grace.Milliseconds())
		return t - t%f.cfg.Window.Hop
	}
	t = lastEnd(s.time(first.Progress, now))

	skew, report := first.skew(now)
	if f.skew.Set(skew.Seconds()); report != nil {
		f.skewLog.Do(func() { f.svc.Logger.Warn(report.Error()) })
	}
	if s.slowest < 0 {
		return t, nil
	}
	p, c := first.Progress[s.slowest], s.changed[s.slowest]
	stuck := p.Committed < p.End && now.Sub(c.asked) > 2*f.cfg.Interval
	if stuck || lastEnd(s.latest) > t {
		cause = first.holding(s.slowest, f.cfg.Idle)
	}
	return t, cause
}
