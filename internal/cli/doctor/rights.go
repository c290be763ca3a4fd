package doctor

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka"
)

// operations is the set of operations that a broker says we are allowed.
type operations int32

// untold is the answer of a broker that does not say.
const untold operations = math.MinInt32

// checkRights asks the brokers what this login may do with each resource, which
// takes no right beyond Describe on that resource.
func (c *checkup) checkRights(ctx context.Context, r role) {
	const check = "rights"
	clean := true
	var unchecked int
	need := func(op kmsg.ACLOperation, word, kind, name string, allowed operations, err error) {
		switch {
		case err != nil:
			c.Fail(check, fmt.Errorf("asking about %s %q: %w", kind, name, err))
			clean = false
		case allowed == untold:
			unchecked++
		case allowed&(1<<op) == 0:
			c.add(Failure, check, fmt.Sprintf("the %s may not %s %s %q", r.name, word, kind, name), fmt.Sprintf("grant %s on that %s", word, kind))
			clean = false
		}
	}
	for _, name := range r.reads {
		allowed, err := c.topicOperations(ctx, name)
		need(kmsg.ACLOperationRead, "Read", "Topic", name, allowed, err)
	}
	for _, name := range r.writes {
		allowed, err := c.topicOperations(ctx, name)
		need(kmsg.ACLOperationWrite, "Write", "Topic", name, allowed, err)
		if err == nil && allowed != untold && allowed&(1<<kmsg.ACLOperationRead) == 0 && c.exactlyOnce() {
			c.add(Warning, check, fmt.Sprintf("the %s may not Read Topic %q, so it cannot repair a transaction that a broker's crash has torn", r.name, name), "grant Read on that Topic")
		}
	}
	for _, name := range r.watchesTopics {
		allowed, err := c.topicOperations(ctx, name)
		need(kmsg.ACLOperationDescribe, "Describe", "Topic", name, allowed, err)
	}
	allowed, err := c.groupOperations(ctx, r.Group)
	need(kmsg.ACLOperationRead, "Read", "Group", r.Group, allowed, err)
	for _, name := range r.watchesGroups {
		allowed, err := c.groupOperations(ctx, name)
		need(kmsg.ACLOperationDescribe, "Describe", "Group", name, allowed, err)
	}
	if c.exactlyOnce() && c.transactions {
		clean = c.checkTransactionalID(ctx, r) && clean
	}
	switch {
	case clean && unchecked > 0:
		c.add(OK, check, fmt.Sprintf("the %s lacks none, but %s cannot be checked: a topic is yet to be created, or the cluster does not say", r.name, count(unchecked, "right")), "")
	case clean:
		c.add(OK, check, fmt.Sprintf("the %s has the rights that it needs", r.name), "")
	}
}

func (c *checkup) topicOperations(ctx context.Context, name string) (operations, error) {
	if c.missing[name] {
		return untold, nil
	}
	req := kmsg.NewPtrMetadataRequest()
	req.Topics, req.IncludeTopicAuthorizedOperations = []kmsg.MetadataRequestTopic{{Topic: &name}}, true
	resp, err := req.RequestWith(ctx, c.client)
	if err != nil || len(resp.Topics) != 1 {
		return untold, err
	}
	return told(resp.Topics[0].AuthorizedOperations, resp.Topics[0].ErrorCode)
}

func (c *checkup) groupOperations(ctx context.Context, name string) (operations, error) {
	req := kmsg.NewPtrDescribeGroupsRequest()
	req.Groups, req.IncludeAuthorizedOperations = []string{name}, true
	resp, err := req.RequestWith(ctx, c.client)
	if errors.Is(err, kerr.GroupAuthorizationFailed) {
		return 0, nil
	}
	if err != nil || len(resp.Groups) != 1 {
		return untold, explainCoordinator(err, "offsets.topic")
	}
	allowed, err := told(resp.Groups[0].AuthorizedOperations, resp.Groups[0].ErrorCode)
	return allowed, explainCoordinator(err, "offsets.topic")
}

func told(allowed int32, code int16) (operations, error) {
	switch code {
	case kerr.TopicAuthorizationFailed.Code, kerr.GroupAuthorizationFailed.Code:
		return 0, nil // Every right that we need implies Describe.
	case kerr.UnknownTopicOrPartition.Code, kerr.GroupIDNotFound.Code:
		return untold, nil
	}
	if allowed == 0 { // We were allowed to ask, so this is a broker that leaves it out.
		allowed = int32(untold)
	}
	return operations(allowed), kerr.ErrorForCode(code)
}

// explainCoordinator names the usual cause on a cluster of fewer than three brokers.
func explainCoordinator(err error, configPrefix string) error {
	if errors.Is(err, kerr.CoordinatorNotAvailable) {
		return fmt.Errorf("no broker coordinates it: check that the brokers' %s.replication.factor is at most their number", configPrefix)
	}
	return err
}

// checkTransactionalID never takes the id, which would fence its owner. For a
// random id, which has no owner, it aborts a transaction that does not exist: a
// broker checks Write before it finds that out. Of a fixed id it only asks for
// the coordinator, which shows Describe.
func (c *checkup) checkTransactionalID(ctx context.Context, r role) bool {
	const check, transaction = "rights", 1
	find := kmsg.NewPtrFindCoordinatorRequest()
	find.CoordinatorType, find.CoordinatorKey = transaction, r.TransactionalID
	var err error
	for range 30 { // The first to ask makes a new cluster set up its coordinators.
		var found *kmsg.FindCoordinatorResponse
		if found, err = find.RequestWith(ctx, c.client); err == nil {
			err = kerr.ErrorForCode(found.ErrorCode)
		}
		if !errors.Is(err, kerr.CoordinatorNotAvailable) || !kafka.Pause(ctx, 100*time.Millisecond) {
			break
		}
	}
	fixed := c.TransactionalID != ""
	if err == nil && !fixed {
		abort := kmsg.NewPtrEndTxnRequest()
		abort.TransactionalID, abort.ProducerID = r.TransactionalID, math.MaxInt64
		var resp *kmsg.EndTxnResponse
		if resp, err = abort.RequestWith(ctx, c.client); err == nil && resp.ErrorCode == kerr.TransactionalIDAuthorizationFailed.Code {
			err = kerr.TransactionalIDAuthorizationFailed
		}
	}
	switch denied := errors.Is(err, kerr.TransactionalIDAuthorizationFailed); {
	case denied && fixed:
		c.add(Failure, check, fmt.Sprintf("the %s may not Write TransactionalId %q", r.name, r.TransactionalID), "grant Write on that TransactionalId")
	case denied:
		c.add(Failure, check, fmt.Sprintf("the %s may not Write TransactionalId %q with a random ending", r.name, r.Group+"-"), "grant Write on that TransactionalId as a prefix")
	case err != nil:
		c.Fail("transactions", fmt.Errorf("asking about the %s's transactional id: %w", r.name, explainCoordinator(err, "transaction.state.log")))
	case fixed:
		c.add(OK, check, fmt.Sprintf("TransactionalId %q can be described; Write is not tried, as a running instance may hold it", r.TransactionalID), "")
	}
	return err == nil
}
