package validatorclient

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	apielectra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// The first byte of each domain type.
const (
	proposerDomain, attesterDomain, randaoDomain                     = 0, 1, 2
	selectionDomain, aggregateDomain                                 = 5, 6
	syncDomain, syncSelectionDomain, contributionDomain              = 7, 8, 9
	envelopeDomain, payloadAttesterDomain, proposerPreferencesDomain = 11, 12, 13
)

type selection struct {
	Validator    phase0.ValidatorIndex `json:"validator_index"`
	Slot         phase0.Slot           `json:"slot"`
	Subcommittee uint64                `json:"subcommittee_index,string"`
	Proof        phase0.BLSSignature   `json:"selection_proof"`
}

// validate asks for the duties anew in each slot, and for the selections once an epoch.
func (c *Client) validate() {
	var selections func() []selection
	first := phase0.Slot(max(0, time.Since(c.genesis.GenesisTime))/c.slotTime() + 1)
	for slot := first; c.sleep(c.until(slot, 0)); slot++ {
		indices, epoch := slices.Collect(maps.Keys(c.keys)), c.epochOf(slot)
		attesters, err := post[[]*apiv1.AttesterDuty](c, fmt.Sprint("/eth/v1/validator/duties/attester/", epoch),
			indices)
		if c.do(func() error { return err }); slot == first || epoch != c.epochOf(slot-1) {
			selections = c.selectAttesters(attesters)
			c.do(func() error { return c.announcePreferences(slot, epoch) })
			c.do(func() error { return c.announcePreferences(slot, epoch+1) })
		}
		for _, duty := range attesters {
			if proofs := selections; duty.Slot == slot {
				c.do(func() error { return c.attest(duty, proofs()) })
			}
		}
		c.do(func() error { return c.propose(slot) })
		c.do(func() error {
			path := fmt.Sprint("/eth/v1/validator/duties/sync/", c.epochOf(slot+1))
			members, err := post[[]*apiv1.SyncCommitteeDuty](c, path, indices)
			for _, member := range members {
				c.do(func() error { return c.signSyncMessage(slot, member.ValidatorIndex) })
				c.do(func() error { return c.contribute(slot, member) })
			}
			return err
		})
		c.do(func() error { return c.attestToPayload(slot, indices) })
	}
}

// combine trades partial selection proofs for the cluster's.
func (c *Client) combine(route string, partial []selection) ([]selection, error) {
	if c.config.NoSelections {
		return partial, nil
	}
	return post[[]selection](c, "/eth/v1/validator/"+route, partial)
}

// selectAttesters returns a function that waits for the proofs.
func (c *Client) selectAttesters(attesters []*apiv1.AttesterDuty) func() []selection {
	var proofs []selection
	done := make(chan struct{})
	c.do(func() (err error) {
		defer close(done)
		for _, a := range attesters {
			if tbls.PublicKey(a.PubKey) != c.keys[a.ValidatorIndex].PublicKey() {
				return fmt.Errorf("the duty of validator %d names another key", a.ValidatorIndex)
			}
			proof := c.signRoot(a.ValidatorIndex, selectionDomain, a.Slot, numberRoot(a.Slot))
			proofs = append(proofs, selection{Validator: a.ValidatorIndex, Slot: a.Slot, Proof: proof})
		}
		proofs, err = c.combine("beacon_committee_selections", proofs)
		return err
	})
	return func() []selection { <-done; return proofs }
}

func selects(proof phase0.BLSSignature, members uint64) bool {
	const aggregators = 16
	hash := sha256.Sum256(proof[:])
	return binary.LittleEndian.Uint64(hash[:])%max(1, members/aggregators) == 0
}

func (c *Client) awaitHead(slot phase0.Slot) {
	select {
	case <-c.head(slot):
	case <-time.After(c.until(slot, 0.25)):
	case <-c.ctx.Done():
	}
}

func (c *Client) attest(duty *apiv1.AttesterDuty, proofs []selection) error {
	slot, v := duty.Slot, duty.ValidatorIndex
	c.awaitHead(slot)
	data, err := get[*phase0.AttestationData](c, "/eth/v1/validator/attestation_data?slot=%d&committee_index=0", slot)
	if err != nil {
		return err
	}
	if c.sleep(c.config.Delay); c.config.Tamper {
		data.BeaconBlockRoot[0]++
	}
	err = submit(c, "/eth/v2/beacon/pool/attestations", &electra.SingleAttestation{
		CommitteeIndex: duty.CommitteeIndex, AttesterIndex: v, Data: data,
		Signature: c.sign(v, attesterDomain, slot, data),
	})
	i := slices.IndexFunc(proofs, func(s selection) bool { return s.Validator == v })
	if err != nil || i < 0 || !selects(proofs[i].Proof, duty.CommitteeLength) {
		return err
	}

	c.sleep(c.until(slot, 0.5))
	root, _ := data.HashTreeRoot() // It has a fixed size.
	aggregate, err := get[*electra.Attestation](c,
		"/eth/v2/validator/aggregate_attestation?slot=%d&attestation_data_root=%#x&committee_index=%d",
		slot, root, duty.CommitteeIndex)
	if err != nil {
		return err
	}
	message := &electra.AggregateAndProof{AggregatorIndex: v, Aggregate: aggregate, SelectionProof: proofs[i].Proof}
	var hashed container = message
	if c.isGloas(slot) {
		hashed = &gloas.AggregateAndProof{
			AggregatorIndex: v, Aggregate: (*gloas.Attestation)(aggregate), SelectionProof: proofs[i].Proof,
		}
	}
	return submit(c, "/eth/v2/validator/aggregate_and_proofs",
		&electra.SignedAggregateAndProof{Message: message, Signature: c.sign(v, aggregateDomain, slot, hashed)})
}

