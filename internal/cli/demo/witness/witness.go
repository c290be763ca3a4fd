// Package witness checks the order in which consumers handle records, for the
// demo and the benchmarks. It knows only what the producer and the consumers know.
package witness

// Witness watches one group of consumers. Its zero value is ready for use.
type Witness struct {
	Counts
	seen  []bool // by serial
	units map[string]*unit
}

// Counts is what a [Witness] has seen.
type Counts struct {
	// Records leaves out those handled again, as after a rebalance.
	Records int
	// OutOfOrder is how many were handled after a later record of their unit.
	OutOfOrder int
	// Moves is how often a unit's record went to another place than the one handled before it.
	Moves int
}

type unit struct{ latest, place int }

// Handle notes that a record of the named unit was handled in a place, such as a
// partition. Serials count the records from 0 as they were produced. It reports
// whether the record is new.
func (w *Witness) Handle(name []byte, serial, place int) bool {
	if missing := serial + 1 - len(w.seen); missing > 0 {
		w.seen = append(w.seen, make([]bool, missing)...)
	}
	if w.seen[serial] {
		return false
	}
	w.seen[serial] = true
	w.Records++

	u := w.units[string(name)]
	if u == nil {
		if w.units == nil {
			w.units = map[string]*unit{}
		}
		w.units[string(name)] = &unit{serial, place}
		return true
	}
	if serial < u.latest {
		w.OutOfOrder++
	}
	if place != u.place {
		w.Moves++
	}
	u.latest, u.place = max(u.latest, serial), place
	return true
}
