package signingserver

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// request has the fields of all types of request.
type request struct {
	Type        string       `json:"type"`
	SigningRoot *phase0.Root `json:"signingRoot"`
	ForkInfo    *struct {
		Fork *phase0.Fork `json:"fork"`
		Root *phase0.Root `json:"genesis_validators_root"`
	} `json:"fork_info"`

	Attestation *phase0.AttestationData `json:"attestation"`
	Block       *struct {
		Version string                    `json:"version"`
		Header  *phase0.BeaconBlockHeader `json:"block_header"`
	} `json:"beacon_block"`
	RANDAO *struct {
		Epoch uint64 `json:"epoch,string"`
	} `json:"randao_reveal"`
	AggregationSlot *struct {
		Slot uint64 `json:"slot,string"`
	} `json:"aggregation_slot"`
	Aggregate *struct {
		Version string          `json:"version"`
		Data    json.RawMessage `json:"data"`
	} `json:"aggregate_and_proof"`
	SyncMessage *struct {
		Slot uint64      `json:"slot,string"`
		Root phase0.Root `json:"beacon_block_root"`
	} `json:"sync_committee_message"`
	SyncSelection *struct {
		Slot         uint64 `json:"slot,string"`
		Subcommittee uint64 `json:"subcommittee_index,string"`
	} `json:"sync_aggregator_selection_data"`
	Contribution *altair.ContributionAndProof `json:"contribution_and_proof"`
	Exit         *phase0.VoluntaryExit        `json:"voluntary_exit"`
	Registration *apiv1.ValidatorRegistration `json:"validator_registration"`

	Envelope    *sinceGloas[gloas.ExecutionPayloadEnvelope] `json:"execution_payload_envelope"`
	PayloadVote *sinceGloas[gloas.PayloadAttestationData]   `json:"payload_attestation_message"`
	Preferences *sinceGloas[gloas.ProposerPreferences]      `json:"proposer_preferences"`
	BuilderAuth *sinceGloas[gloas.BuilderRequestAuth]       `json:"builder_request_auth"`
	Deposit     *struct {
		PublicKey   phase0.BLSPubKey `json:"pubkey"`
		Credentials phase0.Root      `json:"withdrawal_credentials"`
		Amount      phase0.Gwei      `json:"amount"`
		ForkVersion userfile.Hex     `json:"genesis_fork_version"`
	} `json:"deposit"`
}

type sinceGloas[T any] struct {
	Version string `json:"version"`
	Data    *T     `json:"data"`
}

func (m *sinceGloas[T]) given() bool { return m != nil && m.Version == "GLOAS" && m.Data != nil }

// subject is what a request asks to have signed.
type subject struct {
	domain phase0.DomainType
	epoch  phase0.Epoch
	root   phase0.Root
}

func (s *Server) signingRoot(q *request) (phase0.Root, error) {
	what, err := s.subjectOf(q)
	if err != nil {
		return phase0.Root{}, err
	}
	fork := phase0.ForkData{CurrentVersion: s.config.GenesisForkVersion}
	if q.Type == "DEPOSIT" {
		copy(fork.CurrentVersion[:], q.Deposit.ForkVersion)
	} else if q.Type != "VALIDATOR_REGISTRATION" && q.Type != "BUILDER_REQUEST_AUTH" {
		if q.ForkInfo == nil || q.ForkInfo.Fork == nil || q.ForkInfo.Root == nil {
			return phase0.Root{}, errors.New("fork_info is missing")
		}
		fork = phase0.ForkData{CurrentVersion: q.ForkInfo.Fork.CurrentVersion, GenesisValidatorsRoot: *q.ForkInfo.Root}
		if what.epoch < q.ForkInfo.Fork.Epoch {
			fork.CurrentVersion = q.ForkInfo.Fork.PreviousVersion
		}
	}
	forkRoot, forkErr := fork.HashTreeRoot()
	root, err := (&phase0.SigningData{ObjectRoot: what.root,
		Domain: phase0.Domain(append(what.domain[:], forkRoot[:28]...))}).HashTreeRoot()
	if q.SigningRoot != nil && *q.SigningRoot != root {
		return root, fmt.Errorf("the signing root is %#x, not %s", root, q.SigningRoot)
	}
	return root, errors.Join(forkErr, err)
}

