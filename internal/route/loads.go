package route

import (
	"cmp"
	"math"
	"slices"
)

// loads estimates each partition's load, from what this engine has sent,
// what it has observed of others, and what it expects.
type loads struct {
	sent         []int64
	sum          int64
	perPartition float64 // 1/n
	weights

	memory int64 // how far from the mean a count may stay
	window int64 // records between two calls of forget
	left   int64 // records until the next one

	// uncertainty is how wrong a count can be: about as many records as other
	// routers add to a partition between two looks at the end offsets.
	uncertainty int64

	reserved []int64 // the part of sent that is only expected
	// sent[i] + past[i] is the end offset that partition i is expected to have.
	past     []int64
	observed []int64 // the latest end offsets; negative before the first

	// The search for the least loaded partition costs keyed records nothing.
	// It relies on counts only growing between adjustments: a sorted snapshot then
	// gives a lower bound for each, and level rises through it like water.
	snapshot []bound // ascending; empty when it has to be taken again
	level    int64   // no count is below it
	wet      int     // snapshot[wet:] is above level
	cursor   int     // snapshot[:cursor] has been found above level
	lowest   int64   // no count in snapshot[:cursor] is below it
}

type bound struct {
	sent      int64
	partition int32
}

func newLoads(partitions, memory int) loads {
	l := loads{
		weights:      weights{cost: slices.Repeat([]float64{1}, partitions), fraction: make([]float64, partitions), size: 1},
		sent:         make([]int64, partitions),
		perPartition: 1 / float64(partitions),
		reserved:     make([]int64, partitions),
		past:         make([]int64, partitions),
		observed:     slices.Repeat([]int64{-1}, partitions),
		window:       math.MaxInt64,
		snapshot:     make([]bound, 0, partitions),
	}
	if memory > 0 {
		l.memory = int64(min(memory, math.MaxInt32))
		l.window = max(1, l.memory/4) * int64(partitions)
	}
	l.left = l.window
	return l
}

// add counts one record for partition.
func (l *loads) add(partition int32) {
	load := int64(1)
	if l.weighted {
		load = l.load(int(partition), l.size)
		l.past[partition] += 1 - load
	}
	l.sent[partition] += load
	l.sum += load
	if l.left--; l.left == 0 {
		l.forget()
	}
}

// addQuickly is add for the usual record, and small enough to be inlined. It
// does nothing, and returns false, for a record that needs add.
func (l *loads) addQuickly(partition int32) bool {
	if l.weighted || l.left <= 1 {
		return false
	}
	l.sent[partition]++
	l.sum++
	l.left--
	return true
}

// forget writes off whatever a partition is ahead of or behind the mean by more
// than memory. Smaller debts are repaid in full, so balance that can be had is
// exact, and a debt that cannot be repaid does not grow into a later flood.
func (l *loads) forget() {
	var sum, reserved int64
	for i, sent := range l.sent {
		sum, reserved = sum+sent, reserved+l.reserved[i]
	}
	n := int64(len(l.sent))
	for i, sent := range l.sent {
		lead := l.reserved[i] - reserved/n
		l.adjust(i, min(max(sent, sum/n-l.memory+min(lead, 0)), sum/n+l.memory+max(lead, 0))-sent)
	}
	l.left = l.window
}

// adjust changes a count by something other than records on the partition.
func (l *loads) adjust(i int, by int64) {
	if by < 0 {
		l.snapshot = l.snapshot[:0]
	}
	l.sent[i] += by
	l.sum += by
	l.past[i] -= by
}

// maxReserved bounds how long a backlog can keep a partition's consumer idle.
const maxReserved = 1 << 15

