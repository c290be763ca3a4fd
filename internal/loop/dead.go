package loop

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/header"
)

// maxReason is the longest reason that a dead letter carries, in bytes.
const maxReason = 1024

// stopError ends the session before a record, with an error or for a clean stop.
type stopError struct{ error }

// reject deals with a record that the stage returned err for. If it returns
// nil, the record is on its way to the dead-letter topic.
func (s *session) reject(r *kgo.Record, err error) error {
	if _, ok := errors.AsType[rejection](err); !ok {
		return stopError{err}
	}
	if s.out.dead == "" {
		return stopError{fmt.Errorf("stopped at offset %d of topic %q partition %d: %w; to set such records aside, use KEYSPLIT_ON_ERROR=dead-letter",
			r.Offset, r.Topic, r.Partition, err)}
	}
	reason := err.Error()
	reason = strings.ToValidUTF8(reason[:min(len(reason), maxReason)], "?")
	origin := fmt.Sprintf("%s:%d:%d", r.Topic, r.Partition, r.Offset)
	s.deadLog.Do(func() {
		s.svc.Logger.Warn("record goes to the dead-letter topic (logged at most every 10s)", "origin", origin, "to", s.out.dead, "reason", reason)
	})
	// The letter has today's timestamp: the record's own may be the problem,
	// or so old that retention would delete it at once.
	letter := &kgo.Record{Topic: s.out.dead, Key: r.Key, Value: r.Value, Timestamp: time.Now(), Headers: append(slices.Clip(r.Headers),
		header.Text(keysplit.HeaderDeadReason, reason),
		header.Text(keysplit.HeaderDeadService, s.svc.Name),
		header.Text(keysplit.HeaderDeadOrigin, origin),
		header.Text(keysplit.HeaderDeadTimestamp, strconv.FormatInt(r.Timestamp.UnixMilli(), 10)),
	)}
	if s.period > 0 {
		s.out.Hold(letter)
	} else {
		s.out.Write(letter)
	}
	return nil
}
