package pool

import "testing"

func TestAPooledSliceHasRoomAndLittleToSpare(t *testing.T) {
	var pool Slices[byte]
	for n := 1; n <= maxPooled; n += 1 + n/37 {
		pool.Put(make([]byte, n)) // As a decompressor that grew its slice does.
		for _, want := range []int{n, min(n+1, maxPooled)} {
			if s := pool.Get(want); len(s) != 0 || cap(s) < want || cap(s) > want+want/2+1 {
				t.Fatalf("asked for room for %d, and got length %d and capacity %d", want, len(s), cap(s))
			}
		}
	}
	if s := pool.Get(maxPooled); cap(s) != maxPooled {
		t.Errorf("the largest class has capacity %d", cap(s))
	}
	if s := pool.Get(maxPooled + 1); s != nil {
		t.Errorf("a size over the limit allocated %d bytes", cap(s))
	}
}
