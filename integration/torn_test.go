package integration_test

import (
	"context"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/aggregator"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/proc"
	"github.com/keysplit/keysplit/router"
	"github.com/keysplit/keysplit/worker"
)

var outage = flag.Duration("outage", 0, "keep a torn transaction from its coordinator for this long, in place of aborting it at once")

// embed runs a service in the test's own process, where a wire can reach it.
func embed(t *testing.T, service string, cfg keysplit.Config) {
	const period = 200 * time.Millisecond
	kafkatest.Start(t, func(ctx context.Context) error {
		switch service {
		case "router":
			return router.Run(ctx, router.Config{Config: cfg})
		case "worker":
			return worker.Run(ctx, worker.Config{Config: cfg, Period: period})
		}
		return aggregator.Run(ctx, aggregator.Config{Config: cfg, Period: period})
	})
}

func TestATornTransactionOfAnyServiceLeavesEveryTotalExact(t *testing.T) {
	t.Parallel()
	for _, service := range services {
		for _, offsets := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s, offsets committed: %v", service, offsets), func(t *testing.T) {
				t.Parallel()
				tear(t, service, offsets)
			})
		}
	}
}

func tear(t *testing.T, torn string, offsets bool) {
	p := newPipeline(t, 4)
	if offsets && p.Fake != nil {
		t.Skip("kfake keeps no topic of offsets")
	}
	var keys []string
	for i := range 1500 {
		keys = append(keys, fmt.Sprint("key", i%50))
	}
	records := numbered(keys)
	settle := func() {
		for _, service := range services {
			p.WaitForCommits(p.group(service), p.input(service))
		}
	}
	victim := p.Instance(p.topic)
	victim.Config.TransactionalID = p.topic + "-torn"
	wire := victim.Wire()
	for _, service := range services {
		if service == torn {
			embed(t, service, victim.Config)
		} else {
			embed(t, service, p.Instance(p.topic).Config)
		}
	}
	p.Produce(p.topic, records[:500]...)
	settle()

	// The first commit that has output for several partitions is the one.
	wrote := false
	wire.DropIf(func(key kmsg.Key) bool {
		wrote = wrote || key == kmsg.Produce
		return wrote && (key == kmsg.EndTxn || key == kmsg.InitProducerID)
	})
	p.Produce(p.topic, records[500:1000]...)
	wire.WaitForDrop(1)
	first := true
	p.Tear(victim.Config.TransactionalID, func(topic string, _ int32) (chosen bool) {
		if topic == kafkatest.OffsetsTopic {
			return offsets
		}
		chosen, first = first && !offsets, false
		return chosen
	})
	if time.Sleep(*outage); *outage == 0 {
		p.TimeOut(victim.Config.TransactionalID)
	}
	wire.Drop()
	p.Produce(p.topic, records[1000:]...)
	settle()

	p.checkOutput(keys)
	if *outage == 0 || *outage > time.Minute {
		victim.WaitForMetric("repairs_total", 1)
		victim.Log.WaitFor("repaired a transaction")
	}
	if verify := proc.Keysplit(t, p.settings(), "verify", "--totals"); verify.Wait() != 0 {
		t.Errorf("verify says:\n%s", verify.Output())
	}
}
