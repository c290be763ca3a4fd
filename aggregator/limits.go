package aggregator

import (
	"runtime/debug"

	"github.com/keysplit/keysplit/internal/kafka"
)

// measure publishes the size of the tables, and holds it against the limits.
func (s *stage) measure() error {
	keys, bytes := 0, 0
	for _, sh := range s.shards {
		keys += sh.table.Len()
		bytes += sh.table.Bytes()
	}
	s.keys = keys
	s.metrics.keys.Set(float64(keys))
	s.metrics.bytes.Set(float64(bytes))
	// Garbage and buffers need the rest. A negative argument only reads the limit.
	if limit := debug.SetMemoryLimit(-1); int64(bytes) > limit/4*3 {
		return kafka.Fatalf("this instance's state takes %d MiB, over three quarters of GOMEMLIMIT (%d MiB); nothing is lost. %s", bytes>>20, limit>>20, makeRoom)
	}
	return s.checkKeys(keys)
}

const makeRoom = "Raise the limit or run more aggregators; once it runs again, KEYSPLIT_TTL can keep the state smaller"

func (s *stage) checkKeys(keys int) error {
	if keys > s.cfg.MaxKeys {
		return kafka.Fatalf("this instance has reached KEYSPLIT_MAX_KEYS=%d; nothing is lost. %s", s.cfg.MaxKeys, makeRoom)
	}
	return nil
}