func (c *Client) signSyncMessage(slot phase0.Slot, v phase0.ValidatorIndex) error {
	c.awaitHead(slot)
	head, err := get[struct{ Root phase0.Root }](c, "/eth/v1/beacon/blocks/head/root")
	if err != nil {
		return err
	} else if c.config.Tamper {
		head.Root[0]++
	}
	return submit(c, "/eth/v1/beacon/pool/sync_committees", &altair.SyncCommitteeMessage{
		Slot: slot, BeaconBlockRoot: head.Root, ValidatorIndex: v,
		Signature: c.signRoot(v, syncDomain, slot, head.Root),
	})
}

func (c *Client) contribute(slot phase0.Slot, member *apiv1.SyncCommitteeDuty) error {
	v, size := member.ValidatorIndex, c.numbers["SYNC_COMMITTEE_SIZE"]/4
	var partial []selection
	for _, seat := range member.ValidatorSyncCommitteeIndices {
		data := &altair.SyncAggregatorSelectionData{Slot: slot, SubcommitteeIndex: uint64(seat) / size}
		partial = append(partial,
			selection{v, slot, data.SubcommitteeIndex, c.sign(v, syncSelectionDomain, slot, data)})
	}
	proofs, err := c.combine("sync_committee_selections", slices.Compact(partial))
	c.sleep(c.until(slot, 0.5))
	for _, s := range proofs {
		if !selects(s.Proof, size) {
			continue
		}
		contribution, failure := get[*altair.SyncCommitteeContribution](c,
			"/eth/v1/validator/sync_committee_contribution?slot=%d&subcommittee_index=%d", slot, s.Subcommittee)
		if failure != nil {
			return failure
		}
		message := &altair.ContributionAndProof{AggregatorIndex: v, Contribution: contribution, SelectionProof: s.Proof}
		err = errors.Join(err, submit(c, "/eth/v1/validator/contribution_and_proofs",
			&altair.SignedContributionAndProof{
				Message: message, Signature: c.sign(v, contributionDomain, slot, message),
			}))
	}
	return err
}

func (c *Client) attestToPayload(slot phase0.Slot, indices []phase0.ValidatorIndex) error {
	if !c.isGloas(slot) || !c.sleep(c.until(slot, 0.25)) {
		return nil
	}
	duties, err := post[[]*apiv1.PTCDuty](c, fmt.Sprint("/eth/v1/validator/duties/ptc/", c.epochOf(slot)), indices)
	for _, duty := range duties {
		if v := duty.ValidatorIndex; duty.Slot == slot {
			data, failure := get[*gloas.PayloadAttestationData](c, "/eth/v1/validator/payload_attestation_data?slot=%d",
				slot)
			if data == nil {
				return failure
			}
			err = errors.Join(err,
				submit(c, "/eth/v1/beacon/pool/payload_attestations", &gloas.PayloadAttestationMessage{
					ValidatorIndex: v, Data: data, Signature: c.sign(v, payloadAttesterDomain, slot, data),
				}))
		}
	}
	return err
}

// proposals returns the client's own, and the root that they depend on.
func (c *Client) proposals(epoch phase0.Epoch) ([]*apiv1.ProposerDuty, phase0.Root, error) {
	var list struct {
		Data      []*apiv1.ProposerDuty
		Dependent phase0.Root `json:"dependent_root"`
	}
	answer, _, err := c.call(fmt.Sprint("/eth/v2/validator/duties/proposer/", epoch), nil, http.Header{})
	if err == nil {
		err = json.Unmarshal(answer, &list)
	}
	return slices.DeleteFunc(list.Data, func(d *apiv1.ProposerDuty) bool {
		key, held := c.keys[d.ValidatorIndex]
		return !held || key.PublicKey() != tbls.PublicKey(d.PubKey)
	}), list.Dependent, err
}

