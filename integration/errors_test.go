package integration_test

import (
	"strings"
	"testing"

	"github.com/keysplit/keysplit/internal/testbed/proc"
)

func TestABadSettingIsRefusedByName(t *testing.T) {
	t.Parallel()
	p := newPipeline(t, 1)
	for _, tc := range []struct {
		service, setting string
		want             []string
	}{
		{"router", "KEYSPLIT_TOPIC=", []string{"KEYSPLIT_TOPIC"}},
		{"router", "KEYSPLIT_STRATEGY=random", []string{"KEYSPLIT_STRATEGY", "random", "pkg"}},
		{"router", "KEYSPLIT_STRATEGI=pkg", []string{"KEYSPLIT_STRATEGI", "KEYSPLIT_STRATEGY"}},
		{"router", "KEYSPLIT_GUARANTEE=twice", []string{"KEYSPLIT_GUARANTEE", "twice", "exactly-once"}},
		{"router", "KEYSPLIT_HTTP_ADDR=127.0.0.1", []string{"KEYSPLIT_HTTP_ADDR"}},
		{"worker", "KEYSPLIT_PERIOD=soon", []string{"KEYSPLIT_PERIOD", "soon"}},
		{"worker", "KEYSPLIT_PERIOD=-1s", []string{"KEYSPLIT_PERIOD"}},
		{"worker", "KEYSPLIT_AGGREGATE=total(x)", []string{"KEYSPLIT_AGGREGATE", "total", "sum"}},
		{"aggregator", "KEYSPLIT_ON_ERROR=ignore", []string{"KEYSPLIT_ON_ERROR", "ignore", "dead-letter"}},
	} {
		t.Run(tc.service+" "+tc.setting, func(t *testing.T) {
			wantRefusal(t, proc.Keysplit(t, p.settings(tc.setting), tc.service), tc.want...)
		})
	}
}

func TestAMissingSourceTopicIsReportedAndNotCreated(t *testing.T) {
	t.Parallel()
	p := newPipeline(t, 1)
	missing := p.Name()
	wantRefusal(t, p.start("router", "KEYSPLIT_TOPIC="+missing), missing, "KEYSPLIT_TOPIC")
	for _, topic := range []string{missing, missing + "-split"} {
		if p.Partitions(topic) != 0 {
			t.Errorf("the router created %s", topic)
		}
	}
}

func TestAnUnreachableBrokerIsReportedWithItsAddress(t *testing.T) {
	t.Parallel()
	closed, err := proc.FreeAddrs(t.Context(), 1)
	if err != nil {
		t.Fatal(err)
	}
	p := newPipeline(t, 1)
	for _, service := range services {
		p.start(service, "KEYSPLIT_BROKERS="+closed[0])
	}
	for _, service := range services {
		wantRefusal(t, p.running[service][0], closed[0], "KEYSPLIT_BROKERS")
	}
}

// wantRefusal requires the process to fail with one message that has every
// wanted word. It may log at level info besides.
func wantRefusal(t *testing.T, s *proc.Service, want ...string) {
	t.Helper()
	if s.Wait() <= 0 {
		t.Errorf("ended with %v, want a failing exit status", s.State())
	}
	var messages []string
	for line := range strings.Lines(s.Log()) {
		if !strings.Contains(line, " level=INFO ") {
			messages = append(messages, line)
		}
	}
	if len(messages) != 1 {
		t.Fatalf("got %d lines of complaint, want 1", len(messages))
	}
	t.Log(strings.TrimSpace(messages[0]))
	for _, word := range want {
		if !strings.Contains(messages[0], word) {
			t.Errorf("the message does not mention %s", word)
		}
	}
}
