package loop

import (
	"context"
	"time"

	"github.com/keysplit/keysplit/internal/loop/claim"
)

// guarantee is how output and offsets are committed: [exactlyOnce], or [atLeastOnce].
type guarantee interface {
	// owner returns what this instance's claims name, which is zero without transactions.
	owner(a *assignment) claim.Owner
	// settle returns once what the partitions' former owners left is all or nothing.
	settle(ctx context.Context, a *assignment) error
	// timeout is how long output may take from its first write until its commit is asked for.
	timeout() time.Duration
	// begin comes before the first write since the last commit.
	begin(ctx context.Context) error
	// lull comes when a stream has nothing more to write for the moment.
	lull() error
	// commit commits the pending places, once every write is acknowledged.
	commit(ctx context.Context) error
	// committed comes after the stage has been told of that.
	committed() error
	// abort gives up what was written since the last commit, as the session ends.
	abort(ctx context.Context)
}

// atLeastOnce commits the offsets after the output, with no transaction.
type atLeastOnce struct{ s *session }

func (atLeastOnce) owner(*assignment) claim.Owner             { return claim.Owner{} }
func (atLeastOnce) settle(context.Context, *assignment) error { return nil }
func (g atLeastOnce) timeout() time.Duration                  { return max(30*time.Second, 2*g.s.svc.Failover) }
func (atLeastOnce) begin(context.Context) error               { return nil }
func (atLeastOnce) committed() error                          { return nil }
func (g atLeastOnce) abort(ctx context.Context)               { g.s.out.writer.Abort(ctx) }

// lull sends what is written. No commit hides the records, so they need not wait for one.
func (g atLeastOnce) lull() error {
	if !g.s.out.open {
		return nil
	}
	return g.s.out.wait()
}

func (g atLeastOnce) commit(ctx context.Context) error {
	return g.s.commitOffsets(ctx, g.s.owner, g.s.entries(g.s.places.moving(), claim.Owner{}))
}

// checkedFirst is at least once for a stage whose output replaces earlier state.
// Nothing fences writes outside a transaction, so it asks the group first. That
// keeps an instance that slept through a rebalance from writing stale state.
type checkedFirst struct{ atLeastOnce }

func (g checkedFirst) begin(ctx context.Context) error {
	return g.s.commitOffsets(ctx, g.s.owner, g.s.entries(g.s.places.anchored(), claim.Owner{}))
}

// timeout is how long after that check no other instance can be the owner.
func (g checkedFirst) timeout() time.Duration { return g.s.svc.Failover }
