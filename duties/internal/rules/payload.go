package rules

import (
	"fmt"
	"time"

	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

type payloadData = *gloas.PayloadAttestationData

// PayloadAttestation is the rule for a slot's payload attestation data.
type PayloadAttestation struct {
	Spec *eth.Spec
	Slot phase0.Slot
}

// UsuallyAgree is true: healthy beacon nodes give the same data.
func (PayloadAttestation) UsuallyAgree() bool { return true }

// Encode gives the SSZ form.
func (r PayloadAttestation) Encode(data payloadData) ([]byte, error) { return r.Spec.Encode(data) }

// Decode reads the SSZ form.
func (r PayloadAttestation) Decode(encoded []byte) (*gloas.PayloadAttestationData, error) {
	data := new(gloas.PayloadAttestationData)
	return data, r.Spec.Decode(data, encoded)
}

// Validate checks the slot. Nothing in a payload attestation is slashable.
func (r PayloadAttestation) Validate(data payloadData, _ View[payloadData]) error {
	if data.Slot != r.Slot {
		return fmt.Errorf("it is for slot %d", data.Slot)
	}
	return nil
}

// Support keeps one faulty operator from having the cluster vote in a slot without a block. It doubts a
// lone word on the payload too, until the vote is due and any view must do.
func (r PayloadAttestation) Support(p Proposal[payloadData], view View[payloadData], now time.Duration) error {
	switch due := r.Spec.Due(r.Slot).PayloadAttestation; {
	case !view.believed(func(other payloadData) bool { return other.BeaconBlockRoot == p.Value.BeaconBlockRoot }):
		return NotYet{Reason: "too few operators have seen its block"}
	case now < due && !view.believed(func(other payloadData) bool { return *other == *p.Value }):
		return NotYet{Reason: "too few operators share its view of the payload", Until: due}
	}
	return nil
}
