// Package job is what a worker and an aggregator must agree on.
package job

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/internal/job/header"
	"github.com/keysplit/keysplit/internal/job/window"
	"github.com/keysplit/keysplit/partial"
)

const minPeriod = 10 * time.Millisecond

// ErrNullKey is why a record with no key cannot be counted.
var ErrNullKey = errors.New("the record's key is null, so it belongs to no total")

// Job is a computation over each key's records.
type Job struct {
	partial.Aggregate
	Window window.Spec
}

// New checks the settings that a worker and an aggregator share.
func New(text string, custom partial.Aggregate, windows string, period time.Duration) (j Job, err error) {
	switch {
	case period < minPeriod:
		return j, fmt.Errorf("KEYSPLIT_PERIOD is %v: the shortest is %v", period, minPeriod)
	case custom != nil && text != "":
		return j, errors.New("both Aggregate and Custom are set: give one")
	case custom != nil:
		j.Aggregate = custom
	default:
		if j.Aggregate, err = aggregate.Parse(cmp.Or(text, "count")); err != nil {
			return j, err
		}
	}
	j.Window, err = window.Parse(windows)
	return j, err
}

// String describes the computation. It is stored, in [Job.Mark].
func (j Job) String() string {
	if j.Window.On() {
		return j.Name() + ";window=" + j.Window.String()
	}
	return j.Name()
}

// Settings returns the computation as the settings that describe it, by name.
func (j Job) Settings() map[string]string {
	return map[string]string{"KEYSPLIT_AGGREGATE": j.Name(), "KEYSPLIT_WINDOW": j.Window.String()}
}

// Mark returns the value of [header.Partial] on this job's partials.
func (j Job) Mark() string { return header.PartialVersion + ":" + j.String() }
