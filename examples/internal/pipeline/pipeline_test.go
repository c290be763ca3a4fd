package pipeline_test

import (
	"context"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/examples/internal/pipeline"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestAFailingServiceEndsTheRunAndNoTopicIsLeft(t *testing.T) {
	c := kafkatest.Fake(t)
	o := pipeline.Options{Brokers: strings.Join(c.Brokers, ","), Partitions: 2}
	err := pipeline.Run(t.Context(), o, pipeline.Job{Aggregate: "sum"}, func(ctx context.Context, p *pipeline.Pipeline) error {
		if err := p.Send(ctx, "key", "true"); err != nil {
			return err
		}
		_, err := p.Totals(ctx)
		return err
	})
	kafkatest.WantError(t, err, "not a JSON number")
	if left, err := c.Admin.ListTopics(t.Context()); err != nil || len(left) > 0 {
		t.Errorf("got topics %v and error %v", left.Names(), err)
	}
}
