package validatorapi

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// submitRoutes take the client's partial signatures.
func (s *Server) submitRoutes() map[string]handler {
	// dvnode tells the beacon nodes these things itself, from the cluster's settings.
	ignore := func(call) (answer, error) { return answer{}, nil }
	return map[string]handler{
		"POST /eth/v2/beacon/pool/attestations":              takeList[vote](s, attestation),
		"POST /eth/v1/beacon/pool/sync_committees":           takeList[vote](s, syncMessage),
		"POST /eth/v1/beacon/pool/payload_attestations":      takeList[vote](s, payloadAttestation),
		"POST /eth/v2/validator/aggregate_and_proofs":        takeList[aggregated](s, aggregate),
		"POST /eth/v1/validator/contribution_and_proofs":     takeList[aggregated](s, contribution),
		"POST /eth/v1/validator/proposer_preferences":        takeList[preferred](s, preferences),
		"POST /eth/v2/beacon/blocks":                         s.takeProposed(block),
		"POST /eth/v2/beacon/blinded_blocks":                 s.takeProposed(block),
		"POST /eth/v1/beacon/execution_payload_envelopes":    s.takeProposed(envelope),
		"POST /eth/v1/validator/beacon_committee_selections": s.exchangeSelections(selection),
		"POST /eth/v1/validator/sync_committee_selections":   s.exchangeSelections(syncSelection),

		"POST /eth/v1/validator/prepare_beacon_proposer":        ignore,
		"POST /eth/v1/validator/register_validator":             ignore,
		"POST /eth/v1/validator/beacon_committee_subscriptions": ignore,
		"POST /eth/v1/validator/sync_committee_subscriptions":   ignore,
		"POST /eth/v1/beacon/pool/voluntary_exits": func(call) (answer, error) {
			return answer{}, refuse(http.StatusBadRequest, "a cluster's validator exits by 'dvnode exit'")
		},
	}
}

// submitted is a signature, and what the client says that it is for.
type submitted struct {
	slot         phase0.Slot
	index        phase0.ValidatorIndex
	subcommittee uint64
	signature    phase0.BLSSignature
	// message is set for duties without consensus, which the client may sign before the engine asks.
	message *signer.Message
}

// vote has the fields that matter of an attestation, a sync message and a payload attestation.
type vote struct {
	Attester  phase0.ValidatorIndex `json:"attester_index"`
	Validator phase0.ValidatorIndex `json:"validator_index"`
	Slot      phase0.Slot
	Data      struct{ Slot phase0.Slot }
	Signature phase0.BLSSignature
}

func (v vote) read(call) (submitted, error) {
	return submitted{slot: max(v.Slot, v.Data.Slot), index: max(v.Attester, v.Validator), signature: v.Signature}, nil
}

// aggregated is the same for an aggregate and a contribution.
type aggregated struct {
	Message struct {
		Aggregator   phase0.ValidatorIndex `json:"aggregator_index"`
		Aggregate    struct{ Data struct{ Slot phase0.Slot } }
		Contribution struct {
			Slot         phase0.Slot
			Subcommittee uint64 `json:"subcommittee_index,string"`
		}
	}
	Signature phase0.BLSSignature
}

func (a aggregated) read(call) (submitted, error) {
	m := a.Message
	return submitted{
		slot: max(m.Aggregate.Data.Slot, m.Contribution.Slot), index: m.Aggregator,
		subcommittee: m.Contribution.Subcommittee, signature: a.Signature,
	}, nil
}

// preferred is a proposer's preferences. They count only if they are what the cluster's settings make.
type preferred struct {
	Message   gloas.ProposerPreferences
	Signature phase0.BLSSignature
}

func (p preferred) read(c call) (submitted, error) {
	message, err := c.spec.PreferencesMessage(&p.Message)
	return submitted{
		slot: p.Message.ProposalSlot, index: p.Message.ValidatorIndex, signature: p.Signature, message: message,
	}, err
}

func takeList[T interface{ read(call) (submitted, error) }](s *Server, kind Kind) handler {
	return func(c call) (answer, error) {
		list, err := decodeList[T](c, s.longestList(c))
		if err != nil {
			return answer{}, err
		}
		all := make([]submitted, len(list))
		for i, entry := range list {
			if all[i], err = entry.read(c); err != nil {
				return answer{}, err
			}
		}
		return answer{}, s.take(c, kind, all)
	}
}

// take keeps the signatures that are right, and names those that are not.
func (s *Server) take(c call, kind Kind, all []submitted) error {
	var failures []failure
	fail := func(i int, reason string) {
		text := fmt.Sprintf("the %s of validator %d in slot %d %s", kind, all[i].index, all[i].slot, reason)
		failures = append(failures, failure{i, text})
	}
	type candidate struct {
		verified
		position int
		duty     *Duty
	}
	var candidates []candidate
	var claims []tbls.Signed
	for i, one := range all {
		member, ours := s.config.Schedule.Member(one.index)
		if !ours || !c.near(one.slot, 1) && (one.message == nil || !c.near(one.slot, 2*c.spec.SlotsPerEpoch)) {
			fail(i, "is no duty of this cluster at present")
			continue
		}
		d, where := s.Duty(one.slot, kind), seat{member.Validator, one.subcommittee}
		if one.message == nil {
			if one.message = d.messageFor(c.Context(), where); one.message == nil {
				fail(i, "was not decided by the cluster, or dvnode's slashing protection refuses it")
				continue
			}
		}
		partial, _ := tbls.Signature(one.signature).Share() // One that is no point stays zero, and fails.
		root, key := one.message.SigningRoot(), s.config.Validators[member.Validator].Shares[s.config.Self]
		candidates = append(candidates, candidate{verified{where, root, &partial}, i, d})
		claims = append(claims, tbls.Signed{Key: key, Digest: d.digest(root), Share: &partial})
	}
	for k, valid := range s.verifier.verify(claims) {
		if valid {
			candidates[k].duty.receive(candidates[k].verified)
			continue
		}
		fail(candidates[k].position,
			"is not the one that the cluster decided, or not signed by this operator's key share")
		s.health.refused(kind, failures[len(failures)-1].Message)
	}
	if len(failures) > 0 {
		slices.SortFunc(failures, func(a, b failure) int { return cmp.Compare(a.Index, b.Index) })
		return &refusal{http.StatusBadRequest, failures[0].Message, failures}
	}
	return nil
}

