package kafkatest

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
)

// Log is a logger whose text a test can read. Hand Log.Logger to the service.
type Log struct {
	*slog.Logger
	t    testing.TB
	text Buffer
}

// Logger returns a logger, at level info, whose text is shown if the test fails.
func Logger(t testing.TB) *Log {
	l := &Log{t: t}
	l.Logger = slog.New(slog.NewTextHandler(&l.text, nil))
	t.Cleanup(func() {
		if text := l.String(); t.Failed() && text != "" {
			t.Logf("log:\n%s", text)
		}
	})
	return l
}

// String returns everything logged so far.
func (l *Log) String() string { return l.text.String() }

// Contains reports whether text has been logged.
func (l *Log) Contains(text string) bool { return strings.Contains(l.String(), text) }

// WaitFor waits until text has been logged.
func (l *Log) WaitFor(text string) {
	l.t.Helper()
	Eventually(l.t, "a log line", func() error {
		if !l.Contains(text) {
			return fmt.Errorf("none has %q", text)
		}
		return nil
	})
}

// Buffer collects text from many goroutines.
type Buffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}

// Metric returns the sum of the named metric's series that have all the given
// labels, each written "name=value". A histogram counts as its number of
// observations, and a metric with no such series as 0.
func Metric(t testing.TB, registry prometheus.Gatherer, name string, labels ...string) float64 {
	t.Helper()
	families, err := registry.Gather()
	if err != nil {
		t.Fatalf("gathering metrics: %v", err)
	}
	var sum float64
	for _, family := range families {
		if family.GetName() != name {
			continue
		}
		for _, m := range family.GetMetric() {
			matched := 0
			for _, label := range m.GetLabel() {
				if slices.Contains(labels, label.GetName()+"="+label.GetValue()) {
					matched++
				}
			}
			if matched == len(labels) {
				sum += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
			}
		}
	}
	return sum
}
