package state

import "iter"

// Journal holds copies of state records, in order, until their commit lets
// them be applied. The zero Journal is empty.
type Journal struct {
	records []journaled
	room    []byte
}

type journaled struct{ key, value []byte }

// Add copies a record. A null value stays null.
func (j *Journal) Add(key, value []byte) {
	if size := len(key) + len(value); size > cap(j.room)-len(j.room) {
		j.room = make([]byte, 0, max(size, min(2*cap(j.room), 64<<10)))
	}
	j.records = append(j.records, journaled{j.keep(key), j.keep(value)})
}

func (j *Journal) keep(data []byte) []byte {
	if data == nil {
		return nil
	}
	j.room = append(j.room, data...)
	return j.room[len(j.room)-len(data):]
}

// All yields each record's key and value.
func (j *Journal) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for _, r := range j.records {
			if !yield(r.key, r.value) {
				return
			}
		}
	}
}
