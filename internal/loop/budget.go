package loop

import "time"

// budget is how many bytes, staged or written, bring on an early commit. It
// follows what the cluster takes, so that under a quota or on a slow broker
// transactions stay small enough to commit.
type budget int

const (
	minBudget, firstBudget, maxBudget budget = 16 << 10, 2 << 20, 32 << 20
	// A commit should take no longer than this from its first write. Under a quota
	// the time follows the size, so smaller commits cost nothing; on a cluster that
	// is merely far away or busy, they would.
	commitTime, throttledCommitTime = 10 * time.Second, 2 * time.Second
)

// after returns the budget that follows a commit of so many bytes. took includes
// the time for which a quota holds the next write back.
func (b budget) after(bytes int, took time.Duration, throttled bool) budget {
	limit := commitTime
	if throttled {
		limit = throttledCommitTime
	}
	switch {
	case took > limit:
		fits := budget(float64(bytes) * limit.Seconds() / took.Seconds())
		return max(minBudget, min(b, fits), b/8) // One stall says little of the next commit.
	case took < limit/2 && budget(bytes) > b/2:
		return min(maxBudget, 2*b)
	}
	return b
}

// failed returns the budget that follows a commit that was given up.
func (b budget) failed(bytes int) budget { return max(minBudget, min(b/2, max(budget(bytes)/4, b/8))) }
