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
	"github.com/keysplit/keysplit/internal/header"
)

// HeaderReplayed marks a worker's dead letter that was sent back to the split
// topic, which already has the record. Its value is the letter's [Place].
const HeaderReplayed = "keysplit-replayed"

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
	offset, errOffset := strconv.ParseUint(right, 10, 63)
	if errPartition != nil || errOffset != nil {
		return Place{}
	}
	return Place{topic, int32(partition), int64(offset)}
}

// Letter is a record of the dead-letter topic.
type Letter struct {
	Service, Reason string
	Origin          Place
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
	l := Letter{
		Service: take(keysplit.HeaderDeadService), Reason: take(keysplit.HeaderDeadReason),
		Origin: ParsePlace(take(keysplit.HeaderDeadOrigin)),
	}
	at := r.Timestamp
	if ms, err := strconv.ParseInt(take(keysplit.HeaderDeadTimestamp), 10, 64); err == nil {
		at = time.UnixMilli(ms)
	}
	omitted := r.Key == nil && r.Value == nil && len(headers) == 1 &&
		headers[0].Key == keysplit.HeaderDeadOmitted && string(headers[0].Value) == "true"
	if !omitted {
		l.Record = &kgo.Record{
			Topic: l.Origin.Topic, Partition: l.Origin.Partition, Offset: l.Origin.Offset,
			Key: r.Key, Value: r.Value, Headers: headers, Timestamp: at,
		}
	}
	return l
}

// seal returns the letter in which the router would set r aside.
func seal(r *kgo.Record, reason error, topic string, omit bool) *kgo.Record {
	letter := &kgo.Record{Topic: topic, Timestamp: time.Now(), Headers: []kgo.RecordHeader{header.Text(keysplit.HeaderDeadOmitted, "true")}}
	if !omit {
		letter.Key, letter.Value, letter.Headers = r.Key, r.Value, slices.Clip(r.Headers)
	}
	letter.Headers = append(letter.Headers,
		header.Text(keysplit.HeaderDeadReason, reason.Error()),
		header.Text(keysplit.HeaderDeadService, "router"),
		header.Text(keysplit.HeaderDeadOrigin, PlaceOf(r).String()),
		header.Text(keysplit.HeaderDeadTimestamp, strconv.FormatInt(r.Timestamp.UnixMilli(), 10)),
	)
	return letter
}
