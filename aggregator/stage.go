package aggregator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/semaphore"

	"github.com/keysplit/keysplit/internal/header"
	"github.com/keysplit/keysplit/internal/job"
	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop"
	"github.com/keysplit/keysplit/internal/merge"
	"github.com/keysplit/keysplit/internal/service"
	"github.com/keysplit/keysplit/internal/state"
	"github.com/keysplit/keysplit/internal/watermark"
	"github.com/keysplit/keysplit/partitioner"
)

// stage implements [loop.Stage].
//
// A key belongs to its home partition of the state topic, and whoever reads the
// results partition of the same number holds that shard. Changes are staged
// beside the committed tables, which take them only after a commit.
type stage struct {
	svc       *service.Service
	job       job.Job
	cfg       Config
	reader    reader
	metrics   *metrics
	watermark *watermark.Follower
	horizon   *watermark.Horizon
	scans     *semaphore.Weighted

	results, state, merged kafka.Topic

	// mu guards shards and their tables against queries. The loop's goroutine
	// is the only writer, and reads without it.
	mu       sync.RWMutex
	shards   map[int32]*shard
	restored bool
	// current is when the tables were last known to be up to date.
	current time.Time

	held    int // staged bytes
	keys    int // committed and staged
	pending counts
}

// shard is one partition of the state.
type shard struct {
	table *state.Table
	// What has changed since the last commit.
	cells map[cellID]*merge.Cell
	meta  state.Meta
	dirty bool
	// written is the state records of the flush that is being committed.
	written state.Journal
	// nextSweep is the horizon at which to look for keys past their TTL.
	nextSweep int64
	// republishing has the totals that are still to be written again, if any.
	republishing *state.Walk
}

type cellID struct {
	window int64
	key    string
}

func newStage(svc *service.Service, j job.Job, cfg Config) (*stage, error) {
	rd, err := newReader(j, cfg.Partials, cfg.ValueFormat)
	return &stage{
		svc: svc, job: j, cfg: cfg, reader: rd, metrics: newMetrics(svc), scans: semaphore.NewWeighted(1),
		horizon: watermark.NewHorizon(svc, cfg.TTL, cfg.RouterGroup, cfg.WorkerGroup),
		watermark: watermark.New(svc, watermark.Config{
			RouterGroup: cmp.Or(cfg.RouterGroup, service.DefaultGroup(svc.Topic, "router")),
			WorkerGroup: cmp.Or(cfg.WorkerGroup, service.DefaultGroup(svc.Topic, "worker")),
			Window:      j.Window, Grace: *cfg.WindowGrace, Idle: cfg.WindowIdle,
			Interval: min(max(cfg.Period/2, 100*time.Millisecond), time.Second),
			Patience: max(12*cfg.Period, 2*time.Second),
		}),
	}, err
}

func (s *stage) Process(_ context.Context, r *kgo.Record, out *loop.Output) error {
	if sh := s.shards[r.Partition]; sh != nil {
		next := r.Offset + 1
		if r.Attrs.IsTransactional() {
			next++ // At least a marker follows, which the stage is not shown.
		}
		sh.meta.Read, sh.dirty = max(sh.meta.Read, next), true
	}
	from, forwarded, err := takeOrigin(r)
	if err != nil {
		return loop.Reject(err)
	}
	if r.Key == nil {
		return loop.Reject(job.ErrNullKey)
	}
	owner := partitioner.Home(r.Key, s.state.Partitions)
	if owner != r.Partition && !forwarded {
		return s.forward(r, from, owner, out)
	}
	if owner != r.Partition {
		return loop.Reject(errors.New("the partial was forwarded to a partition that does not own its key"))
	}

	sh := s.shards[owner]
	// The group's offsets can expire or be reset, but the state knows what it holds.
	// At least once, it may hold what never reached the merged topic.
	if from.offset < sh.meta.Merged[from.partition] && s.svc.ExactlyOnce() {
		s.pending.stale++
		return nil
	}
	p, err := s.reader.read(r)
	if err != nil {
		return err
	}
	p.Partition = from.partition
	start, err := s.reader.window(r)
	if err != nil {
		return err
	}
	if s.closed(sh, start) {
		s.pending.late++
		return loop.Reject(fmt.Errorf("the partial is late: window %s is final; to wait longer, raise KEYSPLIT_WINDOW_GRACE or KEYSPLIT_WINDOW_IDLE", s.job.Window.Label(start)))
	}
	if err := s.take(sh, start, r.Key, p); err != nil {
		return err
	}
	if sh.meta.Merged != nil {
		sh.meta.Merged[from.partition] = from.offset + 1
	}
	return nil
}

// forward passes a stray partial to the partition that owns its key. Clients
// disagree on the default partitioner, so most partials may be strays.
func (s *stage) forward(r *kgo.Record, from origin, owner int32, out *loop.Output) error {
	stray := *r
	stray.Partition = owner
	stray.Headers = append(slices.Clip(r.Headers), header.Text(header.Forwarded, from.String()))
	if size := kafka.Size(&stray); size > s.results.Limit() {
		return loop.Reject(s.results.TooLarge("the forwarded partial", size))
	}
	out.Hold(&stray)
	s.pending.forwarded++
	return nil
}

// take merges a partial into the staged copy of its cell.
func (s *stage) take(sh *shard, window int64, key []byte, p merge.Partial) error {
	cell, staged := sh.cells[cellID{window, string(key)}]
	before, stored := -cellOverhead-len(key), true
	if staged {
		before = cell.Size()
	} else {
		var err error
		if cell, stored, err = s.load(sh, window, key); err != nil {
			return err
		}
	}
	switch err := cell.Take(s.job.Aggregate, p); {
	case errors.Is(err, merge.ErrStale):
		// At least once, a crash may have stored the cell and not published it.
		if s.pending.stale++; s.svc.ExactlyOnce() {
			return nil
		}
	case err != nil:
		return loop.Reject(err)
	}
	if !staged {
		sh.cells[cellID{window, string(key)}] = cell
	}
	if !stored {
		s.keys++
		*sh.meta.Keys++
	}
	s.held += cell.Size() - before
	return nil
}

// cellOverhead is the memory that staging and flushing a cell take, beyond its own.
const cellOverhead = 192

// load returns a copy of a committed cell, or a new one if there is room.
func (s *stage) load(sh *shard, window int64, key []byte) (cell *merge.Cell, stored bool, err error) {
	encoded, stored := sh.table.Get(window, key)
	if !stored {
		return new(merge.Cell), false, s.checkKeys(s.keys + 1)
	}
	cell, err = s.decode(string(key), encoded)
	return cell, true, err
}

func (s *stage) decode(key, encoded string) (*merge.Cell, error) {
	cell, err := merge.Decode(s.job.Aggregate, []byte(encoded))
	if err != nil {
		return nil, fmt.Errorf("cannot read the state of key %.60q in topic %q: %w; if the aggregate's encoding changed, it needs a new name and new topics",
			strings.Clone(key), s.svc.StateTopic, err) // Only a failure moves the key to the heap.
	}
	return &cell, nil
}

func (s *stage) Held() int { return s.held }
