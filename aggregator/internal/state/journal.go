package state

import (
	"iter"

	"github.com/twmb/franz-go/pkg/kbin"
)

// Journal holds copies of state records, in order, until their commit lets
// them be applied. The zero Journal is empty.
type Journal struct{ data []byte }

// Add copies a record. A null value stays null.
func (j *Journal) Add(key, value []byte) {
	j.data = kbin.AppendVarintBytes(kbin.AppendVarintBytes(j.data, key), value)
}

// Drain yields each record's key and value, and leaves the journal empty.
func (j *Journal) Drain() iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		in := kbin.Reader{Src: j.data}
		if j.data = j.data[:0]; len(in.Src) < cap(j.data)/4 {
			j.data = nil // The next period will need about as much room, and not what a rare one took.
		}
		for len(in.Src) > 0 {
			if !yield(in.VarintBytes(), in.VarintBytes()) {
				return
			}
		}
	}
}
