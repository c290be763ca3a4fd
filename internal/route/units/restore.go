package units

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// Stored collects the stored books of some source partitions.
type Stored struct {
	topic string
	books map[int32]map[string]record // the latest record of each key
}

// NewStored returns a Stored for some partitions of a source topic.
func NewStored(topic string, sources []int32) *Stored {
	s := &Stored{topic: topic, books: map[int32]map[string]record{}}
	for _, source := range sources {
		s.books[source] = map[string]record{}
	}
	return s
}

// Add takes the committed records, in order. It copies what it keeps.
func (s *Stored) Add(key, value []byte) error {
	topic, source, index, ok := parseKey(key)
	if !ok {
		return errors.New("no router of this release wrote its key")
	}
	records, wanted := s.books[source]
	if !wanted || topic != s.topic {
		return nil
	}
	r, err := parseRecord(index, bytes.Clone(value))
	records[string(key)] = r
	return err
}

// ErrPartitions means that a former owner knew of more partitions of the split topic.
var ErrPartitions = errors.New("units are on partitions that the split topic is not known to have")

// Restore fills an empty table, beyond its limit if need be. ends has an offset past the
// former owners' last records for every partition of the split topic. Their units are all held
// until the consumers get there. It returns the source partitions that had no book
// with this table's definition of a unit.
func (t *Table) Restore(stored *Stored, ends []int64) (missing []int32, err error) {
	t.topic = stored.topic
	for partition, end := range ends {
		t.lane(int32(partition)).add(mark{restored, end})
		t.Consumed(int32(partition), 0)
	}
	for _, source := range slices.Sorted(maps.Keys(stored.books)) {
		b := t.Book(source)
		records, err := current(slices.Collect(maps.Values(stored.books[source])))
		if err != nil {
			return nil, fmt.Errorf("the units of source partition %d are incomplete: %w", source, err)
		}
		delete(stored.books, source)
		if len(records) == 0 {
			missing = append(missing, source)
		} else if last := records[len(records)-1]; last.definition != t.definition {
			missing, b.generation = append(missing, source), last.generation+1
		} else if b.restore(records) > len(ends) {
			return nil, ErrPartitions
		}
	}
	return missing, nil
}

// current returns, in order, the records of the latest generation, and before
// them those of the one before if it is still needed.
func current(all []record) ([]record, error) {
	if len(all) == 0 {
		return nil, nil
	}
	slices.SortFunc(all, func(a, b record) int {
		return cmp.Or(cmp.Compare(a.generation, b.generation), cmp.Compare(a.index, b.index))
	})
	last := all[len(all)-1]
	first := last.generation
	if !last.whole {
		first--
	}
	all = slices.DeleteFunc(all, func(r record) bool { return r.generation < first })
	for generation, rest := first, all; generation <= last.generation; generation++ {
		for index := 0; index == 0 || len(rest) > 0 && rest[0].generation == generation; index, rest = index+1, rest[1:] {
			if rest[0].generation != generation || rest[0].index != index {
				return nil, fmt.Errorf("record %d of generation %d is missing", index, generation)
			}
		}
	}
	return all, nil
}

// restore returns how many partitions the split topic must have.
func (b *Book) restore(records []record) (partitions int) {
	last := records[len(records)-1]
	b.journal = journal{generation: last.generation, records: last.index + 1, whole: true}
	for _, r := range records {
		_ = r.each(func(id uint64, partition uint32) { // Add has checked them.
			if s, at := b.places.find(id), placeOf(int32(partition), restored); s.at == 0 {
				b.places.add(s, id, at)
			} else {
				s.at = at
			}
			b.entries, partitions = b.entries+1, max(partitions, int(partition)+1)
		})
	}
	b.table.size += b.places.used
	if spill := last.spill; spill.Partitions > 0 {
		b.spill = &Spill{spill.Partitions, spill.Width, slices.Repeat([]uint64{restored}, spill.Partitions)}
	}
	if !last.whole {
		b.carryAll()
	}
	return max(partitions, last.spill.Partitions)
}
