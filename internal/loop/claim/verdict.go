package claim

import "slices"

// Fate is how a transaction ended on one partition.
type Fate int8

const (
	// Unknown means that the log no longer says.
	Unknown Fate = iota
	// Kept means that consumers see its records.
	Kept
	// Aborted means that they do not, though the log still has them.
	Aborted
	// Erased means aborted, and since removed by compaction or retention.
	Erased
)

// Verdict is what a commit needs in order to be all or nothing.
type Verdict struct {
	// Rewrite lists the outputs whose records must be written again.
	Rewrite []Output
	// Advance is whether the offsets must be moved to the intent's inputs.
	Advance bool
	// Lost lists outputs that must be written again, and cannot be.
	Lost []Output
}

// Torn reports whether anything is needed.
func (v Verdict) Torn() bool { return v.Advance || len(v.Rewrite)+len(v.Lost) > 0 }

// Judge takes the fate of each of the intent's outputs. What a consumer may have
// seen cannot be taken back, so a commit that any partition kept is completed.
func (in *Intent) Judge(fates []Fate) (v Verdict) {
	if in.Stage == Prepared && !slices.Contains(fates, Kept) {
		return v // Aborted everywhere: the input is simply read again.
	}
	v.Advance = in.Stage == Prepared
	for i, fate := range fates {
		switch fate {
		case Aborted:
			v.Rewrite = append(v.Rewrite, in.Outputs[i])
		case Erased:
			v.Lost = append(v.Lost, in.Outputs[i])
		case Kept, Unknown:
		}
	}
	return v
}

// Group is the claims on a topic's partitions, and who is in the group.
type Group struct {
	Claims map[int32]Claim
	// Members holds each member's [Digest].
	Members map[string]bool
}

// Departed returns the owners of the given partitions that have left the group.
// An owner that is still a member has seen all its commits granted, for it
// leaves after any that it is unsure of.
func (g Group) Departed(partitions []int32) (owners []Owner) {
	for _, partition := range partitions {
		for _, o := range g.Claims[partition].writers() {
			if o != (Owner{}) && !g.Members[o.Member] && !slices.Contains(owners, o) {
				owners = append(owners, o)
			}
		}
	}
	return owners
}

// InUse reports whether a member has claimed a partition under a transactional
// id, as an instance with a fixed one does after a restart. A member claims
// before it writes, so a transaction that was open before now is otherwise abandoned.
func (g Group) InUse(transactionalID string) bool {
	for _, c := range g.Claims {
		if slices.ContainsFunc(c.writers(), func(o Owner) bool { return o.TransactionalID == transactionalID && g.Members[o.Member] }) {
			return true
		}
	}
	return false
}

// Unsettled returns the partitions whose intents must be whole before the given
// partitions are read: those of their departed owners, and any repair.
func (g Group) Unsettled(partitions []int32) (anchors []int32) {
	departed := g.Departed(partitions)
	for partition, c := range g.Claims {
		if c.Intent != nil && (c.Intent.Stage == Repairing || slices.Contains(departed, c.Owner)) {
			anchors = append(anchors, partition)
		}
	}
	slices.Sort(anchors)
	return anchors
}
