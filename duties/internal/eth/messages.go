package eth

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

// Domain types, as the little-endian numbers that their four bytes spell.
const (
	domainProposer      = 0x00
	domainAttester      = 0x01
	domainRandao        = 0x02
	domainExit          = 0x04
	domainSelection     = 0x05
	domainAggregate     = 0x06
	domainSyncMessage   = 0x07
	domainSyncSelection = 0x08
	domainContribution  = 0x09
	domainEnvelope      = 0x0b
	domainPayloadVote   = 0x0c
	domainPreferences   = 0x0d
	domainRegistration  = 0x01000000
	domainBuilderAuth   = 0x0100000b
)

// Container is any of the specification's SSZ types.
type Container interface{ SizeSSZ() int }

// Encode returns the container's SSZ form.
func (s *Spec) Encode(c Container) ([]byte, error) { return s.ssz.MarshalSSZ(c) }

// Decode fills the container from its SSZ form.
func (s *Spec) Decode(c Container, data []byte) error {
	if err := s.ssz.UnmarshalSSZ(c, data); err != nil {
		return fmt.Errorf("it is malformed: %w", err)
	}
	return nil
}

func domain(kind uint32, version phase0.Version, genesisRoot phase0.Root) (d phase0.Domain) {
	var forkData [64]byte
	copy(forkData[:], version[:])
	copy(forkData[32:], genesisRoot[:])
	root := sha256.Sum256(forkData[:])
	binary.LittleEndian.PutUint32(d[:], kind)
	copy(d[4:], root[:])
	return d
}

func numberRoot[N ~uint64](n N) (root phase0.Root) {
	binary.LittleEndian.PutUint64(root[:], uint64(n))
	return root
}

func (s *Spec) message(kind uint32, slot phase0.Slot, root phase0.Root) *signer.Message {
	epoch := s.EpochOf(slot)
	fork := s.forkAt(epoch)
	return &signer.Message{
		Domain:     domain(kind, fork.CurrentVersion, s.GenesisValidatorsRoot),
		ObjectRoot: root, Slot: slot, Epoch: epoch, Fork: fork, Version: s.Version(slot),
	}
}

type object interface {
	Container
	json.Marshaler
}

func (s *Spec) objectMessage(kind uint32, slot phase0.Slot, o object) (*signer.Message, error) {
	root, err := s.ssz.HashTreeRoot(o)
	if err != nil {
		return nil, fmt.Errorf("hashing the message: %w", err)
	}
	message := s.message(kind, slot, root)
	message.Object = o
	return message, nil
}

// RandaoMessage is signed to make the RANDAO reveal of the slot's block.
func (s *Spec) RandaoMessage(slot phase0.Slot) *signer.Message {
	return s.message(domainRandao, slot, numberRoot(s.EpochOf(slot)))
}

// SelectionMessage is signed to find out whether an attester aggregates.
func (s *Spec) SelectionMessage(slot phase0.Slot) *signer.Message {
	return s.message(domainSelection, slot, numberRoot(slot))
}

// SyncMessage is a sync committee member's vote for a block.
func (s *Spec) SyncMessage(slot phase0.Slot, block phase0.Root) *signer.Message {
	return s.message(domainSyncMessage, slot, block)
}

// SyncSelectionMessage is signed to find out whether a member aggregates its subcommittee.
func (s *Spec) SyncSelectionMessage(slot phase0.Slot, subcommittee uint64) (*signer.Message, error) {
	root, err := s.ssz.HashTreeRoot(&altair.SyncAggregatorSelectionData{Slot: slot, SubcommitteeIndex: subcommittee})
	message := s.message(domainSyncSelection, slot, root)
	message.Object = &signer.SyncSelection{Slot: slot, SubcommitteeIndex: subcommittee}
	return message, err
}

// AttestationMessage takes data that has passed CheckAttestationData.
func (s *Spec) AttestationMessage(data *phase0.AttestationData) (*signer.Message, error) {
	return s.objectMessage(domainAttester, data.Slot, data)
}

// ContributionMessage is what a sync committee's aggregator signs.
func (s *Spec) ContributionMessage(c *altair.ContributionAndProof) (*signer.Message, error) {
	return s.objectMessage(domainContribution, c.Contribution.Slot, c)
}

// PayloadAttestationMessage is what a member of the payload timeliness committee signs.
func (s *Spec) PayloadAttestationMessage(data *gloas.PayloadAttestationData) (*signer.Message, error) {
	return s.objectMessage(domainPayloadVote, data.Slot, data)
}

// PreferencesMessage is signed under the fork of the proposal, not that of the moment.
func (s *Spec) PreferencesMessage(p *gloas.ProposerPreferences) (*signer.Message, error) {
	return s.objectMessage(domainPreferences, p.ProposalSlot, p)
}

// BuilderAuthMessage proves to a builder that a request for a bid is the proposer's. No fork changes it.
func (s *Spec) BuilderAuthMessage(auth *gloas.BuilderRequestAuth) (*signer.Message, error) {
	message, err := s.objectMessage(domainBuilderAuth, auth.Slot, auth)
	if err == nil {
		message.Domain = domain(domainBuilderAuth, s.genesisVersion, phase0.Root{})
	}
	return message, err
}

// Registration returns a builder registration and its message, which no fork changes.
func (s *Spec) Registration(key phase0.BLSPubKey, payee bellatrix.ExecutionAddress, gasLimit uint64, since time.Time,
) (*apiv1.ValidatorRegistration, *signer.Message, error) {
	registration := &apiv1.ValidatorRegistration{
		FeeRecipient: payee, GasLimit: gasLimit, Pubkey: key,
		Timestamp: time.Unix(max(since.Unix(), s.Genesis.Unix()), 0),
	}
	message, err := s.objectMessage(domainRegistration, s.CurrentSlot(), registration)
	if err != nil {
		return nil, nil, err
	}
	message.Domain = domain(domainRegistration, s.genesisVersion, phase0.Root{})
	return registration, message, nil
}
