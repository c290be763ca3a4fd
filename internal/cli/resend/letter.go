// Package resend is what keysplit verify and keysplit replay share: it opens
// dead letters, and writes records in transactions as the router would have.
package resend

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/job/header"
	"github.com/keysplit/keysplit/internal/kafka"
)

// ReplayGroup returns the group whose offsets say how far a service's letters have been replayed.
func ReplayGroup(topic, service string) string { return topic + "-replay-" + service }

// Place is where a record is.
type Place struct {
	Topic     string
	Partition int32
	Offset    int64
}

// PlaceOf returns where r was read.
func PlaceOf(r *kgo.Record) Place { return Place{r.Topic, r.Partition, r.Offset} }

func (p Place) String() string { return fmt.Sprintf("%s:%d:%d", p.Topic, p.Partition, p.Offset) }

// ParsePlace reverses [Place.String]. It returns the zero Place for other text.
func ParsePlace(text string) Place {
	topic, rest, _ := strings.Cut(text, ":")
	left, right, _ := strings.Cut(rest, ":")
	partition, errPartition := strconv.ParseUint(left, 10, 31)
	offset, errOffset := strconv.ParseInt(right, 10, 64)
	if errPartition != nil || errOffset != nil {
		return Place{}
	}
	return Place{topic, int32(partition), offset}
}

// Letter is a record of the dead-letter topic.
type Letter struct {
	Service, Reason string
	// Origin is where the record was read. Its offset is -1 if the record is
	// the service's own output, which that topic refused.
	Origin Place
	// Timestamp is the record's own.
	Timestamp time.Time
	// Requeued is set if a replay has put the letter back, in place of an earlier one.
	Requeued bool
	// Record is the record that was set aside, in the letter's memory. It is
	// nil if the letter omits it.
	Record *kgo.Record
}

// Open reads a letter. One that no service wrote has no Service.
func Open(r *kgo.Record) Letter {
	headers := slices.Clone(r.Headers)
	// Only the last of each is the letter's own: the record may have been a letter before.
	take := func(name string) string {
		for i, h := range slices.Backward(headers) {
			if h.Key == name {
				headers = slices.Delete(headers, i, i+1)
				return string(h.Value)
			}
		}
		return ""
	}
	l := Letter{Timestamp: r.Timestamp}
	if n := len(headers); n > 0 && headers[n-1].Key == keysplit.HeaderReplayed {
		l.Requeued, headers = true, headers[:n-1]
	}
	l.Service, l.Reason = take(keysplit.HeaderDeadService), take(keysplit.HeaderDeadReason)
	l.Origin = ParsePlace(take(keysplit.HeaderDeadOrigin))
	if ms, err := strconv.ParseInt(take(keysplit.HeaderDeadTimestamp), 10, 64); err == nil {
		l.Timestamp = time.UnixMilli(ms)
	}
	omitted := r.Key == nil && r.Value == nil && len(headers) == 1 &&
		headers[0].Key == keysplit.HeaderDeadOmitted && string(headers[0].Value) == "true"
	if !omitted {
		l.Record = &kgo.Record{
			Topic: l.Origin.Topic, Partition: l.Origin.Partition, Offset: l.Origin.Offset,
			Key: r.Key, Value: r.Value, Headers: headers, Timestamp: l.Timestamp,
		}
	}
	return l
}

// Seal returns a letter as a record of the dead-letter topic, with extra
// headers last. It omits the record if the topic has no room for it.
func (l Letter) Seal(dead kafka.Topic, extra ...kgo.RecordHeader) *kgo.Record {
	own := append([]kgo.RecordHeader{
		header.Text(keysplit.HeaderDeadReason, l.Reason),
		header.Text(keysplit.HeaderDeadService, l.Service),
		header.Text(keysplit.HeaderDeadOrigin, l.Origin.String()),
		header.Text(keysplit.HeaderDeadTimestamp, strconv.FormatInt(l.Timestamp.UnixMilli(), 10)),
	}, extra...)
	if r := l.Record; r != nil {
		whole := &kgo.Record{Topic: dead.Name, Timestamp: time.Now(), Key: r.Key, Value: r.Value, Headers: slices.Concat(r.Headers, own)}
		if kafka.Size(whole) <= dead.Limit() {
			return whole
		}
	}
	return &kgo.Record{Topic: dead.Name, Timestamp: time.Now(), Headers: slices.Insert(own, 0, header.Text(keysplit.HeaderDeadOmitted, "true"))}
}
