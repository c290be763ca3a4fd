package kafka

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// ErrUnanswered means that a request was sent and no answer came. The broker may
// have acted on it, or may yet.
var ErrUnanswered = errors.New("the broker did not answer")

// Coordinator sends requests to the coordinator of one group or transactional id.
//
// The client's own requests are sent again when a connection breaks, without a
// word. The first copy can then arrive after later requests and undo them
// (KAFKA-17754). A Coordinator leaves that choice to its caller.
type Coordinator struct {
	client *kgo.Client
	kind   int8
	key    string
	broker *kgo.Broker // nil until it is found
}

// GroupCoordinator returns the coordinator of a consumer group.
func GroupCoordinator(client *kgo.Client, group string) *Coordinator {
	return &Coordinator{client: client, key: group}
}

// TransactionCoordinator returns the coordinator of a transactional id.
func TransactionCoordinator(client *kgo.Client, id string) *Coordinator {
	return &Coordinator{client: client, kind: 1, key: id}
}

// Send sends req once. refusal finds the error in the answer.
func (c *Coordinator) Send(ctx context.Context, req kmsg.Request, refusal func(kmsg.Response) error) error {
	if c.broker == nil {
		find := kmsg.NewPtrFindCoordinatorRequest()
		find.CoordinatorType, find.CoordinatorKey = c.kind, c.key
		found, err := find.RequestWith(ctx, c.client)
		if err == nil {
			err = kerr.ErrorForCode(found.ErrorCode)
		}
		if err != nil {
			return fmt.Errorf("finding the coordinator of %q: %w", c.key, err)
		}
		c.broker = c.client.Broker(int(found.NodeID))
	}
	resp, err := c.broker.Request(ctx, req)
	if dial, ok := errors.AsType[*net.OpError](err); err == nil {
		err = refusal(resp)
	} else if !ok || dial.Op != "dial" {
		err = fmt.Errorf("%w: %w", ErrUnanswered, err)
	}
	if err != nil && !errors.Is(err, kerr.ConcurrentTransactions) {
		c.broker = nil
	}
	return err
}

// Ask is [Coordinator.Send], tried again for as long as the failure may pass and
// no earlier copy can still be on its way.
func (c *Coordinator) Ask(ctx context.Context, req kmsg.Request, refusal func(kmsg.Response) error) error {
	for tries := 1; ; tries++ {
		err := c.Send(ctx, req, refusal)
		if err == nil || Final(err) || errors.Is(err, ErrUnanswered) || !Backoff(ctx, tries) {
			return err
		}
	}
}

// Final reports whether err is a broker's refusal that a second try would meet
// again. The rest, such as a lost connection or a moved leader, may pass.
func Final(err error) bool {
	refusal, ok := errors.AsType[*kerr.Error](err)
	return ok && (errors.Is(err, kerr.CorruptMessage) || !refusal.Retriable && !errors.Is(err, kerr.ConcurrentTransactions))
}

// Backoff waits before another try, and reports whether ctx is still live.
func Backoff(ctx context.Context, tries int) bool {
	return Pause(ctx, min(time.Duration(tries*tries)*5*time.Millisecond, 500*time.Millisecond))
}

// AtMost has req sent in no later version than the one given.
func AtMost(version int16, req kmsg.Request) kmsg.Request { return pinned{req, version} }

type pinned struct {
	kmsg.Request
	version int16
}

func (r pinned) MaxVersion() int16 { return r.version }
