package merge

import (
	"fmt"

	"github.com/keysplit/keysplit/partial"
)

// Room is the most bytes that a key's records have for an encoded state, and for a result.
type Room struct{ State, Result int }

// TooLargeError means that a partial would make a state or a result larger than its [Room].
type TooLargeError struct {
	Result bool
	Excess int // in bytes
}

func (e *TooLargeError) Error() string { return fmt.Sprintf("%d bytes too large", e.Excess) }

// ample reports whether states of this weight surely fit, so that they need not be encoded to find out.
func (r Room) ample(weight int) bool { return weight < min(r.State, r.Result)/8 }

func (r Room) checkState(s partial.State) (size int, err error) {
	encoded, err := s.Encode(nil)
	if err == nil && len(encoded) > r.State {
		err = &TooLargeError{Excess: len(encoded) - r.State}
	}
	return len(encoded), err
}

func (r Room) checkResult(s partial.State) error {
	result, err := s.Result(nil)
	if err == nil && len(result) > r.Result {
		err = &TooLargeError{Result: true, Excess: len(result) - r.Result}
	}
	return err
}
