// Package router copies a keyed topic to its split topic, spreading each key
// over a few partitions so that no partition is hot.
//
// Key, value, headers and timestamp pass through unchanged, and the record
// gains [keysplit.HeaderSource]. Run any number of routers on one topic.
package router

import (
	"context"
	"fmt"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/job/registry"
	"github.com/keysplit/keysplit/internal/loop"
	"github.com/keysplit/keysplit/internal/route"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/internal/service/settings"
	"github.com/keysplit/keysplit/partitioner"
)

// Config configures a router. See [keysplit.Config] for how to read it.
type Config struct {
	keysplit.Config

	Strategy partitioner.Strategy `env:"STRATEGY" envDefault:"pkg" oneof:"pkg adaptive hash shuffle" help:"How a record's partition is chosen."`
	Choices  int                  `env:"CHOICES" envDefault:"2" help:"How many partitions a key may use under pkg."`
	Start    string               `env:"START" default:"earliest" help:"Where the first run starts: earliest, latest, or group:NAME for where that stopped consumer group left off. If the split topic has been written before, put again: in front."`

	FollowGroup string `env:"FOLLOW_GROUP" help:"A consumer group of the split topic. Balance its members instead of partitions, and send less to those that lag."`
	OrderBy     string `env:"ORDER_BY" help:"What stays in order for the group in KEYSPLIT_FOLLOW_GROUP: key, or the key together with header:NAME or value:PATH."`
	BalanceBy   string `env:"BALANCE_BY" envDefault:"records" oneof:"records bytes" help:"What is balanced: the number of records, or their size."`

	PinnedKeys   []string `env:"PINNED_KEYS" help:"Comma-separated keys that always stay at home, and so in order. Write one with a comma or binary bytes as hex:DIGITS."`
	Tombstones   string   `env:"TOMBSTONES" envDefault:"pass" oneof:"pass broadcast" help:"Whether a null value is routed like any record, or copied to every partition that its key can reach."`
	OriginHeader bool     `env:"ORIGIN_HEADER" default:"false" help:"Add the header keysplit-origin: the record's PARTITION:OFFSET on the source topic."`
}

// Run routes until ctx ends, then commits and returns nil. It waits out
// rebalances and outages, and returns an error only if a person must act.
func Run(ctx context.Context, cfg Config) error {
	if err := settings.Resolve(&cfg); err != nil {
		return err
	}
	svc, err := service.New("router", cfg.Config)
	if err != nil {
		return err
	}
	start, err := loop.ParseStart(cfg.Start)
	if err != nil {
		return err
	}
	routes, err := route.New(route.Config{Strategy: route.Strategy(cfg.Strategy), Choices: cfg.Choices}, 1)
	if err != nil {
		return fmt.Errorf("KEYSPLIT_STRATEGY or KEYSPLIT_CHOICES: %w", err)
	}
	pinned, err := parsePins(cfg.PinnedKeys)
	if err != nil {
		return err
	}
	schemas, err := registry.New(cfg.SchemaRegistry)
	if err != nil {
		return err
	}
	s := &stage{svc: svc, cfg: cfg, routes: routes, pinned: pinned, load: newLoad(svc)}
	if s.order, err = newOrderer(svc, cfg, schemas); err != nil {
		return err
	}
	s.steers = cfg.Strategy != partitioner.Hash && cfg.Strategy != partitioner.Shuffle
	if !s.steers && (cfg.FollowGroup != "" || cfg.BalanceBy == "bytes") {
		return fmt.Errorf("KEYSPLIT_STRATEGY=%s ignores load, so KEYSPLIT_FOLLOW_GROUP and KEYSPLIT_BALANCE_BY=bytes would do nothing: use pkg or adaptive", cfg.Strategy)
	}
	s.bytes, s.monitor, s.reporter = cfg.BalanceBy == "bytes", &monitor{svc: svc, group: cfg.FollowGroup}, newReporter(svc, cfg)
	shared := map[string]string{"KEYSPLIT_TOPIC": svc.Topic, "KEYSPLIT_SPLIT_TOPIC": svc.SplitTopic}
	var promise string
	if s.order != nil {
		promise = s.order.spec.String() + " for " + cfg.FollowGroup
		shared["KEYSPLIT_ORDER_BY"], shared["KEYSPLIT_FOLLOW_GROUP"] = s.order.spec.String(), cfg.FollowGroup
		s.order.values.Share(shared)
		s.monitor.order, s.reporter.byKey = s.order.watcher, s.order.spec.ByKey()
	}
	servePage(svc, s.reporter, s.monitor.order, schemas)
	routing := loop.New(svc, s, loop.Config{Start: start, Added: addedHeaders(cfg), Shared: shared, Promise: promise})
	return svc.Run(ctx, s.monitor.beside(s.reporter, func(ctx context.Context) error { return schemas.Run(ctx, svc.Waits, routing.Run) }))
}
