package oneshot

import (
	"fmt"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
)

// proposal is an operator's first SEND.
type proposal struct {
	*vcbc.Value // nil until it arrives
	verdict     Verdict
	due         bool // it is to be checked in the next Advance
}

type proposals struct {
	proposalOf []proposal
	arrivals   []int // proposers, in the order heard
	judged     int   // how many of the arrivals have been checked at least once

	proposed, valid quorum.Tally[vcbc.Hash]
}

func checkSize(value []byte) error {
	if len(value) > MaxValue {
		return fmt.Errorf("a proposal of %d bytes is past the limit of %d", len(value), MaxValue)
	}
	return nil
}

// Propose gives this operator's input, and keeps the slice. It is ignored if the operator has
// proposed or adopted a value already, is a learner, or is no longer needed.
func (x *Instance) Propose(value []byte) error {
	err := checkSize(value)
	if err == nil && x.own() == nil && x.running() {
		x.loop.Broadcast(value)
		x.notice(x.self)
	}
	return err
}

// Recheck has the proposals that were NotYet valid checked again.
func (x *Instance) Recheck() {
	for _, proposer := range x.arrivals[:x.judged] {
		x.proposalOf[proposer].due = x.proposalOf[proposer].verdict == NotYet
	}
}

func (x *Instance) own() *vcbc.Value { return x.proposalOf[x.self].Value }

// notice records the proposal that has come in an operator's broadcast.
func (x *Instance) notice(proposer int) {
	if value := x.broadcastOf(proposer).Value(); x.proposed.Add(proposer, value.Hash) {
		x.proposalOf[proposer].Value = value
		x.arrivals = append(x.arrivals, proposer)
	}
}

// judge checks new proposals, and then those that the new ones may have made valid.
func (x *Instance) judge() {
	for ; x.judged < len(x.arrivals); x.judged++ {
		x.Recheck()
		x.check(x.arrivals[x.judged])
	}
	for _, proposer := range x.arrivals {
		if x.proposalOf[proposer].due {
			x.check(proposer)
		}
	}
}

func (x *Instance) check(proposer int) {
	p := &x.proposalOf[proposer]
	p.verdict, p.due = Valid, false
	if x.options.Check != nil {
		p.verdict = x.options.Check(proposer, p.Data)
	}
	if p.verdict == Valid {
		x.valid.Add(proposer, p.Hash)
	}
}

// find looks for the value with that hash among the proposals and what FILLER has brought.
func (x *Instance) find(hash vcbc.Hash) ([]byte, bool) {
	for operator, p := range x.proposalOf {
		if p.Value != nil && p.Hash == hash {
			return p.Data, true
		}
		if b := x.broadcastOf(operator); b != nil && b.Delivered() && b.Value().Hash == hash {
			return b.Value().Data, true
		}
	}
	return nil, false
}