// expect counts half of each backlog on its home: of two choices, that is the
// half that will go there. If hot keys can go anywhere, only cold ones need
// room at home, and no home is taken to have more of those than the mean.
func (l *loads) expect(backlog []int64, anywhere bool) {
	var most, sum int64
	for _, waiting := range backlog {
		most, sum = max(most, waiting), sum+max(0, waiting)
	}
	if anywhere {
		most = sum / int64(len(l.sent))
	}
	share := min(0.5, maxReserved/float64(max(1, most)))
	for i, before := range l.reserved {
		if l.reserved[i] = 0; i < len(backlog) {
			l.reserved[i] = int64(share * l.cost[i] * float64(min(max(0, backlog[i]), most)))
		}
		l.adjust(i, l.reserved[i]-before)
	}
}

// firstUncertainty stands in until looks have shown how much other routers write.
const firstUncertainty = 12

// observe counts the records by which partitions are longer than expected. One
// that is shorter is waiting for records that were counted when routed.
func (l *loads) observe(ends []int64) {
	var added int64
	for i, end := range ends[:min(len(ends), len(l.sent))] {
		if end < 0 {
			continue
		}
		unexpected := end - l.past[i] - l.sent[i]
		switch {
		case l.observed[i] < 0 || end < l.observed[i]: // first seen, or truncated
			l.past[i] += unexpected
			l.uncertainty = max(l.uncertainty, firstUncertainty)
		case unexpected > 0:
			load := l.load(i, float64(unexpected))
			l.past[i] += unexpected - load
			l.sent[i] += load
			l.sum += load
			added += unexpected
		}
		l.observed[i] = end
	}
	l.uncertainty = max(added/int64(len(l.sent)), l.uncertainty*7/8)
	if l.left -= added; l.left <= 0 { // Others' records age the counts as ours do.
		l.forget()
	}
}

// mean returns sum/n, without dividing.
func (l *loads) mean() int64 { return int64((float64(l.sum) + 0.5) * l.perPartition) }

// lead returns how far a partition is ahead of the mean.
func (l *loads) lead(partition int32) int64 { return l.sent[partition] - l.mean() }

// lighter returns b if it has less load than a, and otherwise a. It does not
// branch: among balanced partitions the outcome is a coin toss, and
// mispredicting it costs as much as hashing the key.
func (l *loads) lighter(a, b int32) int32 {
	less := int32((l.sent[b] - l.sent[a]) >> 63) // all ones or all zeros
	return a ^ (a^b)&less
}

// least returns a partition with the lowest count. It takes amortised constant
// time, because each partition it passes over was raised by a routed record.
func (l *loads) least() int32 {
	if len(l.snapshot) == 0 {
		l.takeSnapshot()
	}
	for {
		for ; l.cursor < l.wet; l.cursor++ {
			partition := l.snapshot[l.cursor].partition
			sent := l.sent[partition]
			if sent == l.level {
				return partition
			}
			l.lowest = min(l.lowest, sent)
		}
		l.raiseLevel()
	}
}

func (l *loads) takeSnapshot() {
	for partition, sent := range l.sent {
		l.snapshot = append(l.snapshot, bound{sent, int32(partition)})
	}
	slices.SortStableFunc(l.snapshot, func(a, b bound) int { return cmp.Compare(a.sent, b.sent) })
	l.wet, l.cursor, l.lowest = 0, 0, math.MaxInt64
}

// raiseLevel starts a new pass once no partition is left at the current level.
func (l *loads) raiseLevel() {
	l.level = l.lowest
	for ; l.wet < len(l.snapshot) && l.snapshot[l.wet].sent <= l.level; l.wet++ {
		l.level = min(l.level, l.sent[l.snapshot[l.wet].partition])
	}
	l.cursor, l.lowest = 0, math.MaxInt64
}

// LookAfter returns how many more records a router should route before it next
// calls Observe, in a run of so many. The gaps start short and grow, so that
// only a small part of any run is routed blind.
func LookAfter(run int) int {
	const shortest, longest, share = 1 << 10, 1 << 16, 64
	return min(max(run/share, shortest), longest)
}
