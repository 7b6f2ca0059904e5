package eth

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/bits"

	"github.com/OffchainLabs/go-bitfield"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

// CheckAttestationData applies the rules that need no view of the chain.
func (s *Spec) CheckAttestationData(slot phase0.Slot, data *phase0.AttestationData) error {
	switch epoch := s.EpochOf(slot); {
	case data.Slot != slot:
		return fmt.Errorf("it is for slot %d", data.Slot)
	case data.Target.Epoch != epoch:
		return fmt.Errorf("its target is epoch %d, not %d", data.Target.Epoch, epoch)
	case data.Source.Epoch >= max(epoch, 1):
		return fmt.Errorf("its source, epoch %d, is not before its target", data.Source.Epoch)
	case data.Index > 1 || data.Index == 1 && !s.IsGloas(slot):
		return fmt.Errorf("its index is %d, which the fork does not allow", data.Index)
	}
	return nil
}

// SameVote reports whether a, which may be nil, equals b.
func SameVote(a, b *phase0.AttestationData) bool {
	return a != nil && a.Slot == b.Slot && a.Index == b.Index && a.BeaconBlockRoot == b.BeaconBlockRoot &&
		*a.Source == *b.Source && *a.Target == *b.Target
}

// Attestation wraps one validator's signed vote for publishing.
func (s *Spec) Attestation(data *phase0.AttestationData, index phase0.ValidatorIndex, committee phase0.CommitteeIndex,
	signature phase0.BLSSignature,
) *spec.VersionedAttestation {
	vote := &electra.Attestation{Data: data, Signature: signature, CommitteeBits: bitfield.NewBitvector64()}
	vote.CommitteeBits.SetBitAt(uint64(committee), true)
	return &spec.VersionedAttestation{
		Version: s.Version(data.Slot), ValidatorIndex: &index, Fulu: vote, Gloas: (*gloas.Attestation)(vote),
	}
}

// Aggregate is an attestation of many validators. Gloas encodes it as Fulu does, but hashes it differently.
type Aggregate = electra.Attestation

// Committees lists the committees that an aggregate covers. The library's own methods only
// work on the mainnet preset.
func Committees(aggregate *Aggregate) (committees []phase0.CommitteeIndex) {
	for i, b := range aggregate.CommitteeBits {
		for ; b != 0; b &= b - 1 {
			committees = append(committees, phase0.CommitteeIndex(8*i+bits.TrailingZeros8(b)))
		}
	}
	return committees
}

// AggregateMessage is what an aggregator signs.
func (s *Spec) AggregateMessage(a *electra.AggregateAndProof) (*signer.Message, error) {
	slot := a.Aggregate.Data.Slot
	if s.IsGloas(slot) {
		root, err := s.ssz.HashTreeRoot(gloasAggregate(a))
		message := s.message(domainAggregate, slot, root)
		message.Object = a
		return message, err
	}
	return s.objectMessage(domainAggregate, slot, a)
}

// SignedAggregate wraps an aggregator's signed message for publishing.
func (s *Spec) SignedAggregate(a *electra.AggregateAndProof, signature phase0.BLSSignature,
) *spec.VersionedSignedAggregateAndProof {
	return &spec.VersionedSignedAggregateAndProof{
		Version: s.Version(a.Aggregate.Data.Slot),
		Fulu:    &electra.SignedAggregateAndProof{Message: a, Signature: signature},
		Gloas:   &gloas.SignedAggregateAndProof{Message: gloasAggregate(a), Signature: signature},
	}
}

func gloasAggregate(a *electra.AggregateAndProof) *gloas.AggregateAndProof {
	return &gloas.AggregateAndProof{
		AggregatorIndex: a.AggregatorIndex, Aggregate: (*gloas.Attestation)(a.Aggregate),
		SelectionProof: a.SelectionProof,
	}
}

// IsAggregator reports whether the proof selects a member of a committee of this size.
func (s *Spec) IsAggregator(proof phase0.BLSSignature, committeeSize uint64) bool {
	return selects(proof, committeeSize/s.aggregators)
}

// IsSyncAggregator reports whether the proof selects a member of a sync subcommittee.
func (s *Spec) IsSyncAggregator(proof phase0.BLSSignature) bool {
	return selects(proof, s.syncSubcommitteeSize/s.syncAggregators)
}

// Subcommittee is the sync subcommittee that holds a seat.
func (s *Spec) Subcommittee(seat phase0.CommitteeIndex) uint64 {
	return uint64(seat) / s.syncSubcommitteeSize
}

func selects(proof phase0.BLSSignature, oneIn uint64) bool {
	hash := sha256.Sum256(proof[:])
	return binary.LittleEndian.Uint64(hash[:])%max(1, oneIn) == 0
}
