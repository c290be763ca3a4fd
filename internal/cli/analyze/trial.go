package analyze

import (
	"github.com/keysplit/keysplit/internal/route"
)

// strategies are tried, and reported, in this order.
var strategies = [...]route.Strategy{route.Hash, route.PKG, route.Adaptive, route.Shuffle}

// trial routes one stream under every strategy at once.
type trial struct {
	fleets [len(strategies)]*fleet
	census *census

	records, nulls int64
	source         []int64 // records by source partition
	sourceNulls    []int64
	away           int64 // keyed records that were not on their key's home
}

func newTrial(cfg Config, sources int) (*trial, error) {
	t := &trial{
		census:      newCensus(cfg.Partitions),
		source:      make([]int64, sources),
		sourceNulls: make([]int64, sources),
	}
	for i, strategy := range strategies {
		var err error
		// A router with no source partition of its own stands by.
		t.fleets[i], err = newFleet(route.Config{Strategy: strategy, Choices: cfg.Choices}, cfg.Partitions, min(cfg.Routers, sources))
		if err != nil {
			return nil, err
		}
	}
	return t, nil
}

// add routes a record that was on the given partition of the source topic.
func (t *trial) add(key []byte, source int32) {
	t.records++
	t.source[source]++
	var to [len(strategies)]int32
	for i, f := range t.fleets {
		to[i] = f.route(key, source)
	}
	if key == nil {
		t.nulls++
		t.sourceNulls[source]++
		return
	}
	if route.Home(key, len(t.source)) != source {
		t.away++
	}
	t.census.add(key, to)
}

// fleet is a group of routers that keep up with their topic. As in Kafka, each
// sees only its own source partitions, and so only some of the keys.
type fleet struct {
	routers []member
	loads   []int64 // records by split partition
}

type member struct {
	engine       *route.Engine
	routed, next int64
}

func newFleet(cfg route.Config, partitions, routers int) (*fleet, error) {
	f := &fleet{loads: make([]int64, partitions)}
	for range routers {
		engine, err := route.New(cfg, partitions)
		if err != nil {
			return nil, err
		}
		m := member{engine: engine, next: -1}
		if routers > 1 && cfg.Strategy != route.Hash && cfg.Strategy != route.Shuffle {
			m.look(f.loads)
		}
		f.routers = append(f.routers, m)
	}
	return f, nil
}

func (f *fleet) route(key []byte, source int32) int32 {
	m := &f.routers[int(source)%len(f.routers)]
	partition := m.engine.Route(key)
	f.loads[partition]++
	if m.routed++; m.routed == m.next {
		m.look(f.loads)
	}
	return partition
}

func (m *member) look(loads []int64) {
	m.engine.Observe(loads)
	// Routers also look four times a second, so this is a busy topic, where looks are rarest.
	m.next = m.routed + int64(route.LookAfter(int(m.routed)))
}
