package loop

import (
	"testing"
	"time"
)

func TestAPeriodicCommitKeepsToItsTicksAndLeavesTimeToRead(t *testing.T) {
	p, tick := &periodic{period: 5 * time.Second}, time.Unix(1000, 0)
	for name, tc := range map[string]struct{ now, took, want time.Duration }{
		"an early commit keeps the tick":  {-time.Second, 0, 0},
		"a quick one waits for the next":  {time.Second, time.Second, 5 * time.Second},
		"a slow one skips to a later one": {4 * time.Second, 4 * time.Second, 10 * time.Second},
	} {
		if got := p.next(tick.Add(tc.now), tick, tc.took).Sub(tick); got != tc.want {
			t.Errorf("%s: due after %v, want %v", name, got, tc.want)
		}
	}
}

func TestAPollShrinksForASlowStageAndGrowsForAQuickOne(t *testing.T) {
	p := &periodic{pollSize: 1}
	for _, perRecord := range []time.Duration{time.Microsecond, 10 * time.Millisecond, time.Second, time.Millisecond} {
		for range 20 {
			p.resize(p.pollSize, time.Duration(p.pollSize)*perRecord)
		}
		if took := time.Duration(p.pollSize) * perRecord; p.pollSize > 1 && took > 2*pollTime || p.pollSize < maxPoll && took < pollTime/2 {
			t.Errorf("at %v a record, a poll of %d takes %v", perRecord, p.pollSize, took)
		}
	}
}

func TestTheBudgetSettlesAtWhatAQuotaAllowsAndRecovers(t *testing.T) {
	for _, perSecond := range []int{20 << 10, 200 << 10, 5 << 20} {
		b := maxBudget
		took := func() time.Duration { return time.Duration(b) * time.Second / time.Duration(perSecond) }
		for range 6 {
			b = b.after(int(b), took(), true)
		}
		if took() > throttledCommitTime || took() < throttledCommitTime/2 {
			t.Errorf("at %d bytes a second, a commit takes %v", perSecond, took())
		}
		for range 12 {
			b = b.after(int(b), 3*time.Second, false) // A distant cluster, with no quota.
		}
		if b != maxBudget {
			t.Errorf("without the quota the budget is %d", b)
		}
	}
	if b := firstBudget.after(100, time.Millisecond, false); b != firstBudget {
		t.Errorf("a small commit says nothing of a large one, yet the budget is %d", b)
	}
	if b := maxBudget.failed(int(maxBudget)); b > maxBudget/4 || minBudget.failed(0) != minBudget {
		t.Errorf("after a failure the budget is %d", b)
	}
}
