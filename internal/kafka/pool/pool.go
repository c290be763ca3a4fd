// Package pool reuses slices of many sizes.
package pool

import (
	"math/bits"
	"sync"
)

const (
	// Each doubling of size has 1<<classBits classes, so little is wasted.
	classBits = 2
	// maxPooled keeps a rare huge batch, or one that only claims to be, out of the pools.
	maxPooledBits = 21
	maxPooled     = 1 << maxPooledBits
)

// Slices keeps slices by their capacity. The zero value is ready, and safe for concurrent use.
type Slices[T any] struct {
	classes [maxPooledBits << classBits]sync.Pool
}

// class returns the largest class of at most n elements, and its size.
func class(n int) (index, size int) {
	shift := classShift(n)
	return shift<<classBits + n>>shift, n >> shift << shift
}

// classShift is the logarithm of the step between the classes around n.
func classShift(n int) int { return max(0, bits.Len(uint(n))-1-classBits) }

// Get returns an empty slice with room for n, or nil if that is not worth pooling.
func (p *Slices[T]) Get(n int) []T {
	if n < 1 || n > maxPooled {
		return nil
	}
	index, size := class(n)
	if size < n {
		index, size = class(size + 1<<classShift(n))
	}
	if s, ok := p.classes[index].Get().(*[]T); ok {
		return (*s)[:0]
	}
	return make([]T, 0, size)
}

// Put keeps a slice of a size that Get makes. One that had to
// grow is of a size that nobody asks for, and would only pile up.
func (p *Slices[T]) Put(s []T) {
	if index, size := class(cap(s)); size == cap(s) && size <= maxPooled {
		p.classes[index].Put(&s)
	}
}
