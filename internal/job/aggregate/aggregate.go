// Package aggregate implements the built-in aggregates, which users choose
// with KEYSPLIT_AGGREGATE. docs/aggregates.md and README.md are their specification.
//
// A new function is a file with a [function] and a [cell], and a line in
// [builtins]. Naming, paths, JSON objects and atomicity are handled here.
package aggregate

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unsafe"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/partial"
)

// function is a built-in with its arguments, such as sum(amount).
type function interface {
	// String returns the canonical text. It is stored, so it never changes.
	String() string
	// empty returns the state of no records.
	empty() cell
	// decode reverses cell.encode, trusting nothing and keeping no part of text.
	decode(text string) (cell, error)
}

// fieldFunc is a function that reads a field of each record: any but count.
type fieldFunc interface {
	function
	source() path
	// take reads the JSON text that the path leads to, which is "" if there is none.
	take(text string) (input, error)
}

// composite is a function whose state is more than a number. Its decode is given only valid JSON.
type composite interface {
	fieldFunc
	// maxBytes bounds the length of an encoded state.
	maxBytes() int
}

// input is what one function takes from one record.
type input struct {
	number number
	item   string // may point into the record: copy it to keep it
}

// cell is one function's state. Every change comes in two steps, a check that
// can fail and an update that cannot, so that the cells of one key change
// together or not at all. Another cell is always of the same function.
type cell interface {
	checkAdd(in input) error
	add(in input)
	checkMerge(other cell) error
	merge(other cell)
	// encode appends the whole state, and result the answer, as one JSON value.
	encode(dst []byte) []byte
	result(dst []byte) []byte
	// rank orders keys in a top-n query. It is never NaN.
	rank() float64
	size() int
}

// as returns the other cell of a merge as its own type.
func as[C cell](other cell) C {
	return other.(C) // state.Merge has compared the specs.
}

// term is one item of KEYSPLIT_AGGREGATE. Only a lone term can have no name.
type term struct {
	name string
	fn   function
}

func (t term) String() string {
	if t.name == "" {
		return t.fn.String()
	}
	return t.name + "=" + t.fn.String()
}

func (t term) blame(err error) error { return fmt.Errorf("%s: %w", t, err) }

// spec is a parsed KEYSPLIT_AGGREGATE.
type spec struct {
	name       string
	terms      []term      // sorted by name, so that specs of one name agree on indexes
	written    []int       // indexes of terms, in the user's order
	fieldFuncs []fieldFunc // for each of terms; nil for a count
	readsValue bool
	skipNulls  bool
}

func newSpec(written []term) *spec {
	a := &spec{terms: slices.Clone(written)}
	slices.SortFunc(a.terms, func(x, y term) int { return strings.Compare(x.name, y.name) })
	texts := make([]string, len(a.terms))
	for i, t := range a.terms {
		texts[i] = t.String()
		a.written = append(a.written, a.index(written[i].name))
		f, reads := t.fn.(fieldFunc)
		a.fieldFuncs, a.readsValue = append(a.fieldFuncs, f), a.readsValue || reads
	}
	a.name = strings.Join(texts, ",")
	return a
}

// lone reports whether the state is a bare value, not an object of named ones.
func (a *spec) lone() bool { return a.terms[0].name == "" }

func (a *spec) index(name string) int {
	return slices.IndexFunc(a.terms, func(t term) bool { return t.name == name })
}

func (a *spec) fields() string {
	names := make([]string, len(a.terms))
	for i, at := range a.written {
		names[i] = a.terms[at].name
	}
	return strings.Join(names, ", ")
}

func (a *spec) Name() string { return a.name }

func (a *spec) New() partial.State {
	if a.name == countName {
		return new(count)
	}
	s := &state{spec: a, cells: make([]cell, len(a.terms))}
	for i, t := range a.terms {
		s.cells[i] = t.fn.empty()
	}
	return s
}

func (a *spec) Decode(data []byte) (partial.State, error) { return a.decode(data, false) }

// decode reads a partial, which may have fields that name no aggregate if spare is set.
func (a *spec) decode(data []byte, spare bool) (partial.State, error) {
	if len(data) > maxPartialBytes {
		return nil, fmt.Errorf("the partial has %d bytes; the limit is %d", len(data), maxPartialBytes)
	}
	text := view(Unwrap(data))
	if text == "" {
		return nil, fmt.Errorf("the partial is null or empty; want the state of %s", a.name)
	}
	if !a.lone() {
		return a.decodeObject(text, spare)
	}
	if _, ok := a.terms[0].fn.(composite); ok {
		if err := checkJSON(text); err != nil {
			return nil, a.terms[0].blame(fmt.Errorf("the partial %w", err))
		}
	}
	c, err := a.decodeCell(0, text)
	if err != nil {
		return nil, a.terms[0].blame(err)
	}
	if n, ok := c.(*count); ok {
		return n, nil
	}
	return &state{spec: a, cells: []cell{c}}, nil
}

