package aggregator

import (
	"runtime"
	"runtime/debug"

	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	// reserve is the memory that fetching, committing and garbage need beside the state.
	reserve = 72 << 20
	// smallLimit is a memory limit beside which the program's own code, which it does not count, is large.
	smallLimit = 256 << 20
	// fullCommit is how many staged bytes the loop lets a commit have.
	fullCommit = 32 << 20
)

// memory is how the process's memory limit is divided.
type memory struct {
	limit int64
	// state is the most that the tables may take.
	state int64
	// strain is how many times smaller than usual a commit must be. On its way
	// out, what is staged is also in the journal, in batches and in the tables.
	strain int
}

func divideMemory() memory {
	limit := max(debug.SetMemoryLimit(-1), 1<<20) // A negative argument only reads the limit.
	return memory{limit: limit, state: min(limit/4*3, max(limit-reserve, limit/8)), strain: int(max(1, 64*fullCommit/limit))}
}

// collect collects garbage early as the state grows under a small limit. The
// runtime would let it fill the limit, and the process would be larger than that.
func (s *stage) collect() {
	s.collectedAt = min(s.collectedAt, s.bytes)
	if m := s.memory; m.limit <= smallLimit && int64(s.bytes-s.collectedAt) >= m.limit/128 {
		runtime.GC()
		s.collectedAt = s.bytes
	}
}

// measure publishes the size of the tables, and holds it against the limits.
func (s *stage) measure() error {
	s.keys, s.bytes, s.memory = 0, 0, divideMemory()
	for _, sh := range s.shards {
		s.keys += sh.table.Len()
		s.bytes += sh.table.Bytes()
	}
	s.metrics.keys.Set(float64(s.keys))
	s.metrics.bytes.Set(float64(s.bytes))
	if int64(s.bytes) > s.memory.state {
		return kafka.Fatalf("this instance's state takes %d MiB, and a GOMEMLIMIT of %d MiB leaves room for %d MiB; nothing is lost. %s",
			s.bytes>>20, s.memory.limit>>20, s.memory.state>>20, makeRoom)
	}
	s.collect()
	return s.checkKeys(s.keys)
}

const makeRoom = "Raise the limit or run more aggregators; once it runs again, KEYSPLIT_TTL can keep the state smaller"

func (s *stage) checkKeys(keys int) error {
	if keys > s.cfg.MaxKeys {
		return kafka.Fatalf("this instance has reached KEYSPLIT_MAX_KEYS=%d; nothing is lost. %s", s.cfg.MaxKeys, makeRoom)
	}
	return nil
}

// crowded reports whether the state is within an eighth of a limit.
func (s *stage) crowded() bool {
	return s.keys >= s.cfg.MaxKeys-s.cfg.MaxKeys/8 || int64(s.bytes+s.held) >= s.memory.state-s.memory.state/8
}

// Held counts staged bytes several times over under a small memory limit, so that commits come sooner.
func (s *stage) Held() int { return s.held * s.memory.strain }
