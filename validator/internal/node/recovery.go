package node

import (
	"fmt"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/validator/internal/peering"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// sitsOut reports whether a restore or a recovery keeps blocks and attestations of a slot from being signed.
func (n *Node) sitsOut(slot phase0.Slot) bool {
	floor := n.keys.Database.Floor()
	return floor.Proposed && slot <= floor.Slot
}

// showRecovery tells that wait for what it is, so that the refusals in it raise no alarm.
func (n *Node) showRecovery(s *status.Status) {
	if s.Chain == nil || !n.sitsOut(phase0.Slot(s.Chain.Slot)) || s.Warns(status.KeyWatch) {
		return
	}
	text := fmt.Sprintf("this operator was restored, and signs blocks and attestations again from slot %d",
		n.keys.Database.Floor().Slot+1)
	s.Warnings = append(s.Warnings, status.Finding{
		Level: status.Warn, Key: status.KeyRestored, Text: text,
		Remedy: "Wait. It has forgotten what it signed in this epoch, so the other operators do those duties.",
	})
	if self := &s.Operators[s.Self]; self.Problem == "" {
		self.Problem = text
	}
}

// witness fills in what an operator that is being restored asks the others for.
func (n *Node) witness(beat *peering.Heartbeat, s *status.Status) {
	beat.Linked = []int{}
	for _, operator := range s.Operators {
		if operator.Linked && operator.Number != s.Self {
			beat.Linked = append(beat.Linked, operator.Number)
		}
	}
	highest := n.keys.Database.Highest()
	root, _ := n.keys.Database.GenesisValidatorsRoot()
	beat.Watermarks = peering.Watermarks{
		Chain: root, Slot: uint64(highest.Slot), Source: uint64(highest.Source), Target: uint64(highest.Target),
	}
}
