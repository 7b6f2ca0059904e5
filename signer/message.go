package signer

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/slashing"
)

// Message is one thing to sign. Validators that sign the same thing should share the pointer.
type Message struct {
	Domain     phase0.Domain // its first four bytes say what kind of message this is
	ObjectRoot phase0.Root

	// Object is what ObjectRoot is the root of. Slashing protection needs a *phase0.AttestationData in the
	// attester's domain and a *phase0.BeaconBlockHeader in the proposer's. A remote signer also needs
	// aggregates, contributions, a [SyncSelection], registrations, exits and what Gloas adds. A deposit always
	// needs its *[Deposit]. Otherwise it is nil.
	Object json.Marshaler

	// The rest is for a remote signer, which works out the signing root by itself.
	Slot    phase0.Slot
	Epoch   phase0.Epoch
	Fork    phase0.Fork // the one that Domain is of: Capella for an exit
	Version spec.DataVersion
}

// SigningRoot returns what is signed.
func (m *Message) SigningRoot() phase0.Root {
	return sha256.Sum256(append(m.ObjectRoot[:], m.Domain[:]...))
}

// domainType is the first four bytes of a domain.
type domainType string

const (
	domainProposer         domainType = "\x00\x00\x00\x00"
	domainAttester         domainType = "\x01\x00\x00\x00"
	domainRANDAO           domainType = "\x02\x00\x00\x00"
	domainDeposit          domainType = "\x03\x00\x00\x00"
	domainExit             domainType = "\x04\x00\x00\x00"
	domainSelection        domainType = "\x05\x00\x00\x00"
	domainAggregate        domainType = "\x06\x00\x00\x00"
	domainSyncMessage      domainType = "\x07\x00\x00\x00"
	domainSyncSelection    domainType = "\x08\x00\x00\x00"
	domainSyncContribution domainType = "\x09\x00\x00\x00"
	domainEnvelope         domainType = "\x0b\x00\x00\x00"
	domainPayloadVote      domainType = "\x0c\x00\x00\x00"
	domainPreferences      domainType = "\x0d\x00\x00\x00"
	domainRegistration     domainType = "\x00\x00\x00\x01"
	domainBuilderAuth      domainType = "\x0b\x00\x00\x01"
)

func (m *Message) domainType() domainType { return domainType(m.Domain[:4]) }

// intent returns what slashing protection must approve, or nil if m cannot be slashed. The domain
// decides, and the object must be the one signed, so no caller can get round protection.
func (m *Message) intent() (*slashing.Intent, error) {
	intent := &slashing.Intent{SigningRoot: m.SigningRoot()}
	var hash func() ([32]byte, error) // neither type depends on the preset
	switch m.domainType() {
	case domainProposer:
		header, _ := m.Object.(*phase0.BeaconBlockHeader)
		if header == nil {
			return nil, errors.New("a block cannot be signed without its header")
		}
		intent.Block, intent.Slot, hash = true, header.Slot, header.HashTreeRoot
	case domainAttester:
		data, _ := m.Object.(*phase0.AttestationData)
		if data == nil || data.Source == nil || data.Target == nil {
			return nil, errors.New("an attestation cannot be signed without its data")
		}
		intent.Source, intent.Target, hash = data.Source.Epoch, data.Target.Epoch, data.HashTreeRoot
	case domainRANDAO, domainExit, domainSelection, domainAggregate, domainSyncMessage, domainSyncSelection,
		domainSyncContribution, domainEnvelope, domainPayloadVote, domainPreferences, domainRegistration,
		domainBuilderAuth:
		return nil, nil
	case domainDeposit: // It names a withdrawal address, so it is never signed as a bare root.
		deposit, _ := m.Object.(*Deposit)
		if deposit == nil {
			return nil, errors.New("a deposit cannot be signed without its terms")
		}
		intent, hash = nil, deposit.Message.HashTreeRoot
	default:
		return nil, fmt.Errorf("a running node signs nothing in the domain %#x", m.Domain[:4])
	}
	if root, err := hash(); err != nil || root != m.ObjectRoot {
		return nil, fmt.Errorf("the root %#x is not that of the message shown to slashing protection", m.ObjectRoot[:])
	}
	return intent, nil
}

// SyncSelection is the [Message.Object] of a sync committee selection proof.
type SyncSelection altair.SyncAggregatorSelectionData

// MarshalJSON implements [json.Marshaler].
func (s *SyncSelection) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"slot":"%d","subcommittee_index":"%d"}`, s.Slot, s.SubcommitteeIndex), nil
}

// Deposit is the [Message.Object] of a deposit.
type Deposit struct {
	Message            phase0.DepositMessage
	GenesisForkVersion phase0.Version
}

// MarshalJSON implements [json.Marshaler].
func (d *Deposit) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil,
		`{"pubkey":"%#x","withdrawal_credentials":"%#x","amount":"%d","genesis_fork_version":"%#x"}`,
		d.Message.PublicKey[:], d.Message.WithdrawalCredentials, d.Message.Amount, d.GenesisForkVersion[:]), nil
}
