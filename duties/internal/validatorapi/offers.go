package validatorapi

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/signer"
)

// offerRoutes hand out what is to be signed. Each waits for the cluster's decision.
func (s *Server) offerRoutes() map[string]handler {
	return map[string]handler{
		"GET /eth/v1/validator/attestation_data":                          s.inSlot(attestation, attestationData),
		"GET /eth/v2/validator/aggregate_attestation":                     s.inSlot(aggregate, aggregateOf),
		"GET /eth/v1/validator/sync_committee_contribution":               s.inSlot(contribution, contributionOf),
		"GET /eth/v1/validator/execution_payload_envelopes/{slot}/{root}": s.inSlot(envelope, envelopeOf),
		"GET /eth/v1/beacon/blocks/head/root":                             s.headRoot,
		"GET /eth/v3/validator/blocks/{slot}":                             s.inSlot(block, s.produceBlock),
		// Clients follow different drafts of these two.
		"GET /eth/v4/validator/blocks/{slot}":                   s.inSlot(block, s.produceBlock),
		"POST /eth/v4/validator/blocks/{slot}":                  s.inSlot(block, s.produceBlock),
		"GET /eth/v1/validator/payload_attestation_data":        s.inSlot(payloadAttestation, payloadData),
		"GET /eth/v1/validator/payload_attestation_data/{slot}": s.inSlot(payloadAttestation, payloadData),
	}
}

// inSlot finds the duty of the slot that the request names.
func (s *Server) inSlot(kind Kind, h func(call, *Duty) (answer, error)) handler {
	return func(c call) (answer, error) {
		slot, err := c.number("slot")
		if err != nil {
			return answer{}, err
		}
		if !c.near(phase0.Slot(slot), 1) {
			return answer{}, refuse(http.StatusBadRequest, "it is slot %d, not %d", c.spec.CurrentSlot(), slot)
		}
		return h(c, s.Duty(phase0.Slot(slot), kind))
	}
}

func (d *Duty) notOffered(code int) error {
	return refuse(code, "the cluster has no such %s to sign in slot %d; dvnode's log has the cause if it should",
		d.kind, d.slot)
}

func attestationData(c call, d *Duty) (answer, error) {
	_, message := d.find(c.Context(), anyMessage)
	if message == nil {
		return answer{}, d.notOffered(http.StatusServiceUnavailable)
	}
	return data(message.Object)
}

func payloadData(c call, d *Duty) (answer, error) {
	_, message := d.find(c.Context(), anyMessage)
	if message == nil {
		return answer{status: http.StatusNoContent}, nil
	}
	return c.versioned(d.slot, message.Object, versionedBody{})
}

// headRoot is what the sync committee signs. Without a seat in it, that is the beacon node's head.
func (s *Server) headRoot(c call) (answer, error) {
	_, message := s.Duty(c.spec.CurrentSlot(), syncMessage).find(c.Context(), anyMessage)
	if message == nil {
		return s.relay(c)
	}
	return data(map[string]phase0.Root{"root": message.ObjectRoot})
}

func aggregateOf(c call, d *Duty) (answer, error) {
	committee, err := c.number("committee_index")
	if err != nil {
		return answer{}, err
	}
	var found *eth.Aggregate
	if _, message := d.find(c.Context(), func(m *signer.Message) bool {
		signed, ok := m.Object.(*electra.AggregateAndProof)
		if ok = ok && slices.Contains(eth.Committees(signed.Aggregate), phase0.CommitteeIndex(committee)); ok {
			found = signed.Aggregate
		}
		return ok
	}); message == nil {
		return answer{}, d.notOffered(http.StatusNotFound)
	}
	return c.versioned(d.slot, found, versionedBody{})
}

