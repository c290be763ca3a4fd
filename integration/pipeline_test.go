package integration_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

func TestMain(m *testing.M) { proc.Main(m) }

// services are the commands, in the order that records pass through them.
var services = []string{"router", "worker", "aggregator"}

// pipeline is a source topic and the processes that work on it.
type pipeline struct {
	*kafkatest.Cluster
	t       *testing.T
	topic   string
	common  []string // settings of every service
	running map[string][]*proc.Service
}

func newPipeline(t *testing.T, partitions int) *pipeline {
	t.Helper()
	c := kafkatest.New(t)
	return &pipeline{Cluster: c, t: t, topic: c.Topic(partitions), running: make(map[string][]*proc.Service)}
}

func (p *pipeline) split() string               { return p.topic + "-split" }
func (p *pipeline) merged() string              { return p.topic + "-merged" }
func (p *pipeline) group(service string) string { return p.topic + "-" + service }

func (p *pipeline) input(service string) string {
	return map[string]string{"router": p.topic, "worker": p.split(), "aggregator": p.topic + "-results"}[service]
}

// settings returns what every service needs, followed by more.
func (p *pipeline) settings(more ...string) []string {
	return slices.Concat([]string{
		"KEYSPLIT_BROKERS=" + strings.Join(p.Brokers, ","),
		"KEYSPLIT_TOPIC=" + p.topic,
		"KEYSPLIT_PERIOD=200ms",
		"KEYSPLIT_HTTP_ADDR=127.0.0.1:0",
	}, p.common, more)
}

// start starts one more instance of a service.
func (p *pipeline) start(service string, settings ...string) *proc.Service {
	p.t.Helper()
	s := proc.Keysplit(p.t, p.settings(settings...), service)
	p.running[service] = append(p.running[service], s)
	return s
}

// scale starts instances until each service has that many, and waits until
// they have shared out the partitions.
func (p *pipeline) scale(routers, workers, aggregators int) {
	p.t.Helper()
	for i, n := range []int{routers, workers, aggregators} {
		for len(p.running[services[i]]) < n {
			p.start(services[i])
		}
	}
	for _, service := range services {
		for _, s := range p.running[service] {
			s.WaitReady()
		}
		p.WaitForMembers(p.group(service), len(p.running[service]))
	}
}

// stop ends every instance of a service with SIGTERM; each must exit with 0.
func (p *pipeline) stop(service string) {
	p.t.Helper()
	for _, s := range p.running[service] {
		s.Stop()
	}
	delete(p.running, service)
}

// finish lets every record through and stops the services, so that what the
// topics then hold is final.
func (p *pipeline) finish() {
	p.t.Helper()
	for _, service := range services {
		p.WaitForCommits(p.group(service), p.input(service))
	}
	for _, service := range services {
		p.stop(service)
	}
}

// checkOutput compares the topics with the stream that went in, in which record
// i has the key keys[i] and the value i.
func (p *pipeline) checkOutput(keys []string) {
	p.t.Helper()
	var faults []string
	copies := make([]int, len(keys))
	for _, r := range p.ReadAll(p.split()) {
		i, err := strconv.Atoi(string(r.Value))
		if err != nil || i < 0 || i >= len(keys) || keys[i] != string(r.Key) {
			p.t.Fatalf("the split topic has %q=%q, which was never produced", r.Key, r.Value)
		}
		copies[i]++
	}
	for i, n := range copies {
		if n != 1 {
			faults = append(faults, fmt.Sprintf("record %d is there %d times", i, n))
		}
	}
	report(p.t, "the split topic", faults)
	report(p.t, "the merged topic", wrongCounts(p.Latest(p.merged()), keys))
	if dead := p.ReadAll(p.topic + "-dead"); len(dead) > 0 {
		p.t.Errorf("%d dead letters, the first with headers %q", len(dead), dead[0].Headers)
	}
}

// wrongCounts lists where merged values differ from a direct count of keys.
func wrongCounts(merged map[string]string, keys []string) []string {
	var faults []string
	direct := count(keys)
	for key, n := range direct {
		if merged[key] != strconv.Itoa(n) {
			faults = append(faults, fmt.Sprintf("%q is %q, want %d", key, merged[key], n))
		}
	}
	for key := range merged {
		if direct[key] == 0 {
			faults = append(faults, fmt.Sprintf("%q was never produced", key))
		}
	}
	slices.Sort(faults)
	return faults
}

func count(keys []string) map[string]int {
	counts := make(map[string]int)
	for _, key := range keys {
		counts[key]++
	}
	return counts
}

// report fails the test with the first few faults, if there are any.
func report(t *testing.T, where string, faults []string) {
	t.Helper()
	if len(faults) > 0 {
		t.Errorf("%d faults in %s:\n%s", len(faults), where, strings.Join(faults[:min(len(faults), 5)], "\n"))
	}
}
