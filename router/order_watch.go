package router

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/internal/route/units"
	"github.com/keysplit/keysplit/router/internal/page"
)

const (
	// orderInterval is how often the followed group's offsets are read.
	orderInterval = 200 * time.Millisecond
	// A group is taken to be absent, or stopped, if it commits nothing for so long after records were routed.
	absentAfter, stoppedAfter = 10 * time.Second, time.Minute
	// tidyShare gives the table's tidying, which routing waits for, one part in so many of the time.
	tidyShare = 50
)

// Why a record did not go where the strategy wanted it. These are labels of order_stays_total.
const stayLag, stayNoOffsets, stayTableFull = "uncommitted", "no-offsets", "table-full"

// orderWatcher frees units as the followed group commits, and says what holds the others.
type orderWatcher struct {
	o *orderer

	mu sync.Mutex
	orderFacts

	warnings         map[string]*rate.Sometimes // by kind of problem
	held             prometheus.Gauge
	moves, fieldless prometheus.Counter
	stays            *prometheus.CounterVec
}

// orderFacts is what is known of the units and the group.
type orderFacts struct {
	census  units.Census
	moved   int
	offsets map[int32]int64 // the group's
	failure error           // of the last try to read them
	// waiting is when records were first routed after those offsets last changed, or zero.
	waiting time.Time
	// routed and lacking count recent records, and those among them without the field.
	routed, lacking int
}

func newOrderWatcher(o *orderer) *orderWatcher {
	w := &orderWatcher{
		o: o, warnings: map[string]*rate.Sometimes{},
		held:      o.svc.Gauge("order_units_held", "Units that cannot move, because the followed group has not committed past their last record."),
		moves:     o.svc.Counter("order_moves_total", "Times that a recent unit went to another partition."),
		fieldless: o.svc.Counter("order_missing_field_total", "Records that lacked the field of KEYSPLIT_ORDER_BY."),
		stays: o.svc.Metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "order_stays_total", Help: "Records that order kept from a less loaded partition, by the reason.",
		}, []string{"reason"}),
	}
	for _, reason := range []string{stayLag, stayNoOffsets, stayTableFull} {
		w.stays.WithLabelValues(reason)
	}
	return w
}

// count takes a commit's records.
func (w *orderWatcher) count(counts route.OrderCounts, routed, fieldless int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	reason := stayLag
	if len(w.offsets) == 0 || w.failure != nil {
		reason = stayNoOffsets
	}
	w.stays.WithLabelValues(reason).Add(float64(counts.Held))
	w.stays.WithLabelValues(stayTableFull).Add(float64(counts.Spilled))
	w.moves.Add(float64(counts.Moved))
	w.fieldless.Add(float64(fieldless))
	w.moved, w.routed, w.lacking = w.moved+counts.Moved, w.routed+routed, w.lacking+fieldless
	if w.routed > 16*minRecords {
		w.routed, w.lacking = w.routed/2, w.lacking/2
	}
	if routed > 0 && w.waiting.IsZero() {
		w.waiting = time.Now()
	}
}

// run never stops the router. While the group cannot be read, units stay where they are.
func (w *orderWatcher) run(ctx context.Context) {
	var tidyAt time.Time
	for kafka.Pause(ctx, orderInterval) {
		w.look(ctx)
		if began := time.Now(); began.After(tidyAt) {
			w.tidy()
			tidyAt = began.Add(max(statusInterval, tidyShare*time.Since(began)))
		}
		if ctx.Err() == nil {
			w.warn(w.view().Problem)
		}
	}
}

// warn logs each kind of problem, which its first words tell apart, every ten minutes.
func (w *orderWatcher) warn(problem string) {
	if problem == "" {
		return
	}
	kind := fmt.Sprintf("%.20s", problem)
	if w.warnings[kind] == nil {
		w.warnings[kind] = &rate.Sometimes{Interval: 10 * time.Minute}
	}
	w.warnings[kind].Do(func() { w.o.svc.Logger.Warn(problem) })
}

func (w *orderWatcher) look(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, monitorTimeout)
	defer cancel()
	o := w.o
	committed, err := kafka.Committed(ctx, o.svc.Admin, o.group, o.svc.SplitTopic)
	offsets := positions(committed)
	o.mu.Lock()
	for partition, offset := range offsets {
		o.table.Consumed(partition, offset)
	}
	o.mu.Unlock()

	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failure = err; err == nil && !maps.Equal(offsets, w.offsets) {
		w.offsets, w.waiting = offsets, time.Time{}
	}
}

func (w *orderWatcher) tidy() {
	w.o.mu.Lock()
	census := w.o.table.Tidy()
	w.o.mu.Unlock()
	w.held.Set(float64(census.Total()))
	w.mu.Lock()
	defer w.mu.Unlock()
	w.census = census
}

func (w *orderWatcher) view() page.Order {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.describe(time.Now(), w.o.spec.String(), w.o.group)
}

// describe says why units cannot move. That is a problem if someone must act.
func (f *orderFacts) describe(now time.Time, by, group string) page.Order {
	view := page.Order{By: by, Held: f.census.Total(), Moved: f.moved}
	var waited time.Duration
	if !f.waiting.IsZero() {
		waited = now.Sub(f.waiting)
	}
	patience := absentAfter
	switch {
	case f.failure != nil:
		view.Why = fmt.Sprintf("no unit can move while the offsets of group %q cannot be read: %v", group, f.failure)
	case len(f.offsets) == 0:
		view.Why = fmt.Sprintf("no unit can move, as group %q has committed nothing in the split topic: check KEYSPLIT_FOLLOW_GROUP, and that the consumers run and commit", group)
	case view.Held == 0:
		view.Why, waited = fmt.Sprintf("every unit may move, as group %q has committed past them all", group), 0
	case waited > stoppedAfter:
		view.Why = fmt.Sprintf("no held unit can move, as group %q has stopped committing: check that its consumers run", group)
	default:
		most := slices.Max(f.census.Held)
		view.Why, patience = fmt.Sprintf("a held unit cannot move until group %q commits past its last record; partition %d holds the most, %d",
			group, slices.Index(f.census.Held, most), most), stoppedAfter
	}
	switch {
	case waited > patience:
		view.Problem = view.Why
	case f.routed >= minRecords && 2*f.lacking > f.routed:
		view.Problem = fmt.Sprintf("the field of KEYSPLIT_ORDER_BY=%s is missing from %d%% of recent records, so each key's are one unit and cannot be spread: check the field's name",
			by, 100*f.lacking/f.routed)
	case f.census.Spilling:
		view.Problem = fmt.Sprintf("more units have been in flight than a router remembers, so some are placed by their hash; order is kept, and balance returns once group %q catches up", group)
	}
	return view
}
