package loop

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/claim"
	"github.com/keysplit/keysplit/internal/loop/produce"
	"github.com/keysplit/keysplit/internal/service"
)

const (
	// defaultTransactionTimeout outlasts the failover of a transaction's coordinator.
	defaultTransactionTimeout = time.Minute
	// maxMetadata is Kafka's default offset.metadata.max.bytes, less room to name a repairer.
	maxMetadata = 4096 - 256
)

// exactlyOnce commits output and offsets in one transaction.
type exactlyOnce struct {
	s          *session
	transactor *produce.Transactor
	limit      time.Duration // the transactions' timeout
	// describes is whether the cluster can say if an id has a transaction open.
	describes bool

	asked   bool          // for the commit of the open transaction
	retried bool          // whether the last commit had to be asked for again
	took    time.Duration // until it was granted
	behind  time.Time     // since when a log has been shorter than an intent says
}

// newExactlyOnce takes the transactional id, which aborts whatever an earlier
// session or process left open under it.
func newExactlyOnce(ctx context.Context, s *session) (*exactlyOnce, error) {
	ctx, cancel := context.WithTimeout(ctx, 4*s.svc.Failover)
	defer cancel()
	versions, err := kmsg.NewPtrApiVersionsRequest().RequestWith(ctx, s.svc.Admin)
	if err != nil {
		return nil, fmt.Errorf("asking what the cluster supports: %w", err)
	}
	protocol := kafka.TransactionsOf(s.svc.Admin, versions)
	if protocol == kafka.NoTransactions {
		return nil, kerr.UnsupportedVersion
	}
	g := &exactlyOnce{s: s, describes: kafka.DescribesTransactions(versions)}
	take := func(limit time.Duration) error {
		g.limit, g.transactor = limit, produce.NewTransactor(s.client, s.svc.TransactionalID, protocol, limit)
		return g.transactor.Fence(ctx)
	}
	s.checkedRights.Do(func() { g.checkRights(ctx) })
	switch {
	case s.svc.TransactionTimeout > 0:
		return g, take(s.svc.TransactionTimeout)
	case !g.describes: // Only its timeout can end a dead instance's transaction, which hides all later output.
		return g, take(s.svc.Failover)
	}
	if err = take(max(defaultTransactionTimeout, s.svc.Failover)); errors.Is(err, kerr.InvalidTransactionTimeout) {
		s.svc.Logger.Warn("the cluster refuses the default timeout of transactions, so KEYSPLIT_FAILOVER is used, which may not outlast a broker's crash: "+
			"set KEYSPLIT_TRANSACTION_TIMEOUT to its transaction.max.timeout.ms", "refused", g.limit)
		err = take(s.svc.Failover)
	}
	return g, err
}

func (g *exactlyOnce) owner(a *assignment) claim.Owner {
	return claim.Owner{Member: claim.Digest(a.member), TransactionalID: g.s.svc.TransactionalID}
}

// timeout leaves the other half for the commit.
func (g *exactlyOnce) timeout() time.Duration { return max(g.limit/2, min(g.limit, g.s.svc.Failover)) }

func (*exactlyOnce) begin(context.Context) error { return nil }
func (*exactlyOnce) lull() error                 { return nil }

// commit has three steps. The group refuses either of the first two unless this
// instance is still a member of the generation in which it did the work.
func (g *exactlyOnce) commit(ctx context.Context) error {
	s, owner, moving := g.s, g.owner(g.s.owner), g.s.places.moving()
	intent := g.intend(claim.Prepared, s.out.writer)
	for _, partition := range slices.Sorted(maps.Keys(s.places.pending)) {
		at := moving[partition]
		intent.Inputs = append(intent.Inputs, claim.Input{Partition: partition, Offset: at.offset, Clock: at.clock})
	}

	// 1. Write down what is about to be committed, where a successor will find it.
	before := s.entries(s.places.anchored(), owner)
	before.attach(s.places.anchor, *intent)
	if err := s.commitOffsets(ctx, s.owner, before); err != nil {
		return err
	}

	// 2. Add the offsets to the transaction. They replace that note, so they repeat it.
	after, committed := s.entries(moving, owner), *intent
	committed.Stage = claim.Committed
	after.attach(s.places.anchor, committed)
	if err := g.transactor.AddOffsets(ctx, s.group, s.txnOffsets(after)); err != nil {
		return err
	}

	// 3. Commit, however long that takes.
	return g.ask()
}

// intend describes the open transaction, and remembers it as this process's latest.
func (g *exactlyOnce) intend(stage claim.Stage, writer *produce.Writer) *claim.Intent {
	intent := &claim.Intent{Stage: stage, Producer: g.transactor.Producer().ID}
	if last := g.s.intent; last != nil {
		intent.Serial = last.Serial + 1
	}
	writer.Firsts(func(topic string, partition int32, offset int64) {
		intent.Outputs = append(intent.Outputs, claim.Output{Topic: topic, Partition: partition, First: offset})
	})
	g.s.intent, g.s.doubted = intent, false
	return intent
}

// ask asks for the commit. From here on the transaction must not be aborted.
func (g *exactlyOnce) ask() error {
	g.asked, g.s.doubted = true, true
	began := time.Now()
	retried, err := g.transactor.Commit(g.s.life, func(cause error) {
		if time.Since(began) > 2*time.Second {
			g.s.svc.Waits.Set(service.ForCommit, fmt.Sprintf("the coordinator of transactional id %q has not confirmed a commit, which is asked for until it does: %v",
				g.s.svc.TransactionalID, cause))
		}
	})
	g.retried, g.took = retried, time.Since(began)
	if err != nil {
		return fmt.Errorf("the commit was not confirmed, so what each partition got of it will be checked: %w", err)
	}
	g.asked, g.s.doubted = false, false
	return nil
}

// committed takes a new epoch after a commit that had to be asked for twice, as
// the first request could still arrive and end the next transaction (KAFKA-17754).
func (g *exactlyOnce) committed() error {
	if !g.retried {
		return nil
	}
	if g.took > g.limit/2 {
		// A coordinator that has since been replaced may have begun to abort it.
		return fmt.Errorf("%w: a commit took nearly as long as its timeout, so what each partition got of it will be checked", errRejoin)
	}
	g.retried = false
	ctx, cancel := context.WithTimeout(g.s.life, g.timeout())
	defer cancel()
	return g.transactor.Fence(ctx)
}

func (g *exactlyOnce) abort(ctx context.Context) {
	if !g.asked {
		g.s.out.writer.Abort(ctx)
	}
}
