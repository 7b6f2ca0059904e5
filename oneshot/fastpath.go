package oneshot

import (
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// fastPath is the state of the five rules for inputs that usually agree, as docs/consensus.md numbers
// them. Between them, they let Alea-BFT order no value but one that may have been decided early.
type fastPath struct {
	echoed    []vcbc.Hash // values, without repeats
	committed *vcbc.Hash
	commits   quorum.Tally[vcbc.Hash]
	abstained bool
}

// Abstain says that this operator's own input has failed or is late. Where inputs usually agree, in
// Fast mode, it then adopts the first valid proposal; the others may need that in order to decide.
// A Propose that comes before then still counts.
func (x *Instance) Abstain() { x.abstained = true }

// dissent counts the proposals, valid or not, that differ from this operator's own.
func (x *Instance) dissent() int {
	if x.own() == nil {
		return 0
	}
	return x.proposed.Voted().Len() - x.proposed.For(x.own().Hash).Len()
}

// mayEcho is rules 1 and 2, and the lock of rule 3.
func (x *Instance) mayEcho(hash vcbc.Hash) bool {
	switch {
	case x.dissent() == 0:
		return false
	case hash != x.own().Hash && x.dissent() < x.group.OneCorrect():
		return false
	}
	return x.committed == nil || *x.committed == hash
}

// commit is rules 3 and 4.
func (x *Instance) commit() {
	if hash, ok := x.valid.Reached(x.group.Quorum()); ok && x.committed == nil && x.echoedOnly(hash) {
		x.committed = new(hash)
		x.commits.Add(x.self, hash)
		x.outbox.Add(wire.Others, wire.Message{Kind: wire.Commit, Hash: hash})
	}
	if hash, ok := x.proposed.Reached(x.group.All()); ok {
		x.decideBy(OneStep, hash)
	}
	if hash, ok := x.commits.Reached(x.group.Quorum()); ok {
		x.decideBy(Commit, hash)
	}
}

func (x *Instance) echoedOnly(hash vcbc.Hash) bool {
	return len(x.echoed) == 0 || len(x.echoed) == 1 && x.echoed[0] == hash
}

// adopt is rule 5.
func (x *Instance) adopt() {
	if x.own() != nil {
		return
	}
	var choice *vcbc.Value
	for _, proposer := range x.arrivals {
		p := x.proposalOf[proposer]
		if p.verdict != Valid {
			continue
		}
		if x.proposed.For(p.Hash).Len() >= x.group.OneCorrect() {
			choice = p.Value
			break
		}
		if x.abstained && choice == nil {
			choice = p.Value
		}
	}
	if choice != nil {
		x.loop.Broadcast(choice.Data)
		x.notice(x.self)
		x.judge()
	}
}
