package loop

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/loop/claim"
	"github.com/keysplit/keysplit/internal/loop/produce"
	"github.com/keysplit/keysplit/internal/service"
)

// notYetError is why partitions cannot be taken over at this moment.
type notYetError struct{ error }

// halfDoneError is a failure after something was written or committed. A request may
// still be on its way, so the session must end, and its generation with it.
type halfDoneError struct{ error }

func (e halfDoneError) Unwrap() error { return e.error }

// takeOver claims an assignment's partitions, and returns where to read them from.
// It waits for as long as a former owner's commit is unsettled, or until ctx ends.
func (s *session) takeOver(ctx context.Context, a *assignment) (map[int32]place, error) {
	if len(a.partitions) == 0 {
		return nil, nil
	}
	for tries, began := 1, time.Now(); ; tries++ {
		stored, err := s.settled(ctx, a)
		if err == nil {
			return s.claim(ctx, a, stored)
		}
		if _, passing := errors.AsType[notYetError](err); !passing || !kafka.Backoff(ctx, tries) {
			return nil, err
		}
		if time.Since(began) > s.svc.Failover {
			s.svc.Waits.Set(service.ForCommit, "the last commit of these partitions' former owner is not settled: "+err.Error())
		}
	}
}

// settled returns the assignment's offsets, if nothing can change them any more.
func (s *session) settled(ctx context.Context, a *assignment) (entries, error) {
	if err := s.guarantee.settle(ctx, a); err != nil {
		return nil, err
	}
	return s.stable(ctx, a)
}

func (s *session) stable(ctx context.Context, a *assignment) (entries, error) {
	stored, err := s.fetchOffsets(ctx, a.partitions, true)
	if errors.Is(err, kerr.UnstableOffsetCommit) {
		return nil, notYetError{errors.New("its transaction still holds the offsets, until it is ended or times out")}
	}
	return stored, err
}

// claim commits the offsets again under this instance's name. A partition that
// has none is new, and wanted from offset 0: if that is gone, records were missed.
func (s *session) claim(ctx context.Context, a *assignment, stored entries) (_ map[int32]place, err error) {
	var starts map[int32]int64
	if s.unstarted {
		if starts, err = kafka.Offsets(ctx, s.svc.Admin, s.input, kafka.LogStart); err != nil {
			return nil, err
		}
	}
	owner := s.guarantee.owner(a)
	owned, changed := map[int32]place{}, map[int32]place{}
	for partition, e := range stored {
		at := place{e.offset, e.epoch, e.Clock, e.Ours, e.Late, e.Promise}
		if e.offset < 0 {
			at = place{offset: starts[partition], epoch: -1}
		}
		if owned[partition] = at; e.offset < 0 || e.Owner != owner || e.Intent != nil {
			changed[partition] = at
		}
	}
	if len(changed) == 0 {
		return owned, nil
	}
	// Not ctx, whose end would leave the request without an answer.
	claiming, cancel := context.WithTimeout(s.life, s.guarantee.timeout())
	defer cancel()
	if err := s.commitOffsets(claiming, a, s.entries(changed, owner)); err != nil {
		return nil, halfDoneError{fmt.Errorf("claiming partitions in group %q: %w", s.svc.Group, err)}
	}
	return owned, nil
}

// release withdraws this instance's claims after its last commit, so that its
// successor has nothing to check. A failure costs only that check.
func (s *session) release() {
	if s.owner != nil && len(s.owner.partitions) > 0 && s.guarantee.owner(s.owner) != (claim.Owner{}) {
		ctx, cancel := context.WithTimeout(s.life, time.Second)
		defer cancel()
		_ = s.commitOffsets(ctx, s.owner, s.entries(s.places.committed, claim.Owner{}))
	}
}

// settle ends the transactions of the former owners that are gone, and makes
// their last commits whole.
func (g *exactlyOnce) settle(ctx context.Context, a *assignment) error {
	group, _, err := g.look(ctx, a)
	if err != nil || len(group.Departed(a.partitions))+len(group.Unsettled(a.partitions)) == 0 {
		return err
	}
	for _, departed := range group.Departed(a.partitions) {
		if err := g.endAbandoned(ctx, a, departed.TransactionalID); err != nil {
			return err
		}
	}
	// Only once the offsets are stable do they tell whether they were committed.
	if _, err := g.s.stable(ctx, a); err != nil {
		return err
	}
	group, stored, err := g.look(ctx, a)
	if err != nil {
		return err
	}
	// Each instance mends its own before it waits for another's.
	var waiting error
	for _, anchor := range group.Unsettled(a.partitions) {
		err := g.mend(ctx, a, anchor, stored)
		if _, passing := errors.AsType[notYetError](err); passing {
			waiting = err
		} else if err != nil {
			return err
		}
	}
	return waiting
}

// look reads the claims on all the input's partitions, and then the members.
func (g *exactlyOnce) look(ctx context.Context, a *assignment) (claim.Group, entries, error) {
	partitions := make([]int32, max(g.s.topics.Input.Partitions, int(slices.Max(a.partitions))+1))
	for i := range partitions {
		partitions[i] = int32(i)
	}
	stored, err := g.s.fetchOffsets(ctx, partitions, false)
	if err != nil {
		return claim.Group{}, nil, err
	}
	described, err := kafka.DescribeGroup(ctx, g.s.svc.Admin, g.s.svc.Group)
	group := claim.Group{Claims: map[int32]claim.Claim{}, Members: map[string]bool{}}
	for partition, e := range stored {
		group.Claims[partition] = e.Claim
	}
	for _, member := range described.Members {
		group.Members[claim.Digest(member.ID)] = true
	}
	return group, stored, err
}

// endAbandoned aborts a departed instance's open transaction, which would
// otherwise hide all later output until it timed out.
func (g *exactlyOnce) endAbandoned(ctx context.Context, a *assignment, id string) error {
	svc := g.s.svc
	if id == svc.TransactionalID || !g.describes {
		return nil
	}
	all, err := kadm.NewClient(svc.Admin).DescribeTransactions(ctx, id)
	if err == nil {
		err = all[id].Err
	}
	if err == nil && all[id].State == "Ongoing" {
		var group claim.Group
		if group, _, err = g.look(ctx, a); err == nil && !group.InUse(id) {
			svc.Logger.Info("ending the open transaction of an instance that has left the group", "transactional_id", id)
			// The protocol matters only to writes.
			err = produce.NewTransactor(svc.Admin, id, kafka.TransactionsV1, g.limit).Fence(ctx)
		}
	}
	switch {
	case errors.Is(err, kerr.TransactionalIDAuthorizationFailed):
		svc.Logger.Warn("not allowed to end the transaction of an instance that has left the group, so output may be hidden until it times out: "+
			"grant every instance Write on the TransactionalIds of all", "transactional_id", id)
	case err != nil && !errors.Is(err, kerr.TransactionalIDNotFound):
		return fmt.Errorf("ending the transaction of %q, which has left the group: %w", id, err)
	}
	return nil
}
