// Package state is the aggregator's committed state: its form in memory, its
// records on the state topic, and reading the one back from the other.
package state

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/keysplit/keysplit/internal/job/window"
)

// The state topic's format; see README.md.
//
//	key   = 'k' key | 'w' window:int64 key | 'm' | 's' window:int64 slot:uint16 key | 'a'
//	value = version:byte crc32c(body):uint32 body, or null to delete
//
// The body is an encoded cell, under 's' one part of a cell, under 'm' the
// partition's [Meta] as JSON, and under 'a' its [Ahead].
const (
	kindKey    = 'k'
	kindWindow = 'w'
	kindMeta   = 'm'
	kindPart   = 's'
	kindAhead  = 'a'

	// HeaderBytes is the length of a value before its body.
	HeaderBytes = 5
)

// version returns the format version of the records with this key. Each kind has
// the version that brought it, so an older release reads a state that needs no newer kind.
func version(key []byte) byte {
	if len(key) > 0 && (key[0] == kindPart || key[0] == kindAhead) {
		return 2
	}
	return 1
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrNewer means that a record is of a format version from a later release.
var ErrNewer = errors.New("it was written by a newer keysplit")

// Meta is what a partition of the state topic records about itself.
type Meta struct {
	// Aggregate, Window and Partials are the settings that gave the cells their meaning.
	Aggregate string `json:"aggregate"`
	Window    string `json:"window,omitempty"`
	Partials  string `json:"partials,omitempty"`
	// Partitions is the state topic's count, which decided what keys are here.
	Partitions int `json:"partitions"`
	// Merged has, for each partition of the results topic with id Results, the
	// offset after the last partial from it that is in this partition's cells.
	Results string          `json:"results,omitempty"`
	Merged  map[int32]int64 `json:"merged,omitempty"`
	// Closed is the time, in Unix milliseconds, up to which windows are final.
	Closed int64 `json:"closed,omitempty"`

	// The rest is missing from what the first release wrote, which also ignores it.

	// Keys is how many cells the partition has, and Parts how many parts of cells.
	Keys  *int `json:"keys,omitempty"`
	Parts int  `json:"parts,omitempty"`
	// Ahead is whether it has an [Ahead].
	Ahead bool `json:"ahead,omitempty"`
	// Read is how far the results partition of the same number is known to be dealt with.
	Read      int64     `json:"read,omitempty"`
	Published Published `json:"published,omitzero"`
	// Schema is how the framed partial with the highest schema id began: that id and any message indexes.
	Schema []byte `json:"schema,omitempty"`
}

// Published describes the part of the merged topic that has a partition's totals.
type Published struct {
	// Topic is its id, and Partitions how many of its partitions are in use.
	Topic      string `json:"topic,omitempty"`
	Partitions int    `json:"partitions"`
	// Start is its log start offset, and End is at most its end offset.
	Start int64 `json:"start"`
	End   int64 `json:"end"`
	// Format is that of the totals, unless it is JSON.
	Format string `json:"format,omitempty"`
	// Unfinished is set while every total is being written again.
	Unfinished bool `json:"unfinished,omitempty"`
}

// Record returns the record that stores m.
func (m *Meta) Record() (key, value []byte, err error) {
	body, err := json.Marshal(m)
	if err != nil {
		return nil, nil, err
	}
	return []byte{kindMeta}, Seal([]byte{kindMeta}, append(make([]byte, HeaderBytes), body...)), nil
}

// AppendKey appends the record key of a cell, which ends in key.
func AppendKey(dst []byte, start int64, key string) []byte {
	if start == window.None {
		return append(append(dst, kindKey), key...)
	}
	return append(binary.BigEndian.AppendUint64(append(dst, kindWindow), uint64(start)), key...)
}

// Seal fills in the first [HeaderBytes] of a value, whose body follows them.
func Seal(key, value []byte) []byte {
	value[0] = version(key)
	binary.BigEndian.PutUint32(value[1:], crc32.Checksum(value[HeaderBytes:], castagnoli))
	return value
}

// open returns the body of a value, or nil for a deletion.
func open(key, value []byte) ([]byte, error) {
	switch version := version(key); {
	case value == nil:
		return nil, nil
	case len(value) > 0 && value[0] > version && value[0] < ' ': // Text is no version.
		return nil, fmt.Errorf("%w (format version %d; for such a record this release reads %d)", ErrNewer, value[0], version)
	case len(value) <= HeaderBytes || value[0] != version:
		return nil, errors.New("its value is not in keysplit's format")
	case binary.BigEndian.Uint32(value[1:]) != crc32.Checksum(value[HeaderBytes:], castagnoli):
		return nil, errors.New("its checksum is wrong")
	}
	return value[HeaderBytes:], nil
}

// Apply folds one record of the state topic into t. Applying a record again
// does no harm, as long as those after it are applied again too.
func (t *Table) Apply(key, value []byte) error {
	body, err := open(key, value)
	switch {
	case err != nil:
		return err
	case len(key) == 1 && key[0] == kindMeta && body != nil:
		meta := new(Meta)
		if err := json.Unmarshal(body, meta); err != nil {
			return fmt.Errorf("its description of the partition is unreadable: %w", err)
		}
		t.Meta = meta
	case len(key) >= 1 && key[0] == kindKey:
		t.put(window.None, key[1:], body)
	case len(key) >= 9 && key[0] == kindWindow:
		t.put(int64(binary.BigEndian.Uint64(key[1:])), key[9:], body)
	case len(key) >= 11 && key[0] == kindPart:
		t.putPart(int64(binary.BigEndian.Uint64(key[1:])), int(binary.BigEndian.Uint16(key[9:])), key[11:], body)
	case len(key) == 1 && key[0] == kindAhead:
		if t.Ahead = nil; body != nil {
			if err := json.Unmarshal(body, &t.Ahead); err != nil {
				return fmt.Errorf("its list of what was merged ahead is unreadable: %w", err)
			}
		}
	default:
		return errors.New("its key is not in keysplit's format")
	}
	return nil
}
