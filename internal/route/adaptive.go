package route

import "slices"

// The adaptive rule:
//
// A key stays on its home partition until that partition gets too far ahead of
// the mean. It then takes one more partition, and another whenever those that
// it has are all too far ahead. The hotter the key, the smaller the lead that
// moves it, so hot keys fill the gaps and the rest stay whole.
//
// Leads are in records. Time passes in rounds of one record for each partition.
const (
	// patience sets "too far": rounds/sqrt(patience*count), where count is the key's
	// records on each partition that it uses. So a cold key waits longer than a warm
	// one, and all wait less while the counts are young and a small lead is a large
	// share. Without it, far more keys are split.
	patience = 768
	// minLead is a lead that every whole key puts up with. Without it, a key that
	// would fit at home is split by its own bursts.
	minLead = 10
	// guestLead is how much of a lead whole keys overlook if split keys caused it, since
	// those will go elsewhere. Without it, most of a small set of keys are split.
	guestLead = 24
	// minCount is how often a key must have been seen to leave home. Without it,
	// a key that chance repeats early in a run passes for a warm one.
	minCount = 4
	// coldRounds keeps a key at home if it comes less than once in so many
	// rounds. Without it, long runs split over twice as many rare keys.
	coldRounds = 512
	// splitMarginStep is how much further ahead a home must get to split one more
	// key. Without it, equally warm keys all leave before the first has helped.
	splitMarginStep = 2
	// probes is how many of a key's partitions one record tries. With only one, a
	// hot key cannot aim at the gaps. With no limit, a wide key is slow to route.
	probes = 4
	// maxCatchUp is how far behind the mean a partition is remembered to be.
	// Without it, a new hot key floods the partitions that were behind.
	maxCatchUp = 32
	// settleRounds is how often maxCatchUp is applied. That visits every
	// partition, so doing it every round would slow each decision.
	settleRounds = 16
	// halfLife is how often, in rounds, half of the past is forgotten. Without
	// it, a key that has cooled stays spread, and split margins grow until a new
	// hot key cannot leave home.
	halfLife = 1 << 12
)

// adaptive is the state of the Adaptive strategy.
type adaptive struct {
	keys sketch
	// splitMargin is the extra lead that each home needs to split another key.
	splitMargin []int64
	// wholeLoad is the count that each partition would have if split keys only ever filled it up to the mean.
	wholeLoad []int64
	// writtenOff is the sum of what partitions have lately been behind by beyond
	// maxCatchUp. Writing it off raised the mean, so every lead looks smaller than
	// it is by hiddenLead. Unless that is added back, hot keys stop spreading
	// before they reach the idle partitions.
	writtenOff, hiddenLead int64
	rounds                 uint32 // that the sketch's counts cover
	untilSettle            int64  // in records
}

func newAdaptive(partitions int) adaptive {
	return adaptive{keys: newSketch(partitions), splitMargin: make([]int64, partitions), wholeLoad: make([]int64, partitions)}
}

// asFarAsNeeded is the adaptive rule.
func (e *Engine) asFarAsNeeded(key []byte) int32 {
	a := &e.adaptive
	if a.untilSettle--; a.untilSettle <= 0 {
		a.settle(&e.loads)
	}
	hash := murmur2(key)
	home := e.ring.homeOf(hash)
	k := a.keys.see(hash, max(1, uint32(e.loads.size)))
	if k != nil && k.width > 1 {
		return e.spread(k, home)
	}
	mean := e.loads.mean()
	a.wholeLoad[home] = min(max(a.wholeLoad[home], mean), e.loads.sent[home]) + 1
	if k == nil || k.count < max(minCount, a.rounds/coldRounds) {
		return home
	}

	// A lead that other routers may already have evened out is no reason to split.
	lead := max(a.wholeLoad[home], e.loads.sent[home]-guestLead) - mean - e.loads.uncertainty
	if lead < minLead || !k.outgrows(lead-a.splitMargin[home], a.rounds) || e.ring.n == 1 {
		return home
	}
	a.splitMargin[home] += splitMarginStep
	a.wholeLoad[home] -= max(0, a.wholeLoad[home]-mean) * int64(min(k.count, a.rounds)) / int64(a.rounds) // This key's part.
	second := e.ring.after(home, key)
	k.start, k.stride = second.at, e.ring.stride(second)
	return e.widen(k, home, home)
}

// spread routes a key that is split.
func (e *Engine) spread(k *slot, home int32) int32 {
	a := &e.adaptive
	best := e.nextWithRoom(k, home)
	// A lead of one record is no reason to widen, since that may be the key's own last.
	// Nor is hiddenLead alone, or one pinned hot key would spread every split key everywhere.
	if lead := e.loads.lead(best); lead <= 0 || k.width == e.ring.n || !k.outgrows(lead-1-e.loads.uncertainty+a.hiddenLead, a.rounds) {
		return best
	}
	return e.widen(k, home, best)
}

// widen gives a key one more partition, and returns that or best, whichever is lighter.
func (e *Engine) widen(k *slot, home, best int32) int32 {
	k.next = k.width
	k.width++
	return e.loads.lighter(best, e.ring.candidate(home, k.start, k.stride, k.next))
}

// outgrows reports whether a lead is more than a key puts up with.
func (k *slot) outgrows(lead int64, rounds uint32) bool {
	over, age := float64(max(lead, 0)), float64(rounds)
	return over*over*float64(k.count)*patience > age*age*float64(k.width)
}

// nextWithRoom goes round the candidates that a key uses, from where it last
// stopped, to one that is not ahead of the mean or else the best of a few. It
// allows for what other routers have sent there meanwhile.
func (e *Engine) nextWithRoom(k *slot, home int32) int32 {
	best := e.ring.candidate(home, k.start, k.stride, k.next)
	k.next = wrap(k.next+1, k.width)
	for range min(k.width, probes) - 1 {
		if e.loads.lead(best) <= -e.loads.uncertainty/2 {
			break
		}
		best = e.loads.lighter(best, e.ring.candidate(home, k.start, k.stride, k.next))
		k.next = wrap(k.next+1, k.width)
	}
	return best
}

// settle writes off what partitions are behind by beyond maxCatchUp. Now and
// then it forgets half of the past.
func (a *adaptive) settle(l *loads) {
	n := int64(len(l.sent))
	a.untilSettle = settleRounds * n
	a.rounds += settleRounds
	if a.rounds >= 2*halfLife {
		a.rounds /= 2
		a.keys.halve()
		a.writtenOff /= 2
		l.uncertainty /= 2 // If looks have stopped, it would keep a new hot key at home for good.
		for p := range a.splitMargin {
			a.splitMargin[p] -= a.splitMargin[p] / 4
		}
	}
	// A partition may only seem behind, because other routers' records are not
	// counted yet or room is left for a backlog. Writing that off would be a lasting error.
	floor := l.sum/n - maxCatchUp - 2*l.uncertainty - slices.Max(l.reserved)
	for p, sent := range l.sent {
		if sent < floor {
			l.adjust(p, floor-sent)
			a.writtenOff += floor - sent
		}
	}
	a.hiddenLead = a.writtenOff / n
}