// decodeCell reads the state of one term.
func (a *spec) decodeCell(i int, text string) (cell, error) {
	if text == "null" && a.skipNulls {
		return a.terms[i].fn.empty(), nil
	}
	c, err := a.terms[i].fn.decode(text)
	if err != nil && text == "null" {
		err = suggestSkipping(err)
	}
	return c, err
}

func (a *spec) decodeObject(text string, spare bool) (partial.State, error) {
	if err := checkJSON(text); err != nil {
		return nil, fmt.Errorf("the partial %w", err)
	}
	if text[0] != '{' {
		return nil, fmt.Errorf("the partial %s is not a JSON object with the fields %s", excerpt(text), a.fields())
	}
	cells := make([]cell, len(a.terms))
	for name, value := range members(text) {
		switch i := a.index(name); {
		case i < 0 && spare:
		case i < 0:
			return nil, fmt.Errorf("the partial has the unknown field %s; want %s", excerpt(name), a.fields())
		case cells[i] != nil:
			return nil, fmt.Errorf("the partial has the field %q twice", name)
		default:
			c, err := a.decodeCell(i, value)
			if err != nil {
				return nil, a.terms[i].blame(err)
			}
			cells[i] = c
		}
	}
	foreign := spare && !slices.ContainsFunc(cells, func(c cell) bool { return c != nil })
	for i, t := range a.terms {
		switch {
		case cells[i] != nil:
		case foreign:
			return nil, fmt.Errorf("the partial has none of the fields %s: name each aggregate after a field", a.fields())
		case a.skipNulls:
			cells[i] = t.fn.empty()
		default:
			return nil, suggestSkipping(fmt.Errorf("the partial lacks the field %q; want %s", t.name, a.fields()))
		}
	}
	return &state{spec: a, cells: cells}, nil
}

// state is one key's state for any spec but a lone count, which is a [count].
type state struct {
	spec  *spec
	cells []cell // one for each of spec.terms
}

var errOtherAggregate = errors.New("cannot merge the states of different aggregates")

func (s *state) Add(r *kgo.Record) error {
	var value string
	switch {
	case !s.spec.readsValue:
	case r.Value != nil:
		value = view(Unwrap(r.Value))
		if err := checkJSON(value); errors.Is(err, errFramed) {
			return fmt.Errorf("the value %w; to read Avro or Protobuf, set KEYSPLIT_REGISTRY_URL", err)
		} else if err != nil {
			return fmt.Errorf("the value %w", err)
		}
	case !s.spec.skipNulls:
		return suggestSkipping(errTombstone)
	}
	var texts [maxTerms]string
	found := texts[:0]
	for _, f := range s.spec.fieldFuncs {
		if f != nil {
			found = append(found, f.source().find(value))
		}
	}
	return s.addFound(found)
}

// AddFound adds a record to a state of a built-in aggregate, given the valid JSON
// that each of its [Paths] leads to, or "" where one leads to nothing.
func AddFound(s partial.State, found []string) error { return s.(*state).addFound(found) }

func (s *state) addFound(found []string) error {
	var inputs [maxTerms]input
	var skipped [maxTerms]bool
	for i, f := range s.spec.fieldFuncs {
		var err error
		if f != nil {
			inputs[i], err = f.take(found[0])
			found = found[1:]
		}
		switch {
		case err == nil:
			err = s.cells[i].checkAdd(inputs[i])
		case !errors.Is(err, errMissing) && !errors.Is(err, errNull):
		case s.spec.skipNulls:
			skipped[i], err = true, nil
		default:
			err = suggestSkipping(err)
		}
		if err != nil {
			return s.spec.terms[i].blame(err)
		}
	}
	for i, c := range s.cells {
		if !skipped[i] {
			c.add(inputs[i])
		}
	}
	return nil
}

func (s *state) Merge(other partial.State) error {
	o, ok := other.(*state)
	if !ok || o.spec.name != s.spec.name {
		return errOtherAggregate
	}
	for i, c := range s.cells {
		if err := c.checkMerge(o.cells[i]); err != nil {
			return s.spec.terms[i].blame(err)
		}
	}
	for i, c := range s.cells {
		c.merge(o.cells[i])
	}
	return nil
}

func (s *state) Encode(dst []byte) ([]byte, error) { return s.appendJSON(dst, cell.encode), nil }
func (s *state) Result(dst []byte) ([]byte, error) { return s.appendJSON(dst, cell.result), nil }

func (s *state) appendJSON(dst []byte, appendCell func(cell, []byte) []byte) []byte {
	if s.spec.lone() {
		return appendCell(s.cells[0], dst)
	}
	before := byte('{')
	for _, i := range s.spec.written {
		dst = append(dst, before, '"')
		dst = append(dst, s.spec.terms[i].name...) // A valid name needs no escaping.
		dst = append(dst, '"', ':')
		dst = appendCell(s.cells[i], dst)
		before = ','
	}
	return append(dst, '}')
}

func (s *state) Size() int {
	n := int(unsafe.Sizeof(*s))
	for _, c := range s.cells {
		n += int(unsafe.Sizeof(c)) + c.size()
	}
	return n
}
