//go:build realkafka && linux && !race

package integration_test

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/proc"
)

// memoryLimit is the most that a router or a worker may ever have resident,
// with no GOMEMLIMIT. Each backlog here decodes to at least twice that.
const memoryLimit = 256 << 20

const backlogPartitions = 12

// backlog is records that compress to almost nothing.
type backlog struct {
	records, valueBytes, batchBytes int
	key                             func(i int) []byte
}

func oneKey(int) []byte { return []byte("k") }

var (
	largeRecords = backlog{records: 6_000, valueBytes: 100 << 10, batchBytes: 1 << 20, key: oneKey}
	hugeBatches  = backlog{records: 6_000, valueBytes: 100 << 10, batchBytes: 15 << 20, key: oneKey}
	tinyRecords  = backlog{records: 3_000_000, valueBytes: 1, batchBytes: 1 << 20, key: oneKey}
)

// fill writes the backlog, half of it to one hot partition.
func (b backlog) fill(t *testing.T, c *kafkatest.Cluster, topic string) {
	t.Helper()
	client := c.NewClient(kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerBatchCompression(kgo.ZstdCompression()),
		kgo.ProducerBatchMaxBytes(int32(b.batchBytes)), kgo.ProducerLinger(time.Minute), kgo.MaxBufferedRecords(500_000))
	value := bytes.Repeat([]byte("0"), b.valueBytes)
	written := func(_ *kgo.Record, err error) {
		if err != nil {
			t.Errorf("writing the backlog: %v", err)
		}
	}
	for i := range b.records {
		partition := int32(i % 2 * (i / 2 % backlogPartitions))
		client.Produce(t.Context(), &kgo.Record{Topic: topic, Partition: partition, Key: b.key(i), Value: value}, written)
	}
	written(nil, client.Flush(t.Context()))
}

func backlogged(t *testing.T, c *kafkatest.Cluster) *pipeline {
	t.Helper()
	return &pipeline{Cluster: c, t: t, topic: c.Topic(backlogPartitions), running: map[string][]*proc.Service{}}
}

var highWater = regexp.MustCompile(`VmHWM:\s+(\d+) kB`)

// wantBounded reads the peak from /proc, as a child's rusage includes its parent's.
func wantBounded(t *testing.T, s *proc.Service) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.PID()))
	match := highWater.FindSubmatch(status)
	if match == nil {
		t.Fatalf("the process has no peak memory: %v", err)
	}
	kib, _ := strconv.Atoi(string(match[1]))
	if t.Logf("peak resident memory: %d MiB", kib>>10); kib<<10 > memoryLimit {
		t.Errorf("that is over %d MiB", memoryLimit>>20)
	}
}

// waitForCount waits for as long as the metric keeps rising.
func waitForCount(s *proc.Service, metric string, want int) {
	for seen := 0; seen < want; {
		s.Eventually(metric+" to rise", func() error {
			before := seen
			if seen = int(s.Metric(metric)); seen == before {
				return fmt.Errorf("it is %d, want %d", seen, want)
			}
			return nil
		})
	}
}

func TestMemoryIsBoundedOnADeepCompressedBacklog(t *testing.T) {
	manyKeys := backlog{records: 600_000, batchBytes: 1 << 20, key: func(i int) []byte { return fmt.Appendf(nil, "%01000d", i) }}
	shortKeys := backlog{records: 2_000_000, batchBytes: 1 << 20, key: func(i int) []byte { return strconv.AppendInt(nil, int64(i), 10) }}
	for name, tc := range map[string]struct {
		service string
		backlog backlog
	}{
		"router, large records": {"router", largeRecords},
		"router, huge batches":  {"router", hugeBatches},
		"router, tiny records":  {"router", tinyRecords},
		"worker, huge batches":  {"worker", hugeBatches},
		"worker, many keys":     {"worker", manyKeys},
		"worker, short keys":    {"worker", shortKeys},
	} {
		t.Run(name, func(t *testing.T) {
			p := backlogged(t, kafkatest.New(t))
			if tc.service == "worker" {
				p.CreateTopic(p.split(), backlogPartitions)
			}
			tc.backlog.fill(t, p.Cluster, p.input(tc.service))
			s := p.start(tc.service, "KEYSPLIT_PERIOD=2s")
			waitForCount(s, "keysplit_records_read_total", tc.backlog.records)
			wantBounded(t, s)
		})
	}
}

func TestRouterMemoryIsBoundedWhileTheDestinationIsDownAndThenSlow(t *testing.T) {
	p := backlogged(t, kafkatest.Fake(t, kfake.NumBrokers(3)))
	largeRecords.fill(t, p.Cluster, p.topic)
	var up atomic.Bool
	p.Fake.ControlKey(kmsg.Produce.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
		p.Fake.SleepControl(func() {
			for time.Sleep(20 * time.Millisecond); !up.Load() && t.Context().Err() == nil; {
				time.Sleep(20 * time.Millisecond)
			}
		})
		return nil, nil, false
	})
	s := p.start("router", "KEYSPLIT_FAILOVER=6s")
	waitForCount(s, "keysplit_reconnects_total", 1) // It has waited as long as it ever will.
	up.Store(true)
	waitForCount(s, "keysplit_records_read_total", largeRecords.records/3)
	wantBounded(t, s)
}
