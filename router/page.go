package router

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/keysplit/keysplit/internal/display"
	"github.com/keysplit/keysplit/internal/job/registry"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/partitioner"
	"github.com/keysplit/keysplit/router/internal/page"
)

// At this many records a second, this much imbalance is no accident.
const busy, uneven = 100, 1.2

// show makes the status cover every partition, even before any has had a record.
func (r *reporter) show(sources, splits int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.count(make([]int, sources), make([]int, splits))
}

// servePage shows the reporter's latest status at /. order may be nil.
func servePage(svc *service.Service, r *reporter, order *orderWatcher, schemas *registry.Client) {
	page.Serve(svc.Mux, svc.Guard, func() page.View {
		st := r.latest.Load()
		view := page.View{
			Source:   page.Topic{Name: svc.Topic, All: st.Source, Own: st.OwnSource, Imbalance: st.SourceImbalance},
			Split:    page.Topic{Name: svc.SplitTopic, All: st.Split, Own: st.OwnSplit, Imbalance: st.SplitImbalance},
			Strategy: string(st.Strategy), Lag: st.Lag, Problem: st.Problem, Steered: st.Shares != nil,
		}
		if st.Strategy == partitioner.PKG {
			view.Strategy = fmt.Sprintf("pkg, %d choices", st.Choices)
		}
		// No one key need be too hot: a few may share their candidates.
		if view.Problem == "" && st.Strategy == partitioner.PKG && !view.Steered && st.Throughput >= busy && st.SplitImbalance >= uneven {
			view.Problem = fmt.Sprintf("the fullest partition gets %.1f times the mean number of records; if that lasts, hot keys share their partitions: set KEYSPLIT_STRATEGY=adaptive", st.SplitImbalance)
		}
		if order != nil {
			view.Order = new(order.view())
			view.Problem = cmp.Or(view.Order.Problem, view.Problem)
		}
		// This comes before any other problem, of which it may be the cause.
		if err := service.CheckSpread(svc.SplitTopic, len(st.Split), svc.Partitions); err != nil && len(st.Split) > 0 {
			view.Problem = err.Error()
		}
		if waits := svc.Waits.Texts(); len(waits) > 0 {
			view.Problem = strings.Join(waits, "; and ")
		}
		if err := svc.Health.Ready(); err != nil {
			view.Unready = err.Error()
		}
		ctx, cancel := context.WithTimeout(context.Background(), time.Second) // A slow registry must not stop the page.
		defer cancel()
		for _, k := range st.HotKeys {
			text := display.Printable(string(k.Key))
			if k.Length > len(k.Key) {
				text += fmt.Sprintf("… (%d bytes)", k.Length)
			} else if decoded, ok := schemas.Text(ctx, k.Key); ok {
				text = display.Printable(decoded)
			}
			view.HotKeys = append(view.HotKeys, page.HotKey{Key: text, Share: k.Share, Pinned: k.Pinned, Partitions: k.Partitions})
		}
		return view
	})
}
