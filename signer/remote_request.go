package signer

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

var errInexpressible = errors.New("the remote signing API has no request for this kind of message")

// remoteRequest returns the body that asks a remote signer to sign m.
func (m *Message) remoteRequest(genesisValidatorsRoot phase0.Root) ([]byte, error) {
	kind, field, content := m.remoteForm()
	if kind == "" {
		return nil, errInexpressible
	}
	if content == nil {
		return nil, fmt.Errorf("a request of type %s needs the message itself", kind)
	}
	request := object{"type": text(kind), "signingRoot": text(m.SigningRoot().String()), field: content}
	// These three belong to no fork.
	if d := m.domainType(); d != domainRegistration && d != domainDeposit && d != domainBuilderAuth {
		request["fork_info"] = object{"fork": &m.Fork, "genesis_validators_root": text(genesisValidatorsRoot.String())}
	}
	return json.Marshal(request)
}

// remoteForm returns the request's type, and the name and content of the field that holds the message.
func (m *Message) remoteForm() (kind, field string, content json.Marshaler) {
	slot, version := text(fmt.Sprint(uint64(m.Slot))), text(strings.ToUpper(m.Version.String()))
	var versioned json.Marshaler
	if m.Object != nil {
		versioned = object{"version": version, "data": m.Object}
	}
	switch m.domainType() {
	case domainProposer:
		return "BLOCK_V2", "beacon_block", object{"version": version, "block_header": m.Object}
	case domainAttester:
		return "ATTESTATION", "attestation", m.Object
	case domainRANDAO:
		return "RANDAO_REVEAL", "randao_reveal", object{"epoch": text(fmt.Sprint(uint64(m.Epoch)))}
	case domainDeposit:
		return "DEPOSIT", "deposit", m.Object
	case domainExit:
		return "VOLUNTARY_EXIT", "voluntary_exit", m.Object
	case domainSelection:
		return "AGGREGATION_SLOT", "aggregation_slot", object{"slot": slot}
	case domainAggregate:
		if m.Object == nil || m.Version < spec.DataVersionElectra {
			return "AGGREGATE_AND_PROOF", "aggregate_and_proof", m.Object
		}
		return "AGGREGATE_AND_PROOF_V2", "aggregate_and_proof", versioned
	case domainSyncMessage:
		return "SYNC_COMMITTEE_MESSAGE", "sync_committee_message",
			object{"slot": slot, "beacon_block_root": text(m.ObjectRoot.String())}
	case domainSyncSelection:
		return "SYNC_COMMITTEE_SELECTION_PROOF", "sync_aggregator_selection_data", m.Object
	case domainSyncContribution:
		return "SYNC_COMMITTEE_CONTRIBUTION_AND_PROOF", "contribution_and_proof", m.Object
	case domainRegistration:
		return "VALIDATOR_REGISTRATION", "validator_registration", m.Object
	case domainEnvelope:
		return "EXECUTION_PAYLOAD_ENVELOPE", "execution_payload_envelope", versioned
	case domainPayloadVote:
		return "PAYLOAD_ATTESTATION_MESSAGE", "payload_attestation_message", versioned
	case domainPreferences:
		return "PROPOSER_PREFERENCES", "proposer_preferences", versioned
	case domainBuilderAuth:
		return "BUILDER_REQUEST_AUTH", "builder_request_auth", versioned
	}
	return "", "", nil
}

type (
	object map[string]json.Marshaler
	text   string
)

func (o object) MarshalJSON() ([]byte, error) { return json.Marshal(map[string]json.Marshaler(o)) }
func (t text) MarshalJSON() ([]byte, error)   { return json.Marshal(string(t)) }