// takeProposed takes the signature on the present slot's block or envelope.
func (s *Server) takeProposed(kind Kind) handler {
	return func(c call) (answer, error) {
		signature, err := proposerSignature(c)
		if err != nil {
			return answer{}, err
		}
		slot := c.spec.CurrentSlot()
		proposer, ours := s.config.Schedule.Proposer(c.Context(), slot)
		if !ours {
			return answer{}, refuse(http.StatusBadRequest, "the cluster does not propose in slot %d", slot)
		}
		return answer{}, s.take(c, kind, []submitted{{slot: slot, index: proposer.Index, signature: signature}})
	}
}

// proposerSignature finds the signature of a block or an envelope, which may be wrapped with its blobs.
func proposerSignature(c call) (phase0.BLSSignature, error) {
	if c.sendsSSZ() {
		// A signed container starts with its message's offset and the signature. A wrapper starts with
		// three offsets, of which the first leads to the signed container.
		const offset, wrapper, signed = 4, 3 * 4, 4 + len(phase0.BLSSignature{})
		body := c.body
		if len(body) >= wrapper && binary.LittleEndian.Uint32(body) == wrapper {
			body = body[wrapper:]
		}
		if len(body) < signed || binary.LittleEndian.Uint32(body) != uint32(signed) {
			return phase0.BLSSignature{}, refuse(http.StatusBadRequest, "the request is not a signed container")
		}
		return phase0.BLSSignature(body[offset:signed]), nil
	}
	type signed struct{ Signature phase0.BLSSignature }
	forms, err := decode[struct {
		signed
		Block    signed `json:"signed_block"`
		Envelope signed `json:"signed_execution_payload_envelope"`
	}](c)
	return cmp.Or(forms.Signature, forms.Block.Signature, forms.Envelope.Signature), err
}

// selectionProof is a partial signature on its way in, and the cluster's signature on its way out.
type selectionProof struct {
	Validator    phase0.ValidatorIndex `json:"validator_index"`
	Slot         phase0.Slot           `json:"slot"`
	Subcommittee *uint64               `json:"subcommittee_index,omitempty,string"`
	Proof        phase0.BLSSignature   `json:"selection_proof"`
}

func (s *Server) exchangeSelections(kind Kind) handler {
	return func(c call) (answer, error) {
		list, err := decodeList[selectionProof](c, s.longestList(c))
		if err != nil {
			return answer{}, err
		}
		// A client that starts within an epoch asks for all of it.
		list = slices.DeleteFunc(list, func(p selectionProof) bool { return p.Slot < c.spec.CurrentSlot() })
		all := make([]submitted, len(list))
		subcommittees := c.spec.Subcommittee(phase0.CommitteeIndex(c.spec.SyncCommitteeSize))
		for i, p := range list {
			all[i] = submitted{slot: p.Slot, index: p.Validator, signature: p.Proof}
			if kind == selection {
				all[i].message = c.spec.SelectionMessage(p.Slot)
				continue
			}
			if p.Subcommittee == nil || *p.Subcommittee >= subcommittees {
				return answer{}, refuse(http.StatusBadRequest, "entry %d names no subcommittee", i)
			}
			all[i].subcommittee = *p.Subcommittee
			if all[i].message, err = c.spec.SyncSelectionMessage(p.Slot, *p.Subcommittee); err != nil {
				return answer{}, err
			}
		}
		if err := s.take(c, kind, all); err != nil {
			return answer{}, err
		}
		s.health.selected()

		combined := []selectionProof{}
		for i, proof := range s.awaitProofs(c, kind, all) {
			if list[i].Proof = proof; !proof.IsZero() {
				combined = append(combined, list[i])
			}
		}
		return data(combined)
	}
}

// awaitProofs returns the cluster's proofs, and zero for those that have not come. A client asks only once, but
// may not attest until it has the answer. So this waits until the first slot in question, and then for as
// long as proofs keep coming.
func (s *Server) awaitProofs(c call, kind Kind, all []submitted) []phase0.BLSSignature {
	if len(all) == 0 {
		return nil
	}
	proofs, order := make([]phase0.BLSSignature, len(all)), make([]int, len(all))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(all[a].slot, all[b].slot) })
	first, more := all[order[0]].slot, c.spec.Scale(timing.Selections)
	if kind == syncSelection { // These hold up nothing else.
		more = c.spec.Due(first).Contribution
	}
	left := func() time.Duration { return max(0, time.Until(c.spec.Start(first))) + more }
	ctx, cancel := context.WithTimeout(c.Context(), longestWait)
	defer cancel()
	idle := time.AfterFunc(left(), cancel)
	defer idle.Stop()
	for _, i := range order {
		member, _ := s.config.Schedule.Member(all[i].index) // take has found it
		d, where := s.Duty(all[i].slot, kind), seat{member.Validator, all[i].subcommittee}
		if d.await(ctx, func() bool { proofs[i] = d.proofs[where]; return !proofs[i].IsZero() }) {
			idle.Reset(left())
		}
	}
	return proofs
}
