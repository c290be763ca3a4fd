package verify

import (
	"maps"
	"slices"
)

// lanes is how many buckets a slice of time has. A record's id chooses one.
const lanes = 16

// bucket sums the ids of source records, less those of their copies. In
// whatever order they come, the sum is zero if they are the same records.
type bucket struct {
	sum     uint64
	records int64 // on both sides
}

// digest has buckets for each slice of time. A fault or an edge of the range
// usually touches few slices, so little has to be read again. Whenever there
// would be more than limit slices, each is made twice as long.
type digest struct {
	limit  int
	shift  int // a slice is 1<<shift milliseconds
	slices map[int64]*[lanes]bucket

	recent   *[lanes]bucket
	recentAt int64
}

func newDigest(limit int) *digest {
	return &digest{limit: limit, shift: 6, slices: map[int64]*[lanes]bucket{}}
}

// add adds a source record with a sign of 1, or a copy with a sign of -1.
func (d *digest) add(at int64, id uint64, sign int64) {
	if d.recent == nil || at>>d.shift != d.recentAt {
		for len(d.slices) >= d.limit && d.slices[at>>d.shift] == nil {
			d.coarsen()
		}
		d.recent, d.recentAt = d.slice(at>>d.shift), at>>d.shift
	}
	b := &d.recent[id%lanes]
	b.sum += uint64(sign) * id
	b.records++
}

func (d *digest) slice(n int64) *[lanes]bucket {
	s := d.slices[n]
	if s == nil {
		s = new([lanes]bucket)
		d.slices[n] = s
	}
	return s
}

func (d *digest) coarsen() {
	fine := d.slices
	d.shift, d.slices = d.shift+1, make(map[int64]*[lanes]bucket, len(fine))
	for n, from := range fine {
		to := d.slice(n >> 1)
		for lane, b := range from {
			to[lane].sum += b.sum
			to[lane].records += b.records
		}
	}
}

// round is some buckets whose records are counted one by one.
type round struct {
	shift  int
	slices []int64          // in order
	lanes  map[int64]uint16 // a bit for each, by slice
	// Buckets with too many records are taken in parts, by id.
	part, parts uint64
}

// rounds shares out the buckets that differ, oldest first, so that each round
// has about limit records at most.
func (d *digest) rounds(limit int64) (rounds []round) {
	next, records := round{}, int64(0)
	finish := func() {
		next.shift, next.parts = d.shift, uint64((records+limit-1)/limit)
		for ; next.part < next.parts; next.part++ {
			rounds = append(rounds, next)
		}
		next, records = round{}, 0
	}
	for _, n := range slices.Sorted(maps.Keys(d.slices)) {
		for lane, b := range d.slices[n] {
			if b.sum == 0 {
				continue
			}
			if records+b.records > limit {
				finish()
			}
			if next.lanes == nil {
				next.lanes = map[int64]uint16{}
			}
			if next.lanes[n] == 0 {
				next.slices = append(next.slices, n)
			}
			next.lanes[n] |= 1 << lane
			records += b.records
		}
	}
	finish()
	return rounds
}

func (r *round) has(s *sighting) bool {
	return r.lanes[s.at>>r.shift]&(1<<(s.id%lanes)) != 0 && (s.id/lanes)%r.parts == r.part
}

// overlaps reports whether the round can have records from first to last.
func (r *round) overlaps(first, last int64) bool {
	i, _ := slices.BinarySearch(r.slices, first>>r.shift)
	return i < len(r.slices) && r.slices[i] <= last>>r.shift
}
