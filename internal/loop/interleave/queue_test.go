package interleave_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/loop/interleave"
)

func records(from, to int64) []*kgo.Record {
	var all []*kgo.Record
	for offset := from; offset < to; offset++ {
		all = append(all, &kgo.Record{Offset: offset})
	}
	return all
}

func TestABacklogFetchedOnePartitionAtATimeDrainsEvenlyAndInOrder(t *testing.T) {
	const fetch = 500
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var q interleave.Queue
		ends := []int64{20_000, 5000 + rng.Int64N(5000), 3000, 0, rng.Int64N(10)}
		fetched, seen := make([]int64, len(ends)), make([]int64, len(ends))
		for p, end := range ends {
			q.Expect(int32(p), end)
		}
		for !slices.Equal(seen, ends) {
			p := rng.Int32N(int32(len(ends)))
			if q.Ahead(p, 4*fetch) || fetched[p] == ends[p] {
				continue
			}
			to := min(fetched[p]+fetch, ends[p])
			q.Add(p, records(fetched[p], to), 1)
			q.Expect(p, ends[p]-to)
			fetched[p] = to
			if q.Bytes() > 3*fetch*len(ends) {
				t.Fatalf("seed %d: %d records are held", seed, q.Bytes())
			}
			for partition, run := range q.Next() {
				for _, r := range run {
					if r.Offset != seen[partition] {
						t.Fatalf("seed %d: partition %d gave offset %d, want %d", seed, partition, r.Offset, seen[partition])
					}
					seen[partition]++
				}
				if gap := math.Abs(float64(seen[0])/float64(ends[0]) - float64(seen[2])/float64(ends[2])); gap > 0.03 {
					t.Fatalf("seed %d: %v of %v are drained", seed, seen, ends)
				}
			}
		}
	}
}

func TestASilentPartitionHoldsOthersBackOnlyUntilGivenUp(t *testing.T) {
	var q interleave.Queue
	count := func() (n int) {
		for _, run := range q.Next() {
			n += len(run)
		}
		return n
	}
	q.Expect(0, 100)
	q.Add(1, records(0, 10), 1)
	if n := count(); n != 0 {
		t.Errorf("%d records went ahead", n)
	}
	q.GiveUp()
	if n := count(); n != 10 || q.Bytes() != 0 {
		t.Errorf("%d records came and %d bytes stay, want 10 and 0", n, q.Bytes())
	}
}
