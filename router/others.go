package router

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop"
	"github.com/keysplit/keysplit/internal/route"
)

// A keyed source gives each router only the keys of its own partitions, which
// are also those keys' homes. It has too few ways to reach the other partitions
// to balance its share alone, as the paper's sources can. So routers balance
// the sum instead. They still never talk to each other: after a commit, each
// looks at its own group's offsets, whose metadata has the others' tallies, and
// at its lag. Where tallies are lacking, the split topic's end offsets stand in.

const (
	// maxBlindTime bounds the time between looks when records are few.
	maxBlindTime = 250 * time.Millisecond
	// A commit that takes the records routed blind past one in so many is followed by
	// a look. Early in a run, that is every commit.
	blindShare = 256
	// A look may be slow on a busy broker. After each failure in a row the next
	// waits twice as long, so that a broker that is down does not slow every commit.
	lookTimeout  = 3 * time.Second
	maxLookPause = 30 * time.Second
)

// others decides when to look at what other routers do.
type others struct {
	exist   bool
	routers float64 // how many, if they hold as many partitions as this one
	// homes is the partition count for as long as source partitions seem to be
	// their keys' homes, and otherwise zero.
	homes int
	// scattered is whether a key has been seen on two source partitions.
	scattered bool
	seen      [64]struct{ hash, partition int32 }

	tallies tallies

	routed, next int
	routedAtLook int
	looked       time.Time
	pause        time.Duration // after the last look, if it failed
	owned        map[int32]loop.Position
	committed    map[int32]int64 // by the routers' group, at the last look
}

// count notes a record, and reports whether it is time to commit and look.
func (o *others) count(r *kgo.Record) bool {
	if o.routed++; o.routed%61 == 1 && r.Key != nil {
		if o.homes > 0 && route.Home(r.Key, o.homes) != r.Partition {
			o.homes = 0
		}
		hash := 1 + route.Home(r.Key, math.MaxInt32)
		seen := &o.seen[int(hash)%len(o.seen)]
		o.scattered = o.scattered || seen.hash == hash && seen.partition != r.Partition
		seen.hash, seen.partition = hash, r.Partition
	}
	return o.routed == o.next
}

func (o *others) due() bool {
	return o.next > 0 && (o.routed >= o.next || (o.routed-o.routedAtLook)*blindShare > o.routed) || time.Since(o.looked) > maxBlindTime
}

// observe tells the engine, and the status, what has been routed and what is
// waiting. Without that the router carries on with its own counts. noteIn finds a
// tally in an offset's metadata.
func (s *stage) observe(ctx context.Context, noteIn func(metadata string) []byte) {
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	o := &s.others
	var routed, waiting map[int32]int64
	var offsets map[int32]kadm.Offset
	var asks errgroup.Group
	if o.tallies.lacking {
		asks.Go(func() (err error) {
			routed, err = kafka.Offsets(ctx, s.svc.Admin, s.split.Name, kafka.HighWatermark)
			return err
		})
	}
	asks.Go(func() (err error) {
		offsets, err = kafka.Committed(ctx, s.svc.Admin, s.svc.Group, s.svc.Topic)
		return err
	})
	if s.steers {
		asks.Go(func() (err error) {
			waiting, err = kafka.Offsets(ctx, s.svc.Admin, s.svc.Topic, kafka.LastStable)
			return err
		})
	}
	if err := asks.Wait(); err != nil {
		if o.pause == 0 && !errors.Is(err, context.Canceled) {
			s.svc.Logger.Info("cannot see what other routers have written; going on with own counts", "cause", err)
		}
		o.pause = min(max(2*o.pause, maxBlindTime), maxLookPause)
		o.next, o.looked = 0, time.Now().Add(o.pause)
		return
	}
	o.pause, o.looked, o.routedAtLook = 0, time.Now(), o.routed
	s.reporter.mu.Lock()
	defer s.reporter.mu.Unlock()
	committed, notes := positions(offsets), map[int32][]byte{}
	var moved []int32
	for partition, at := range committed {
		if _, ours := o.owned[partition]; ours {
			continue
		}
		if before, ok := o.committed[partition]; ok && at > before {
			s.reporter.source.add(int(partition), float64(at-before))
			moved = append(moved, partition)
		}
		if note := noteIn(offsets[partition].Metadata); note != nil {
			notes[partition] = note
		}
	}
	o.committed = committed
	var backlog int64
	for partition := range waiting {
		if at, ok := committed[partition]; ok {
			waiting[partition] -= at
			backlog += waiting[partition]
		} else {
			delete(waiting, partition)
		}
	}
	if s.steers {
		// Each look costs a commit. A deep backlog needs the time more, and leaves room to make up for a blind stretch.
		o.next = o.routed + route.LookAfter(max(o.routed, int(backlog/4)))
	}
	s.routes.Expect(dense(waiting, o.homes))
	if theirs := o.tallies.read(notes, moved); routed == nil {
		s.routes.Observe(s.ledger.take(theirs, &s.reporter.split))
	} else {
		s.routes.Observe(s.ledger.look(routed, o.routers, &s.reporter.split))
	}
}

// dense lists offsets by partition, with -1 for those that are missing.
func dense(offsets map[int32]int64, partitions int) []int64 {
	list := make([]int64, partitions)
	for p := range list {
		var ok bool
		if list[p], ok = offsets[int32(p)]; !ok {
			list[p] = -1
		}
	}
	return list
}
