package watermark

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/internal/window"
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
}

// Follower keeps the watermark of an aggregator's pipeline.
type Follower struct {
	svc *service.Service
	cfg Config

	router, worker source
	// Results are passed twice: reading them may forward strays behind their end.
	split, results, forwarded gate

	unrouted bool // whether the source has records, but no time is known of them
	closed   atomic.Int64
}

// New returns a follower that knows nothing yet.
func New(svc *service.Service, cfg Config) *Follower {
	return &Follower{svc: svc, cfg: cfg, router: source{cfg.Idle, map[int32]change{}}, worker: source{cfg.Idle, map[int32]change{}}}
}

// Closed returns the time up to which windows can close, or 0.
func (f *Follower) Closed() int64 { return f.closed.Load() }

// Run follows until ctx ends or a right is missing. During an outage windows
// simply stay open.
func (f *Follower) Run(ctx context.Context) error {
	complain := rate.Sometimes{Interval: time.Minute}
	moved := time.Now()
	for kafka.Pause(ctx, f.cfg.Interval) {
		before := f.Closed()
		look, cancel := context.WithTimeout(ctx, 5*time.Second)
		err := f.look(look)
		cancel()
		if err != nil { // Producers were cut off too, so the silence means nothing.
			clear(f.router.changed)
			clear(f.worker.changed)
		}
		if kafka.IsFatal(err) {
			return fmt.Errorf("to close windows, the aggregator follows the router and the workers: %w", err)
		}
		switch {
		case err != nil:
		case f.unrouted:
			err = fmt.Errorf("group %q has not read every partition of topic %q: check the routers, and KEYSPLIT_ROUTER_GROUP", f.cfg.RouterGroup, f.svc.Topic)
		case len(f.split.waiting) > 0:
			err = fmt.Errorf("group %q has not read topic %q far enough: check the workers, and KEYSPLIT_WORKER_GROUP", f.cfg.WorkerGroup, f.svc.SplitTopic)
		}
		if err == nil || f.Closed() != before {
			moved = time.Now()
		} else if time.Since(moved) > time.Minute && ctx.Err() == nil {
			complain.Do(func() { f.svc.Logger.Warn("windows are not closing", "cause", err) })
		}
	}
	return nil
}

// look reads each stage after the one before it, which is what makes a gate sound.
func (f *Follower) look(ctx context.Context) error {
	var routed Progress
	if f.svc.Topic != f.svc.SplitTopic {
		var err error
		if routed, err = f.progress(ctx, f.cfg.RouterGroup, f.svc.Topic); err != nil && !errors.Is(err, kafka.ErrNoTopic) {
			return err
		}
	}
	worked, err := f.progress(ctx, f.cfg.WorkerGroup, f.svc.SplitTopic)
	if err != nil {
		return err
	}
	var t int64
	if routed.written() {
		t = f.router.time(routed, time.Now())
	} else { // Producers split at the source, so the split topic is in order.
		t = f.worker.time(worked, time.Now())
	}
	f.unrouted = t == 0 && routed.written()
	t -= f.cfg.Grace.Milliseconds()
	t = f.split.pass(t-t%f.cfg.Window.Hop, worked)

	for _, g := range []*gate{&f.results, &f.forwarded} {
		if t <= g.passed {
			t = g.passed
			continue
		}
		merged, err := f.progress(ctx, f.svc.Group, f.svc.ResultsTopic)
		if err != nil {
			return err
		}
		t = g.pass(t, merged)
	}
	f.closed.Store(t)
	return nil
}

func (f *Follower) progress(ctx context.Context, group, topic string) (Progress, error) {
	progress, _, err := readProgress(ctx, f.svc.Admin, group, topic)
	return progress, err
}
