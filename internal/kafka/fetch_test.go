package kafka_test

import (
	"bytes"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// squeezed fills a topic with batches of size bytes that compress to almost nothing.
func squeezed(t *testing.T, batches, size int) (*kafka.Fetcher, *kgo.Client) {
	c := kafkatest.New(t)
	topic := c.Topic(4)
	producer := c.NewClient(kgo.ProducerBatchCompression(kgo.ZstdCompression()), kgo.ProducerBatchMaxBytes(80<<20), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	value := bytes.Repeat([]byte("x"), size)
	for i := range batches {
		if err := producer.ProduceSync(t.Context(), &kgo.Record{Topic: topic, Partition: int32(i % 4), Value: value}).FirstErr(); err != nil {
			t.Fatal(err)
		}
	}
	fetcher := new(kafka.Fetcher)
	return fetcher, c.NewClient(append(fetcher.Options(), kgo.ConsumeTopics(topic))...)
}

func TestAHighlyCompressedBacklogIsDecodedALittleAtATime(t *testing.T) {
	const batches, size = 60, 4 << 20
	fetcher, client := squeezed(t, batches, size)
	next := map[int32]int64{}
	for seen := 0; seen < batches; {
		fetches := client.PollFetches(t.Context())
		if err := fetcher.Polled(client, fetches); err != nil {
			t.Fatal(err)
		}
		if decoded := fetches.NumRecords() * size; decoded > 80<<20 {
			t.Fatalf("one poll decoded %d MiB", decoded>>20)
		}
		for r := range fetches.RecordsAll() {
			if r.Offset != next[r.Partition] {
				t.Fatalf("partition %d gave offset %d, want %d", r.Partition, r.Offset, next[r.Partition])
			}
			next[r.Partition]++
			seen++
		}
	}
}

func TestABatchPastTheLimitIsNamedAndNotSkipped(t *testing.T) {
	fetcher, client := squeezed(t, 1, kafka.MaxBatchBytes+1)
	err := fetcher.Polled(client, client.PollFetches(t.Context()))
	kafkatest.WantError(t, err, "offset 0", "limit of 64 MiB")
	if !kafka.IsFatal(err) {
		t.Error("the error would be retried")
	}
}
