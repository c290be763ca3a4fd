package load_test

import (
	"context"
	"encoding/json"
	"fmt"
	"testing"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/cli/load"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

func TestCreatesTheTopicAndWritesSkewedKeysEachToOnePartition(t *testing.T) {
	c := kafkatest.New(t)
	s := load.Stream{Topic: c.Name(), Partitions: 5, Keys: 100, Exponent: 1, Rate: 100_000, Records: 4321}
	if n, err := load.Run(t.Context(), keysplit.Config{Brokers: c.Brokers}, s); n != s.Records || err != nil {
		t.Fatalf("wrote %d records with error %v, want %d", n, err, s.Records)
	}
	records := c.ReadAll(s.Topic)
	if len(records) != s.Records || c.Partitions(s.Topic) != s.Partitions {
		t.Fatalf("%d records on %d partitions, want %d on %d", len(records), c.Partitions(s.Topic), s.Records, s.Partitions)
	}
	counts, homes := map[string]int{}, map[string]int32{}
	for _, r := range records {
		key := string(r.Key)
		if home, seen := homes[key]; seen && home != r.Partition {
			t.Fatalf("%s is on partitions %d and %d", key, home, r.Partition)
		}
		var value struct{ Amount int }
		if err := json.Unmarshal(r.Value, &value); err != nil || value.Amount < 1 || value.Amount > 100 {
			t.Fatalf("value %q, want an amount of 1 to 100", r.Value)
		}
		homes[key] = r.Partition
		counts[key]++
	}
	// 19% is expected; the bounds are more than eight standard deviations away.
	if share := float64(counts["key-1"]) / float64(s.Records); share < 0.14 || share > 0.25 {
		t.Errorf("key-1 has %.0f%% of the records, want about 19%%", 100*share)
	}
}

func TestCountsExactlyWhatWasWrittenWhenInterrupted(t *testing.T) {
	c := kafkatest.New(t)
	s := load.Stream{Topic: c.Topic(2), Partitions: 16, Keys: 100, Exponent: 1, Rate: 1000}
	var written int
	running := kafkatest.Start(t, func(ctx context.Context) (err error) {
		written, err = load.Run(ctx, keysplit.Config{Brokers: c.Brokers}, s)
		return err
	})
	kafkatest.Eventually(t, "some records", func() error {
		if n := len(c.ReadAll(s.Topic)); n < 50 {
			return fmt.Errorf("%d so far", n)
		}
		return nil
	})
	if err := running.Stop(); err != nil {
		t.Fatal(err)
	}
	if n := len(c.ReadAll(s.Topic)); n != written {
		t.Errorf("the topic has %d records, and Run reported %d", n, written)
	}
}

func TestRefusesABadStream(t *testing.T) {
	for want, spoil := range map[string]func(*load.Stream){
		"--partitions": func(s *load.Stream) { s.Partitions = 0 },
		"--rate":       func(s *load.Stream) { s.Rate = 0 },
		"--records":    func(s *load.Stream) { s.Records = -1 },
		"one key":      func(s *load.Stream) { s.Keys = 0 },
		"exponent":     func(s *load.Stream) { s.Exponent = -1 },
	} {
		s := load.Stream{Topic: "t", Partitions: 1, Keys: 1, Exponent: 1, Rate: 1, Records: 1}
		spoil(&s)
		_, err := load.Run(t.Context(), keysplit.Config{Brokers: kafkatest.Fake(t).Brokers}, s)
		kafkatest.WantError(t, err, want)
	}
}
