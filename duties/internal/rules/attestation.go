package rules

import (
	"fmt"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

type attestationData = *phase0.AttestationData

// Attestation is the rule for a slot's attestation data.
type Attestation struct {
	Spec *eth.Spec
	Slot phase0.Slot
	// Earlier is the last data that the own beacon node gave for an earlier slot, or nil.
	Earlier attestationData
}

// UsuallyAgree is true: healthy beacon nodes give the same data.
func (Attestation) UsuallyAgree() bool { return true }

// Encode gives the SSZ form.
func (r Attestation) Encode(data attestationData) ([]byte, error) { return r.Spec.Encode(data) }

// Decode reads the SSZ form.
func (r Attestation) Decode(encoded []byte) (*phase0.AttestationData, error) {
	data := new(phase0.AttestationData)
	return data, r.Spec.Decode(data, encoded)
}

// Validate guards the source above all. A vote from a wrongly justified fork traps a validator there,
// since going back would be a surround vote. So a source needs the word of q beacon nodes, and each
// operator answers for its own.
func (r Attestation) Validate(data attestationData, view View[attestationData]) error {
	if err := r.Spec.CheckAttestationData(r.Slot, data); err != nil {
		return err
	}
	source := *data.Source
	sameSource := func(other attestationData) bool { return *other.Source == source }
	vouched := view.vouched(sameSource)
	switch {
	case view.Answer == Given && sameSource(view.Own):
		return nil
	case view.Answer == Given: // If others vouch for the source, the own beacon node may only have been behind.
		return NotYet{AskAgain: vouched, Reason: fmt.Sprintf(
			"its source is %s in epoch %d, and this operator's beacon node has %s in epoch %d",
			source.Root, source.Epoch, view.Own.Source.Root, view.Own.Source.Epoch)}
	case view.Answer >= Late && view.othersWith(sameSource) >= view.Group.Quorum():
		return nil
	// The own beacon node has named this source before, and within an epoch it does not change.
	case vouched && r.Earlier != nil && sameSource(r.Earlier) &&
		(view.Answer >= Late || r.Earlier.Target.Epoch == data.Target.Epoch):
		return nil
	// The source moves on to the last target with each epoch. A beacon node that is only slow will say
	// so itself. One that is out of service has at least named this checkpoint as part of its chain.
	case view.Answer == Failed && vouched && r.Earlier != nil && *r.Earlier.Target == source:
		return nil
	}
	return NotYet{Reason: "neither this operator's beacon node nor a quorum of other operators confirmed its source"}
}

// Support keeps a made-up head from winning, since a vote for one is lost. When correct operators have
// two views, f+1 share one of them, so only more views than that have to wait.
func (r Attestation) Support(p Proposal[attestationData], view View[attestationData], now time.Duration) error {
	settle := r.Spec.Due(r.Slot).Attestation + r.Spec.Scale(timing.Settle)
	if now < settle && !view.believed(func(other attestationData) bool { return eth.SameVote(other, p.Value) }) {
		return NotYet{Reason: "too few operators share its view of the head", Until: settle}
	}
	return nil
}