func (s *Server) subjectOf(q *request) (subject, error) {
	switch {
	case q.Type == "BLOCK_V2" && q.Block != nil && q.Block.Header != nil &&
		slices.Contains([]string{"BELLATRIX", "CAPELLA", "DENEB", "ELECTRA", "FULU", "GLOAS"}, q.Block.Version):
		return hashed(s, phase0.DomainType{0}, s.epochOf(q.Block.Header.Slot), q.Block.Header)
	case q.Type == "ATTESTATION" && q.Attestation != nil:
		return hashed(s, phase0.DomainType{1}, q.Attestation.Target.Epoch, q.Attestation)
	case q.Type == "RANDAO_REVEAL" && q.RANDAO != nil:
		return subject{phase0.DomainType{2}, phase0.Epoch(q.RANDAO.Epoch), numberRoot(q.RANDAO.Epoch)}, nil
	case q.Type == "DEPOSIT" && q.Deposit != nil:
		return hashed(s, phase0.DomainType{3}, 0, &phase0.DepositMessage{
			PublicKey: q.Deposit.PublicKey, WithdrawalCredentials: q.Deposit.Credentials[:], Amount: q.Deposit.Amount,
		})
	case q.Type == "VOLUNTARY_EXIT" && q.Exit != nil:
		return hashed(s, phase0.DomainType{4}, q.Exit.Epoch, q.Exit)
	case q.Type == "AGGREGATION_SLOT" && q.AggregationSlot != nil:
		return subject{phase0.DomainType{5}, s.epochOf(phase0.Slot(q.AggregationSlot.Slot)),
			numberRoot(q.AggregationSlot.Slot)}, nil
	case q.Type == "AGGREGATE_AND_PROOF_V2" && q.Aggregate != nil:
		return s.aggregate(q.Aggregate.Version, q.Aggregate.Data)
	case q.Type == "SYNC_COMMITTEE_MESSAGE" && q.SyncMessage != nil:
		return subject{phase0.DomainType{7}, s.epochOf(phase0.Slot(q.SyncMessage.Slot)), q.SyncMessage.Root}, nil
	case q.Type == "SYNC_COMMITTEE_SELECTION_PROOF" && q.SyncSelection != nil:
		data := altair.SyncAggregatorSelectionData{
			Slot: phase0.Slot(q.SyncSelection.Slot), SubcommitteeIndex: q.SyncSelection.Subcommittee,
		}
		return hashed(s, phase0.DomainType{8}, s.epochOf(data.Slot), &data)
	case q.Type == "SYNC_COMMITTEE_CONTRIBUTION_AND_PROOF" && q.Contribution != nil:
		return hashed(s, phase0.DomainType{9}, s.epochOf(q.Contribution.Contribution.Slot), q.Contribution)
	case q.Type == "EXECUTION_PAYLOAD_ENVELOPE" && q.Envelope.given():
		return hashed(s, phase0.DomainType{11}, s.epochOf(phase0.Slot(q.Envelope.Data.Payload.SlotNumber)),
			q.Envelope.Data)
	case q.Type == "PAYLOAD_ATTESTATION_MESSAGE" && q.PayloadVote.given():
		return hashed(s, phase0.DomainType{12}, s.epochOf(q.PayloadVote.Data.Slot), q.PayloadVote.Data)
	case q.Type == "PROPOSER_PREFERENCES" && q.Preferences.given():
		return hashed(s, phase0.DomainType{13}, s.epochOf(q.Preferences.Data.ProposalSlot), q.Preferences.Data)
	case q.Type == "BUILDER_REQUEST_AUTH" && q.BuilderAuth.given():
		return hashed(s, phase0.DomainType{11, 0, 0, 1}, 0, q.BuilderAuth.Data)
	case q.Type == "VALIDATOR_REGISTRATION" && q.Registration != nil:
		root, err := q.Registration.HashTreeRoot()
		return subject{phase0.DomainType{3: 1}, 0, root}, err
	}
	return subject{}, errors.New("the type is unknown, or its field is missing")
}

func (s *Server) aggregate(version string, data []byte) (subject, error) {
	var a electra.AggregateAndProof
	if err := a.UnmarshalJSON(data); err != nil {
		return subject{}, err
	}
	domain, epoch := phase0.DomainType{6}, s.epochOf(a.Aggregate.Data.Slot)
	switch version {
	case "ELECTRA", "FULU":
		return hashed(s, domain, epoch, &a)
	case "GLOAS": // the same fields have another root
		var g gloas.AggregateAndProof
		if err := g.UnmarshalJSON(data); err != nil {
			return subject{}, err
		}
		return hashed(s, domain, epoch, &g)
	}
	return subject{}, fmt.Errorf("version %q is unknown", version)
}

func hashed[T any](s *Server, domain phase0.DomainType, epoch phase0.Epoch, object *T) (subject, error) {
	root, err := s.ssz.HashTreeRoot(object)
	return subject{domain, epoch, root}, err
}

func numberRoot(n uint64) (root phase0.Root) {
	binary.LittleEndian.PutUint64(root[:], n)
	return root
}

func (s *Server) epochOf(slot phase0.Slot) phase0.Epoch {
	if s.config.Minimal {
		return phase0.Epoch(slot / 8)
	}
	return phase0.Epoch(slot / 32)
}
