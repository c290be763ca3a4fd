package aggregator_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

const ttl = 300 * time.Millisecond

var expiring = aggregator.Config{Partials: "delta", TTL: ttl}

// outlive waits until the instance has been merging for several times the TTL.
func (in instance) outlive(t *testing.T) {
	t.Helper()
	in.Log.WaitFor("msg=reading")
	until := float64(time.Now().Add(4*ttl).UnixMilli()) / 1000
	kafkatest.Eventually(t, "merges to go on", func() error {
		if last := in.Metric("last_merge_timestamp_seconds"); last < until {
			return fmt.Errorf("the last was at %f", last)
		}
		return nil
	})
}

func TestNoKeyExpiresWhileAStageOfThePipelineIsBehind(t *testing.T) {
	for stage, suffix := range map[string]string{"router": "", "worker": "-split"} {
		t.Run(stage, func(t *testing.T) {
			r := newRig(t, 1)
			input, group := r.topic+suffix, r.topic+"-"+stage
			r.CreateTopic(input, 1)
			r.commit(group, input, 0)
			r.Produce(input, record("k", "on its way"))
			r.Produce(r.results, record("k", "68"), record("idle", "1"))
			in := r.start(expiring)
			in.outlive(t)
			r.Produce(r.results, record("k", "20"))
			r.commit(group, input, 1)
			in.WaitForMetric("keys_expired_total", 2)
			r.settle(map[string]string{"k": "88", "idle": "1"})
		})
	}
}

func TestNoKeyExpiresWhileItsPartialWaitsOnTheResultsTopic(t *testing.T) {
	r := newRig(t, 1)
	r.merge(deltas, map[string]string{"k": "68"}, record("k", "68"))
	worker := r.NewClient(kgo.TransactionalID(r.topic), kgo.DefaultProduceTopic(r.results))
	r.must(worker.BeginTransaction())
	r.must(worker.ProduceSync(t.Context(), record("k", "20")).FirstErr())
	in := r.start(expiring)
	in.outlive(t)
	r.must(worker.EndTransaction(t.Context(), kgo.TryCommit))
	r.settle(map[string]string{"k": "88"})
	in.WaitForMetric("keys_expired_total", 1)
}

func TestKeysStillExpireWhereAStageCannotBeSeenAndTheLogSaysSo(t *testing.T) {
	for name, test := range map[string]struct {
		fault *kfake.Fault
		want  string
	}{
		"no right to the topic": {&kfake.Fault{Topic: "t-split", Err: kerr.TopicAuthorizationFailed, Count: -1}, "grant Describe on that Topic"},
		"no right to the group": {&kfake.Fault{Group: "t-worker", Err: kerr.GroupAuthorizationFailed, Count: -1}, "grant Describe on that Group"},
		"another group's name":  {nil, "KEYSPLIT_WORKER_GROUP"},
	} {
		t.Run(name, func(t *testing.T) {
			r := fakeRig(t)
			r.CreateTopic("t-split", 1)
			r.Produce("t-split", record("k", "v"))
			if test.fault != nil {
				r.Fake.Fault(*test.fault)
			}
			r.Produce(r.results, record("k", "1"))
			in := r.start(expiring)
			in.WaitForMetric("keys_expired_total", 1)
			in.Log.WaitFor("cannot tell an idle key from")
			in.Log.WaitFor(test.want)
		})
	}
}
