package partial

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Funcs describes an aggregate whose state is a Go value of type S. The
// functions may be called concurrently, but never on the same state.
//
// States travel and are stored as JSON, so S must survive encoding/json: give
// it exported fields, or its own MarshalJSON and UnmarshalJSON. Keep bytes that
// may not be UTF-8 in a []byte, because JSON alters them in a string.
//
// Keep S bounded: it must fit in one Kafka record, and JSON cannot hold a float
// that has overflowed. A partial with an unknown field is refused, but a missing
// field takes its zero value, so expect nil maps if other programs write partials.
type Funcs[S any] struct {
	// Name is the aggregate's [Aggregate.Name], such as "basket/v1". Change it
	// when S or its meaning changes.
	Name string

	// Read returns the state of one record, or an error if the record is
	// unreadable. It may keep parts of r. A nil map, slice or pointer stands
	// for no records.
	Read func(r *kgo.Record) (S, error)

	// Merge returns the state of the records of both a and b, and must be
	// associative and commutative. It may change and reuse both; folding b into
	// a is fastest. It never sees the state of no records, so the zero S needs
	// no meaning, even for a minimum.
	Merge func(a, b S) S

	// Result, if not nil, returns what is written as JSON to the merged topic
	// in place of the state itself. It must not change s.
	Result func(s S) any
}

// Of returns the aggregate that f describes, or an error if f is incomplete or
// JSON would lose part of an S.
//
// Its states keep every promise of [State] but one, which is up to f.Merge:
// that grouping and order do not matter. Package partialtest checks that.
//
// The safety costs a JSON round trip of each record's S. To avoid it, or if
// merging can fail, implement [Aggregate] yourself.
func Of[S any](f Funcs[S]) (Aggregate, error) {
	if f.Name == "" || f.Read == nil || f.Merge == nil {
		return nil, errors.New("partial.Of: Name, Read and Merge are all required")
	}
	t := reflect.TypeFor[S]()
	if err := checkSurvivesJSON(t, t.String(), map[reflect.Type]bool{}); err != nil {
		return nil, fmt.Errorf("partial.Of: %s: %w", f.Name, err)
	}
	return &typedAggregate[S]{funcs: f, stateSize: int(reflect.TypeFor[typedState[S]]().Size())}, nil
}

// noRecords is the encoding, and the result, of the state of no records.
const noRecords = "null"

type typedAggregate[S any] struct {
	funcs     Funcs[S]
	stateSize int
}

func (a *typedAggregate[S]) Name() string { return a.funcs.Name }
func (a *typedAggregate[S]) New() State   { return &typedState[S]{aggregate: a} }

func (a *typedAggregate[S]) Decode(data []byte) (State, error) {
	s := &typedState[S]{aggregate: a}
	data = bytes.Trim(data, " \t\r\n")
	if string(data) == noRecords {
		return s, nil
	}
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	if err := d.Decode(&s.value); err != nil {
		return nil, a.fail("the partial is not the JSON of its state", err)
	}
	if d.InputOffset() != int64(len(data)) {
		return nil, fmt.Errorf("%s: the partial has bytes after its JSON value", a.funcs.Name)
	}
	s.hasRecords, s.measured = true, len(data)
	return s, nil
}

// fail describes an error of encoding/json, which can quote any amount of data.
func (a *typedAggregate[S]) fail(what string, err error) error {
	return fmt.Errorf("%s: %s: %.160q", a.funcs.Name, what, err.Error())
}

type typedState[S any] struct {
	aggregate  *typedAggregate[S]
	value      S
	hasRecords bool
	measured   int // bytes of JSON in value, when last measured
	mergedIn   int // bytes of JSON merged into value since then
}

func (s *typedState[S]) Add(r *kgo.Record) error {
	one, err := s.aggregate.funcs.Read(r)
	if err != nil {
		return fmt.Errorf("%s: %w", s.aggregate.funcs.Name, err)
	}
	return s.mergeCopy(&one)
}

func (s *typedState[S]) Merge(other State) error {
	o, ok := other.(*typedState[S])
	if !ok || o.aggregate.funcs.Name != s.aggregate.funcs.Name {
		return fmt.Errorf("%s: cannot merge the state of another aggregate", s.aggregate.funcs.Name)
	}
	if !o.hasRecords {
		return nil
	}
	return s.mergeCopy(&o.value)
}

// mergeCopy merges in a copy of v made by way of JSON. So the state shares no
// memory with a record or another state, and what JSON cannot hold, such as
// NaN, is refused with its record rather than failing every later flush.
func (s *typedState[S]) mergeCopy(v *S) error {
	data, err := json.Marshal(v)
	if err != nil {
		return s.aggregate.fail("cannot encode the state", err)
	}
	if string(data) == noRecords {
		return nil
	}
	var clone S
	if err := json.Unmarshal(data, &clone); err != nil {
		return s.aggregate.fail("cannot decode the state that it encoded", err)
	}
	if !s.hasRecords {
		s.value, s.hasRecords, s.measured = clone, true, len(data)
		return nil
	}
	s.value = s.aggregate.funcs.Merge(s.value, clone)
	s.grew(len(data))
	return nil
}

// grew keeps Size honest for states that do not grow with their input. It
// measures again only once the state may have doubled, so the cost is constant
// for each byte merged in.
func (s *typedState[S]) grew(n int) {
	const slack = 128
	if s.mergedIn += n; s.mergedIn <= s.measured+slack {
		return
	}
	if data, err := json.Marshal(&s.value); err == nil { // Encode reports the error.
		s.measured = len(data)
	}
	s.mergedIn = 0
}

func (s *typedState[S]) Size() int {
	const memoryPerByte = 2 // Go's maps and strings take more room than their JSON.
	return s.aggregate.stateSize + memoryPerByte*(s.measured+s.mergedIn)
}

func (s *typedState[S]) Encode(dst []byte) ([]byte, error) {
	if !s.hasRecords {
		return append(dst, noRecords...), nil
	}
	return s.appendJSON(dst, &s.value, "cannot encode the state")
}

func (s *typedState[S]) Result(dst []byte) ([]byte, error) {
	if !s.hasRecords || s.aggregate.funcs.Result == nil {
		return s.Encode(dst)
	}
	return s.appendJSON(dst, s.aggregate.funcs.Result(s.value), "cannot encode the result")
}

func (s *typedState[S]) appendJSON(dst []byte, v any, failure string) ([]byte, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return dst, s.aggregate.fail(failure, err)
	}
	return append(dst, data...), nil
}