func contributionOf(c call, d *Duty) (answer, error) {
	subcommittee, err := c.number("subcommittee_index")
	if err != nil {
		return answer{}, err
	}
	var found *altair.SyncCommitteeContribution
	if _, message := d.find(c.Context(), func(m *signer.Message) bool {
		signed, ok := m.Object.(*altair.ContributionAndProof)
		if ok = ok && signed.Contribution.SubcommitteeIndex == subcommittee; ok {
			found = signed.Contribution
		}
		return ok
	}); message == nil {
		return answer{}, d.notOffered(http.StatusNotFound)
	}
	return data(found)
}

func envelopeOf(c call, d *Duty) (answer, error) {
	_, message := d.find(c.Context(), func(m *signer.Message) bool {
		e, ok := m.Object.(*gloas.ExecutionPayloadEnvelope)
		return ok && strings.EqualFold(e.BeaconBlockRoot.String(), c.parameter("root"))
	})
	if message == nil {
		return answer{}, d.notOffered(http.StatusNotFound)
	}
	return c.versioned(d.slot, message.Object, versionedBody{})
}

// produceBlock takes the RANDAO reveal as a partial signature, and answers with the cluster's block. That
// comes without its blobs, which no signature covers, and without its value, which only one operator knows.
func (s *Server) produceBlock(c call, d *Duty) (answer, error) {
	var reveal phase0.BLSSignature
	if reveal.UnmarshalJSON([]byte(strconv.Quote(c.parameter("randao_reveal")))) != nil {
		return answer{}, refuse(http.StatusBadRequest, "randao_reveal is not a signature")
	}
	proposer, ours := s.config.Schedule.Proposer(c.Context(), d.slot)
	if !ours {
		return answer{}, d.notOffered(http.StatusBadRequest)
	}
	err := s.take(c, randao, []submitted{
		{slot: d.slot, index: proposer.Index, signature: reveal, message: c.spec.RandaoMessage(d.slot)},
	})
	if err != nil {
		return answer{}, err
	}

	var decided *eth.Block
	if !d.await(c.Context(), func() bool { decided = d.block; return decided != nil && len(d.offered) > 0 }) {
		return answer{}, d.notOffered(http.StatusServiceUnavailable)
	}
	withPayload := decided.Envelope != nil && c.parameter("include_payload") != "false"
	unsigned, blinded := decided.Unsigned(withPayload)
	return c.versioned(d.slot, unsigned, versionedBody{
		Blinded: &blinded, Included: &withPayload, PayloadValue: "0", BlockValue: "0",
	})
}

// versionedBody is the answer of a route whose data differs between forks. Only blocks have the last four fields.
type versionedBody struct {
	Version      string         `json:"version"`
	Data         json.Marshaler `json:"data"`
	Blinded      *bool          `json:"execution_payload_blinded,omitempty"`
	Included     *bool          `json:"execution_payload_included,omitempty"`
	PayloadValue string         `json:"execution_payload_value,omitempty"`
	BlockValue   string         `json:"consensus_block_value,omitempty"`
}

// versioned answers in SSZ if the client takes that for a block or an envelope, and otherwise in JSON.
func (c call) versioned(slot phase0.Slot, value json.Marshaler, body versionedBody) (a answer, err error) {
	body.Version, body.Data = c.spec.ForkName(slot), value
	a.header = http.Header{"Eth-Consensus-Version": {body.Version}}
	_, isLarge := value.(*gloas.ExecutionPayloadEnvelope)
	if body.Blinded != nil {
		isLarge = true
		a.header.Set("Eth-Execution-Payload-Blinded", strconv.FormatBool(*body.Blinded))
		a.header.Set("Eth-Execution-Payload-Included", strconv.FormatBool(*body.Included))
		a.header.Set("Eth-Execution-Payload-Value", body.PayloadValue)
		a.header.Set("Eth-Consensus-Block-Value", body.BlockValue)
	}
	if container, ok := value.(eth.Container); ok && isLarge && strings.Contains(c.Header.Get("Accept"), sszType) {
		a.header.Set("Content-Type", sszType)
		a.body, err = c.spec.Encode(container)
	} else {
		a.body, err = json.Marshal(body)
	}
	return a, err
}
