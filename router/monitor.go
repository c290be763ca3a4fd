package router

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/router/internal/follow"
)

const monitorTimeout = 10 * time.Second

// monitor asks Kafka, in the background, what routing need not wait for.
type monitor struct {
	svc   *service.Service
	group string        // to follow, or empty
	order *orderWatcher // or nil

	lag    atomic.Int64              // of all routers; -1 if unknown
	shares atomic.Pointer[[]float64] // new ones, until the stage takes them
}

// beside returns work with the monitor and a reporter running for as long as it does.
func (m *monitor) beside(r *reporter, work func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		var running sync.WaitGroup
		defer running.Wait()
		background, stop := context.WithCancel(ctx)
		defer stop()
		m.lag.Store(-1)
		running.Go(func() { m.measureLag(background) })
		running.Go(func() { r.run(background, &m.lag) })
		if m.group != "" {
			running.Go(func() { m.follow(background) })
		}
		if m.order != nil {
			running.Go(func() { m.order.run(background) })
		}
		return work(ctx)
	}
}

func (m *monitor) measureLag(ctx context.Context) {
	for kafka.Pause(ctx, 2*statusInterval) {
		round, cancel := context.WithTimeout(ctx, monitorTimeout)
		lags, err := kafka.Lag(round, m.svc.Admin, m.svc.Group, m.svc.Topic)
		cancel()
		var sum int64
		for _, lag := range lags {
			sum += lag
		}
		if err != nil { // The loop reports an outage.
			sum = -1
		}
		m.lag.Store(sum)
	}
}

// follow steers by the followed group. No failure stops the router: it then
// balances partitions, as it would with no group.
func (m *monitor) follow(ctx context.Context) {
	var controller follow.Controller
	var following, warned bool
	for began := time.Now(); ; {
		look, err := m.look(ctx)
		if ctx.Err() != nil {
			return
		}
		shares := controller.Update(time.Now(), look)
		m.shares.Store(&shares)
		switch {
		case shares != nil && !following:
			m.svc.Logger.Info("following the consumer group", "group", m.group, "members", len(look.Members))
			warned = false
		case shares == nil && !warned && (kafka.IsFatal(err) || time.Since(began) > 2*follow.Interval):
			var cause any = err
			if err == nil {
				cause = "its members do not hold each partition of the topic: check KEYSPLIT_FOLLOW_GROUP, and that the consumers are running"
			}
			m.svc.Logger.Warn("cannot follow the consumer group; balancing partitions until it can be read", "group", m.group, "topic", m.svc.SplitTopic, "cause", cause)
			warned = true
		}
		following = shares != nil
		if !kafka.Pause(ctx, follow.Interval) {
			return
		}
	}
}

func (m *monitor) look(ctx context.Context) (follow.Look, error) {
	ctx, cancel := context.WithTimeout(ctx, monitorTimeout)
	defer cancel()
	topic := m.svc.SplitTopic
	group, err := kafka.DescribeGroup(ctx, m.svc.Admin, m.group)
	if err != nil {
		return follow.Look{}, err
	}
	committed, err := kafka.Committed(ctx, m.svc.Admin, m.group, topic)
	if err != nil {
		return follow.Look{}, err
	}
	ends, err := kafka.Offsets(ctx, m.svc.Admin, topic, kafka.LastStable)
	if err != nil {
		return follow.Look{}, err
	}
	look := follow.Look{Members: map[string][]int32{}, Ends: ends, Committed: positions(committed)}
	for _, member := range group.Members {
		look.Members[member.ID] = member.Partitions[topic]
	}
	return look, nil
}

func positions(committed map[int32]kadm.Offset) map[int32]int64 {
	at := make(map[int32]int64, len(committed))
	for partition, o := range committed {
		at[partition] = o.At
	}
	return at
}
