//go:build realkafka

package main

import (
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/keysplit/keysplit/internal/testbed/kafka"
)

// The four pipelines share a cluster, and so the killed broker, to save time.
func TestNothingIsLostDoubledOrOutOfOrderUnderFaults(t *testing.T) {
	dir, err := os.MkdirTemp("", "keysplit-faults-") // Not t.TempDir: a failure keeps its logs.
	if err != nil {
		t.Fatal(err)
	}
	r, err := startRig(t.Context(), dir, 4, kafka.Config{Properties: quickAborts}, t.Logf)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := r.close(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Logf("logs are in %s", dir)
		} else if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})

	short := storm{seed: 1, rounds: 1, round: time.Minute, records: 100_000}
	var all sync.WaitGroup // Not t.Parallel, which would run only as many as there are cores.
	for name, scenario := range map[string]func(*testing.T) error{
		"exactly once": func(t *testing.T) error {
			return prove(t.Context(), r.pipeline(0, "exact", exactlyOnce, quickPeriod), short, t.Output())
		},
		"at least once": func(t *testing.T) error {
			s := short
			s.spareBrokers = true
			return prove(t.Context(), r.pipeline(1, "repeats", atLeastOnce, quickPeriod), s, t.Output())
		},
		"in order": func(t *testing.T) error {
			return proveOrder(t.Context(), r.orderedPipeline(3, orderings[0]), short.beside(1), t.Output())
		},
		"an outage of a minute": func(t *testing.T) error {
			verdict, err := outage(t.Context(), r.pipeline(2, "outage", exactlyOnce, quickPeriod), short.seed, time.Minute)
			return errors.Join(err, verdict.Err())
		},
	} {
		all.Go(func() {
			t.Run(name, func(t *testing.T) {
				if err := scenario(t); err != nil {
					t.Error(err)
				}
			})
		})
	}
	all.Wait()
}
