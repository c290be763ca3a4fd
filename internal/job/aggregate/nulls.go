package aggregate

import (
	"fmt"

	"github.com/keysplit/keysplit/partial"
)

// absentError means that a path leads to null or to nothing.
type absentError string

func (e absentError) Error() string { return string(e) }

const (
	errMissing   absentError = "the field is missing"
	errNull      absentError = "found null"
	errTombstone absentError = "the value is null (a tombstone)"
)

// SkippingNulls returns a as KEYSPLIT_NULLS=skip has it: a null or missing field
// is left out of the one aggregate that reads it. The name stays, as the states
// mean the same. A user's own aggregate is returned as it is.
func SkippingNulls(a partial.Aggregate) partial.Aggregate {
	s, ok := a.(*spec)
	if !ok {
		return a
	}
	skipping := *s
	skipping.skipNulls = true
	return &skipping
}

// suggestSkipping adds to err the setting that would have avoided it.
func suggestSkipping(err error) error {
	return fmt.Errorf("%w; to leave null and missing fields out of their own aggregate and count the rest, set KEYSPLIT_NULLS=skip", err)
}
