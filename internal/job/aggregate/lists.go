package aggregate

import "slices"

// insert is [slices.Insert], but grows a full list by a quarter and does not
// double it. Most keys have short lists, and spare room would be much of their memory.
func insert[E any](list []E, i int, e E) []E {
	if n := len(list); n == cap(list) {
		list = append(slices.Grow([]E(nil), n+n/4+2), list...)
	}
	return slices.Insert(list, i, e)
}

// union merges two ascending lists into a new one, joining equal elements.
func union[E any](a, b []E, compare func(x, y E) int, join func(x, y E) E) []E {
	out := make([]E, 0, len(a)+len(b))
	for len(a) > 0 && len(b) > 0 {
		switch order := compare(a[0], b[0]); {
		case order < 0:
			out, a = append(out, a[0]), a[1:]
		case order > 0:
			out, b = append(out, b[0]), b[1:]
		default:
			out, a, b = append(out, join(a[0], b[0])), a[1:], b[1:]
		}
	}
	return append(append(out, a...), b...)
}
