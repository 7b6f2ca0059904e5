package oneshot

import (
	"slices"

	"github.com/alea-dv/dvnode/internal/bft/agreement"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
)

// policy is the Instance as its agreement loop sees it. Safety depends on what Echo refuses.
type policy Instance

// Echo vouches only for a valid proposal that the fast path's rules allow, and not before it is of use.
func (p *policy) Echo(slot agreement.Slot, value *vcbc.Value) agreement.Audience {
	x := (*Instance)(p)
	proposal := x.proposalOf[slot.Queue]
	if proposal.verdict != Valid || proposal.Hash != value.Hash || x.guarded && !x.mayEcho(value.Hash) {
		return agreement.Nobody
	}
	if x.hopeful || x.resting(slot.Queue) {
		return agreement.Nobody
	}
	if !slices.Contains(x.echoed, value.Hash) {
		x.echoed = append(x.echoed, value.Hash)
	}
	if slot.Queue == x.favourite {
		return agreement.Everyone
	}
	return agreement.Sender
}

// Verify spends a pairing only where it leads to a vote, a FINAL or a decision.
func (p *policy) Verify(slot agreement.Slot) bool {
	x := (*Instance)(p)
	if x.resting(slot.Queue) {
		return slot.Queue == x.leader(x.loop.Round())
	}
	for ahead := range uint64(x.window) {
		if slot.Queue == x.leader(x.loop.Round()+ahead) {
			return true
		}
	}
	if slot.Queue == x.self || !x.timeFirstDelivery() {
		return true
	}
	_, unanimous := x.unanimous((*vcbc.Instance).Deliverable)
	return unanimous && !x.decided
}

// Reject votes 0 only where there is something else to order, or soon will be.
func (p *policy) Reject(round uint64, leader int) bool {
	x := (*Instance)(p)
	// While inputs agree there will be nothing to order, so no round is begun.
	contested := x.dissent() > 0 && !x.hopeful || !x.guarded && len(x.arrivals) > 0
	if x.fast && round < uint64(x.group) && (contested || x.leaderWait.set) && !x.up(leader) {
		return true
	}
	if round != x.loop.Round() || !x.timeFirstDelivery() {
		return false
	}
	if !x.leaderWait.pending(x.now) {
		return true
	}
	// Proofs are counted unchecked: a faulty sender could as well have sent a good one.
	complete := 0
	for operator := range x.group.All() {
		if b := x.broadcastOf(operator); b != nil && b.Deliverable() {
			complete++
		}
	}
	return complete >= x.group.Responsive()
}
