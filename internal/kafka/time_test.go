package kafka_test

import (
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/kafka"
)

func TestATimestampInTheWrongUnitIsRefusedAndNotWrapped(t *testing.T) {
	at := time.Date(2026, 1, 2, 3, 4, 5, 6_007_008, time.UTC)
	for stored, readable := range map[int64]bool{-1: true, 0: true, at.UnixMilli(): true, at.UnixMicro(): false, at.UnixNano(): false} {
		got, err := kafka.Millis(&kgo.Record{Timestamp: time.Unix(0, stored*1e6)}) // As the client reads it.
		if (err == nil) != readable || readable && got != stored {
			t.Errorf("timestamp %d is read as %d (%v)", stored, got, err)
		}
	}
}
