package loop

import (
	"maps"
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/job/window"
)

// place is the next record to read in a partition.
type place struct {
	offset int64
	epoch  int32
	clock  window.Clock
	// ours is set once the loop has read past an offset that it was given.
	ours bool
	// See [claim.Claim] for these.
	late    bool
	promise string
}

// places tracks the owned partitions. Only the loop's goroutine changes it.
type places struct {
	pending map[int32]place // read since the last commit
	records int             // how many records that is
	// anchor is the partition that is in every commit, whether or not it has moved.
	anchor  int32
	promise string // the digest of this loop's

	mu        sync.Mutex
	committed map[int32]place
}

func (p *places) reset(owned map[int32]place) {
	p.pending, p.records = map[int32]place{}, 0
	if len(owned) > 0 {
		p.anchor = slices.Min(slices.Collect(maps.Keys(owned)))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.committed = maps.Clone(owned)
}

func (p *places) positions() map[int32]Position {
	all := make(map[int32]Position, len(p.committed))
	for partition, at := range p.committed {
		all[partition] = Position{at.offset, at.ours, at.promise == p.promise}
	}
	return all
}

func (p *places) get(partition int32) (at place, owned bool) {
	if at, owned = p.pending[partition]; !owned {
		at, owned = p.committed[partition]
	}
	return at, owned
}

func (p *places) advance(partition int32, to place, records int) {
	if to.offset != p.committed[partition].offset {
		to.ours, to.promise = true, p.promise
		p.pending[partition] = to
		p.records += records
	}
}

// resume returns where to fetch so as to see all that is not committed.
func (p *places) resume() map[int32]kgo.EpochOffset {
	offsets := make(map[int32]kgo.EpochOffset, len(p.committed))
	for partition, at := range p.committed {
		offsets[partition] = kgo.EpochOffset{Epoch: at.epoch, Offset: at.offset}
	}
	return offsets
}

func (p *places) moved() bool { return len(p.pending) > 0 }

// anchored returns the anchor's committed place. Committing it again moves
// nothing, but has the group check that this instance is still a member.
func (p *places) anchored() map[int32]place {
	return map[int32]place{p.anchor: p.committed[p.anchor]}
}

// moving returns the places of the next commit. Output that no record caused
// needs that check too, so there is always one.
func (p *places) moving() map[int32]place {
	all := p.anchored()
	maps.Copy(all, p.pending)
	return all
}

func (p *places) commit() {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.Copy(p.committed, p.pending)
	clear(p.pending)
	p.records = 0
}

// snapshot returns the committed places to another goroutine.
func (p *places) snapshot() map[int32]place {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.committed)
}