func (c *Client) announcePreferences(now phase0.Slot, epoch phase0.Epoch) error {
	duties, dependent, err := c.proposals(epoch)
	for _, d := range duties {
		if d.Slot > now && c.isGloas(d.Slot) {
			message := &gloas.ProposerPreferences{
				DependentRoot: dependent, ProposalSlot: d.Slot, ValidatorIndex: d.ValidatorIndex,
				FeeRecipient: c.config.FeeRecipient, TargetGasLimit: c.config.GasLimit,
			}
			err = errors.Join(err, submit(c, "/eth/v1/validator/proposer_preferences", &gloas.SignedProposerPreferences{
				Message: message, Signature: c.sign(d.ValidatorIndex, proposerPreferencesDomain, d.Slot, message),
			}))
		}
	}
	return err
}

func (c *Client) propose(slot phase0.Slot) error {
	duties, _, err := c.proposals(c.epochOf(slot))
	i := slices.IndexFunc(duties, func(d *apiv1.ProposerDuty) bool { return d.Slot == slot })
	if i < 0 {
		return err
	}
	v := duties[i].ValidatorIndex
	reveal := c.signRoot(v, randaoDomain, slot, numberRoot(c.epochOf(slot)))
	if c.isGloas(slot) {
		return c.proposeGloas(slot, v, fmt.Sprintf("/eth/v4/validator/blocks/%d?randao_reveal=%s", slot, reveal))
	}
	answer, header, err := c.download(fmt.Sprintf("/eth/v3/validator/blocks/%d?randao_reveal=%s", slot, reveal))
	if header.Get("Eth-Execution-Payload-Blinded") == "true" {
		block, err := decode[apielectra.BlindedBeaconBlock](c, answer, err)
		if err != nil {
			return err
		}
		return c.upload("/eth/v2/beacon/blinded_blocks",
			&apielectra.SignedBlindedBeaconBlock{Message: block, Signature: c.sign(v, proposerDomain, slot, block)})
	}
	contents, err := decode[apifulu.BlockContents](c, answer, err)
	if err != nil {
		return err
	} else if c.config.Tamper {
		contents.Block.Body.ExecutionPayload.FeeRecipient[0]++
	}
	signature := c.sign(v, proposerDomain, slot, contents.Block)
	return c.upload("/eth/v2/beacon/blocks", &apifulu.SignedBlockContents{
		SignedBlock: &electra.SignedBeaconBlock{Message: contents.Block, Signature: signature},
		KZGProofs:   contents.KZGProofs, Blobs: contents.Blobs,
	})
}

func (c *Client) proposeGloas(slot phase0.Slot, v phase0.ValidatorIndex, path string) error {
	answer, header, err := c.download(fmt.Sprintf("%s&include_payload=%t", path, c.config.SSZ))
	contents := new(apigloas.BlockContents)
	if header.Get("Eth-Execution-Payload-Included") == "true" {
		contents, err = decode[apigloas.BlockContents](c, answer, err)
	} else {
		contents.Block, err = decode[gloas.BeaconBlock](c, answer, err)
	}
	if err != nil {
		return err
	}
	block, envelope := contents.Block, contents.ExecutionPayloadEnvelope
	signed := &gloas.SignedBeaconBlock{Message: block, Signature: c.sign(v, proposerDomain, slot, block)}
	err = c.upload("/eth/v2/beacon/blocks", signed)
	if err != nil || block.Body.SignedExecutionPayloadBid.Message.BuilderIndex != 1<<64-1 {
		return err
	}
	const route = "/eth/v1/beacon/execution_payload_envelopes"
	if envelope != nil {
		return c.upload(route, &apigloas.SignedExecutionPayloadEnvelopeContents{
			SignedExecutionPayloadEnvelope: &gloas.SignedExecutionPayloadEnvelope{
				Message: envelope, Signature: c.sign(v, envelopeDomain, slot, envelope),
			},
		})
	}
	root, _ := c.ssz.HashTreeRoot(block) // A wrong root has the request refused.
	answer, _, err = c.download(fmt.Sprintf("/eth/v1/validator/execution_payload_envelopes/%d/%#x", slot, root))
	if envelope, err = decode[gloas.ExecutionPayloadEnvelope](c, answer, err); err != nil {
		return err
	}
	return c.upload(route,
		&gloas.SignedExecutionPayloadEnvelope{Message: envelope, Signature: c.sign(v, envelopeDomain, slot, envelope)})
}

func (c *Client) download(path string) ([]byte, http.Header, error) {
	if c.config.SSZ {
		return c.call(path, nil, http.Header{"Accept": {sszType}})
	}
	return c.call(path, nil, http.Header{})
}

func decode[T any](c *Client, answer []byte, err error) (*T, error) {
	if err != nil || !c.config.SSZ {
		return dataOf[*T](answer, nil, err)
	}
	value := new(T)
	return value, c.ssz.UnmarshalSSZ(value, answer)
}

func (c *Client) upload(path string, signed container) error {
	if !c.config.SSZ {
		_, err := post[struct{}](c, path, signed)
		return err
	}
	body, err := c.ssz.MarshalSSZ(signed)
	if err == nil {
		_, _, err = c.call(path, body, http.Header{"Content-Type": {sszType}})
	}
	return err
}
