//go:build realkafka

package integration_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// example is a running consumer from the examples folder.
type example struct {
	*proc.Service
	p *pipeline
}

func (p *pipeline) startExample(name string, args ...string) *example {
	p.t.Helper()
	return &example{proc.Run(p.t, nil, name, args...), p}
}

// eventually calls check until it returns nil, and fails at once if the consumer
// ends. It is more patient than [kafkatest.Eventually]: on a busy machine a JVM
// can take a minute to start.
func (e *example) eventually(what string, check func() error) {
	e.p.t.Helper()
	deadline := time.Now().Add(3 * kafkatest.Timeout)
	for pace := time.Tick(100 * time.Millisecond); ; <-pace {
		ended := e.State()
		switch err := check(); {
		case err == nil:
			return
		case ended != nil:
			e.p.t.Fatalf("the consumer ended with %v while waiting for %s: %v", ended, what, err)
		case time.Now().After(deadline):
			e.p.t.Fatalf("gave up waiting for %s: %v", what, err)
		}
	}
}

// terminate sends SIGTERM and waits for the consumer to end.
func (e *example) terminate() {
	e.p.t.Helper()
	if err := e.Signal(syscall.SIGTERM); err != nil {
		e.p.t.Fatal(err)
	}
	e.wait()
}

func (e *example) wait() *os.ProcessState {
	e.p.t.Helper()
	e.eventually("the consumer to end", func() error {
		if e.State() == nil {
			return errors.New("it still runs")
		}
		return nil
	})
	return e.State()
}

// waitForCommit waits until the consumer's group commits more of a topic.
func (e *example) waitForCommit(group, topic string) {
	e.p.t.Helper()
	first := int64(-1)
	e.eventually("group "+group+" to commit", func() error {
		commits, err := e.p.Admin.FetchOffsets(e.p.t.Context(), group)
		if err != nil {
			return err
		}
		var sum int64
		for _, commit := range commits[topic] {
			sum += max(commit.At, 0)
		}
		if first < 0 {
			first = sum
		}
		if sum <= first {
			return fmt.Errorf("its offsets still add up to %d", sum)
		}
		return nil
	})
}

// checkTotals waits until the consumer has committed the whole split topic, and
// compares the final totals with a direct count of keys.
func (e *example) checkTotals(group string, keys []string) {
	p := e.p
	p.t.Helper()
	p.WaitForCommits(p.group("router"), p.topic)
	// Not the end offsets: a client need not commit past a transaction's marker.
	last := map[int32]int64{}
	for _, r := range p.ReadAll(p.split()) {
		last[r.Partition] = r.Offset
	}
	e.eventually("the consumer to commit everything", func() error {
		commits, err := p.Admin.FetchOffsets(p.t.Context(), group)
		for partition, offset := range last {
			if commit, _ := commits.Lookup(p.split(), partition); commit.At <= offset {
				return errors.Join(err, fmt.Errorf("partition %d is at offset %d of %d", partition, commit.At, offset+1))
			}
		}
		return nil
	})
	for range 2 { // The second time covers the partials that it forwarded.
		p.WaitForCommits(p.group("aggregator"), p.input("aggregator"))
	}
	report(p.t, "the merged topic", wrongCounts(p.Latest(p.merged()), keys))
	if dead := p.ReadAll(p.topic + "-dead"); len(dead) > 0 {
		p.t.Errorf("%d dead letters, the first with headers %q", len(dead), dead[0].Headers)
	}
}

func (p *pipeline) brokerList() string { return strings.Join(p.Brokers, ",") }
