package router

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/keysplit/keysplit/internal/service"
)

// load counts this instance's records by partition, before and after routing.
type load struct{ source, split counts }

// counts are kept in plain integers, and told to Prometheus at each commit.
type counts struct {
	vec      *prometheus.CounterVec
	counters []prometheus.Counter
	pending  []int
}

func newLoad(svc *service.Service) *load {
	vec := func(name, help string) counts {
		return counts{vec: svc.Metrics.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"partition"})}
	}
	return &load{
		source: vec("source_records_total", "Records routed, by their partition of the source topic."),
		split:  vec("split_records_total", "Records routed, by their partition of the split topic."),
	}
}

func (l *load) resize(source, split int) {
	l.source.grow(source)
	l.split.grow(split)
}

func (l *load) count(from, to int32) {
	l.source.grow(int(from) + 1) // The group can see a new partition before the stage does.
	l.source.pending[from]++
	l.split.pending[to]++
}

func (l *load) drop() {
	clear(l.source.pending)
	clear(l.split.pending)
}

func (l *load) publish() {
	for _, t := range []*counts{&l.source, &l.split} {
		for p, n := range t.pending {
			if n > 0 {
				t.counters[p].Add(float64(n))
			}
		}
	}
	l.drop()
}

func (t *counts) grow(partitions int) {
	for p := len(t.pending); p < partitions; p++ {
		t.counters = append(t.counters, t.vec.WithLabelValues(strconv.Itoa(p)))
		t.pending = append(t.pending, 0)
	}
}
