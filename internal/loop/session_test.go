package loop

import (
	"errors"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestWhatCameDuringASlowCommitIsTakenBeforeAPartitionIsGivenUpOn(t *testing.T) {
	t.Parallel()
	c := kafkatest.New(t)
	topic := c.Topic(1)
	c.Produce(topic, kafkatest.Record("k", "awaited"))
	s := &session{Loop: new(Loop), client: c.NewClient(kgo.ConsumeTopics(topic)), due: time.Now().Add(time.Hour)}
	p := &streaming{s: s}
	p.backlog.giveUp = time.Now()
	kafkatest.Eventually(t, "the fetch", func() error {
		if s.client.BufferedFetchRecords() == 0 {
			return errors.New("nothing is buffered")
		}
		return nil
	})
	if n := p.poll(t.Context()).NumRecords(); n != 1 {
		t.Errorf("the poll returned %d records, want the one that was fetched", n)
	}
}
