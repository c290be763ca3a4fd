// Package load writes a made-up, skewed stream to a topic, for trying a
// deployment and its dashboards.
package load

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/time/rate"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/cli/keystream"
	"github.com/keysplit/keysplit/internal/kafka"
)

const (
	maxPartitions = 10_000
	// flushTimeout is how long the last records may take after an interrupt.
	flushTimeout = 5 * time.Second
	// step is the least time between wake-ups.
	step = 20 * time.Millisecond
)

// Stream describes what to write. Its errors name the command's flags.
type Stream struct {
	Topic      string
	Partitions int // of the topic, if it has to be created
	Keys       int
	Exponent   float64
	Rate       int // records a second
	Records    int // 0 for no end
}

func (s Stream) check() error {
	switch {
	case s.Partitions < 1 || s.Partitions > maxPartitions:
		return fmt.Errorf("--partitions is %d: use 1 to %d", s.Partitions, maxPartitions)
	case s.Rate < 1:
		return fmt.Errorf("--rate is %d: give at least 1 record a second", s.Rate)
	case s.Records < 0:
		return fmt.Errorf("--records is %d: give a count, or 0 for no end", s.Records)
	}
	return nil
}

// Run writes the stream until it or ctx ends, and returns how many records
// Kafka acknowledged. Keys go where Kafka's Java producer would put them.
func Run(ctx context.Context, cfg keysplit.Config, s Stream) (int, error) {
	if err := s.check(); err != nil {
		return 0, err
	}
	ranks, err := keystream.NewZipf(s.Keys, s.Exponent, rand.Uint64())
	if err != nil {
		return 0, err
	}
	client, err := kafka.Connect(ctx, cfg, kgo.DefaultProduceTopic(s.Topic))
	if err != nil {
		return 0, err
	}
	defer client.Close()
	if _, err := kafka.Ensure(ctx, client, s.Topic, func() (kafka.Plan, error) {
		return kafka.Plan{Partitions: s.Partitions, Required: map[string]string{kafka.CleanupPolicy: "delete"}}, nil
	}); err != nil {
		return 0, err
	}
	return s.write(ctx, client, ranks)
}

func (s Stream) write(ctx context.Context, client *kgo.Client, ranks *keystream.Zipf) (written int, err error) {
	// A batch in flight outlives ctx for a while, so that the count is exact.
	// Closing the client is what gives up on records that were already sent.
	sending := context.WithoutCancel(ctx)
	finished := make(chan struct{})
	defer close(finished)
	defer context.AfterFunc(ctx, func() {
		select {
		case <-finished:
		case <-time.After(flushTimeout):
			client.Close()
		}
	})()

	size := min(max(s.Rate/int(time.Second/step), 1), 10_000)
	pace := rate.NewLimiter(rate.Limit(s.Rate), 2*size) // The slack makes up for a late wake-up.
	for s.Records == 0 || written < s.Records {
		if s.Records > 0 {
			size = min(size, s.Records-written)
		}
		if pace.WaitN(ctx, size) != nil {
			break // Only ctx ends the wait.
		}
		batch := make([]*kgo.Record, size)
		for i := range batch {
			batch[i] = &kgo.Record{
				Key:   fmt.Appendf(nil, "key-%d", ranks.Next()),
				Value: fmt.Appendf(nil, `{"amount":%d}`, 1+rand.IntN(100)),
			}
		}
		for _, result := range client.ProduceSync(sending, batch...) {
			if result.Err != nil {
				err = result.Err
				continue
			}
			written++
		}
		if errors.Is(err, kgo.ErrClientClosed) {
			return written, errors.New("interrupted while Kafka was not answering; the last records may or may not be written")
		}
		if err != nil {
			return written, fmt.Errorf("writing to topic %q: %w", s.Topic, err)
		}
	}
	return written, nil
}
