package chain

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	apiv1electra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apiv1fulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	eth2http "github.com/attestantio/go-eth2-client/http"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	dynssz "github.com/pk910/dynamic-ssz"
	"github.com/rs/zerolog"
	blst "github.com/supranational/blst/bindings/go"
)

const (
	testSlot  = 12 * time.Second
	testPayee = "0xfe00000000000000000000000000000000000000"
)

// client is a plain validator client with whole keys, on a chain whose clock it moves itself.
// It takes domains from go-eth2-client, so that the chain's own are checked against those.
type client struct {
	*eth2http.Service
	t       *testing.T
	chain   *Chain
	ssz     *dynssz.DynSsz
	spec    map[string]any
	slot    atomic.Uint64
	indices []phase0.ValidatorIndex
}

func newClient(t *testing.T, config Config, options ...eth2http.Parameter) *client {
	t.Helper()
	config.SlotTime, config.Genesis, config.Endpoints = testSlot, time.Unix(1_700_000_000, 0), 1
	v := &client{t: t}
	now := func() time.Time { return config.Genesis.Add(time.Duration(v.slot.Load())*testSlot + time.Second) }
	v.chain = must(open(t.Context(), config, now))
	t.Cleanup(v.chain.running.Wait)
	v.chain.whileLocked(func() { v.chain.beginSlot(0) })
	options = append(options, eth2http.WithAddress(v.chain.endpoints[0].URL), eth2http.WithCustomSpecSupport(true),
		eth2http.WithLogLevel(zerolog.Disabled), eth2http.WithTimeout(time.Minute))
	v.Service = must(eth2http.New(t.Context(), options...)).(*eth2http.Service)
	v.spec = must(v.Spec(t.Context(), &api.SpecOpts{})).Data
	v.ssz = dynssz.NewDynSsz(v.spec)
	for i := range config.Validators {
		v.indices = append(v.indices, phase0.ValidatorIndex(config.House+i))
	}
	return v
}

func testConfig(preset Preset, validators int) Config {
	config := Config{Preset: preset, House: 1}
	for i := range validators {
		config.Validators = append(config.Validators, InteropValidator(i))
	}
	return config
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (v *client) ok(err error) {
	v.t.Helper()
	if err != nil {
		v.t.Fatalf("slot %d: %v", v.now(), err)
	}
}

func (v *client) ctx() context.Context      { return v.t.Context() }
func (v *client) now() phase0.Slot          { return phase0.Slot(v.slot.Load()) }
func (v *client) epoch() phase0.Epoch       { return v.chain.rules.epochOf(v.now()) }
func (v *client) version() spec.DataVersion { return v.chain.rules.versionAt(v.now()) }
func (v *client) report() *Report           { return v.chain.Report(0, v.now()) }
func (v *client) setFaults(faults Faults)   { v.ok(v.chain.endpoints[0].SetFaults(faults)) }

func (v *client) advance() {
	v.chain.expectAggregators(v.now())
	v.slot.Add(1)
	v.chain.whileLocked(func() { v.chain.beginSlot(v.now()) })
}

func (v *client) signIn(domain phase0.Domain, signer phase0.ValidatorIndex, object any,
) (signature phase0.BLSSignature) {
	root := must((&phase0.SigningData{ObjectRoot: must(v.ssz.HashTreeRoot(object)), Domain: domain}).HashTreeRoot())
	copy(signature[:], new(blst.P2Affine).Sign(v.chain.validators[signer].Secret, root[:],
		[]byte(signatureDST)).Compress())
	return signature
}

func (v *client) sign(domain string, signer phase0.ValidatorIndex, object any) phase0.BLSSignature {
	return v.signIn(must(v.Domain(v.ctx(), v.spec["DOMAIN_"+domain].(phase0.DomainType), v.epoch())), signer, object)
}

func wins(proof phase0.BLSSignature, size uint64) bool {
	digest := sha256.Sum256(proof[:])
	return binary.LittleEndian.Uint64(digest[:])%max(1, size/16) == 0
}

// play does every duty of the current slot, and moves on to the next.
func (v *client) play() {
	v.prepare()
	if proposer, ok := v.proposer(); ok {
		v.ok(v.build(proposer)())
	}
	v.attest()
	v.signSync()
	if v.version() == spec.DataVersionGloas {
		v.voteOnPayload()
	}
	v.advance()
}

func (v *client) prepare() {
	if uint64(v.now())%v.chain.rules.slotsPerEpoch != 0 {
		return
	}
	payee := bellatrix.ExecutionAddress{0xfe}
	var preparations []*apiv1.ProposalPreparation
	var registrations []*api.VersionedSignedValidatorRegistration
	builderDomain := must(v.GenesisDomain(v.ctx(), phase0.DomainType{0, 0, 0, 1}))
	for _, index := range v.indices {
		preparations = append(preparations, &apiv1.ProposalPreparation{ValidatorIndex: index, FeeRecipient: payee})
		m := &apiv1.ValidatorRegistration{
			FeeRecipient: payee, Timestamp: v.chain.config.Genesis, Pubkey: v.chain.validators[index].PublicKey,
		}
		registrations = append(registrations, &api.VersionedSignedValidatorRegistration{
			V1: &apiv1.SignedValidatorRegistration{Message: m, Signature: v.signIn(builderDomain, index, m)},
		})
	}
	v.ok(v.SubmitProposalPreparations(v.ctx(), preparations))
	v.ok(v.SubmitValidatorRegistrations(v.ctx(), registrations))
	if v.version() != spec.DataVersionGloas {
		return
	}
	duties := must(v.ProposerDutiesV2(v.ctx(), &api.ProposerDutiesOpts{Epoch: v.epoch(), Indices: v.indices}))
	for _, d := range duties.Data {
		if d.Slot > v.now() {
			m := &gloas.ProposerPreferences{
				DependentRoot: duties.Metadata["dependent_root"].(phase0.Root), ProposalSlot: d.Slot,
				ValidatorIndex: d.ValidatorIndex, FeeRecipient: payee,
			}
			v.ok(v.SubmitProposerPreferences(v.ctx(),
				&api.SubmitProposerPreferencesOpts{Preferences: []*gloas.SignedProposerPreferences{
					{Message: m, Signature: v.sign("PROPOSER_PREFERENCES", d.ValidatorIndex, m)},
				}}))
		}
	}
}

func (v *client) proposer() (phase0.ValidatorIndex, bool) {
	for _, d := range must(v.ProposerDuties(v.ctx(),
		&api.ProposerDutiesOpts{Epoch: v.epoch(), Indices: v.indices})).Data {
		if d.Slot == v.now() && d.Slot > 0 {
			return d.ValidatorIndex, true
		}
	}
	return 0, false
}

// build fetches a block, and returns the function that signs and publishes it.
func (v *client) build(proposer phase0.ValidatorIndex) func() error {
	reveal := v.sign("RANDAO", proposer, v.epoch())
	if v.version() == spec.DataVersionGloas {
		return v.buildGloas(proposer, reveal)
	}
	p := must(v.Proposal(v.ctx(), &api.ProposalOpts{Slot: v.now(), RandaoReveal: reveal})).Data
	return func() error {
		if p.Blinded {
			return v.SubmitBlindedProposal(v.ctx(),
				&api.SubmitBlindedProposalOpts{Proposal: &api.VersionedSignedBlindedProposal{
					Version: p.Version,
					Fulu: &apiv1electra.SignedBlindedBeaconBlock{
						Message: p.FuluBlinded, Signature: v.sign("BEACON_PROPOSER", proposer, p.FuluBlinded),
					},
				}})
		}
		signed := &electra.SignedBeaconBlock{
			Message: p.Fulu.Block, Signature: v.sign("BEACON_PROPOSER", proposer, p.Fulu.Block),
		}
		return v.SubmitProposal(v.ctx(), &api.SubmitProposalOpts{Proposal: &api.VersionedSignedProposal{
			Version: p.Version, Fulu: &apiv1fulu.SignedBlockContents{
				SignedBlock: signed, KZGProofs: p.Fulu.KZGProofs, Blobs: p.Fulu.Blobs,
			},
		}})
	}
}

func (v *client) buildGloas(proposer phase0.ValidatorIndex, reveal phase0.BLSSignature) func() error {
	p := must(v.EPBSProposal(v.ctx(), &api.EPBSProposalOpts{
		Slot: v.now(), RandaoReveal: reveal, IncludePayload: new(true),
		BuilderConfig: &gloas.BuilderConfig{BuilderBoostFactor: 100, Builders: []*gloas.BuilderEntry{}},
	})).Data
	return func() error {
		b, contents := p.Gloas, p.GloasContents
		if p.ExecutionPayloadIncluded {
			b = contents.Block
		}
		err := v.SubmitProposal(v.ctx(), &api.SubmitProposalOpts{Proposal: &api.VersionedSignedProposal{
			Version: p.Version,
			Gloas:   &gloas.SignedBeaconBlock{Message: b, Signature: v.sign("BEACON_PROPOSER", proposer, b)},
		}})
		if err != nil || !p.ExecutionPayloadIncluded {
			return err
		}
		envelope := contents.ExecutionPayloadEnvelope
		return v.SubmitExecutionPayloadEnvelope(v.ctx(), &api.SubmitExecutionPayloadEnvelopeOpts{
			SignedExecutionPayloadEnvelope: &spec.VersionedSignedExecutionPayloadEnvelope{
				Version: p.Version,
				Gloas: &gloas.SignedExecutionPayloadEnvelope{
					Message: envelope, Signature: v.sign("BEACON_BUILDER", proposer, envelope),
				},
			},
			KZGProofs: contents.KZGProofs, Blobs: contents.Blobs,
		})
	}
}

func (v *client) attesters() []*apiv1.AttesterDuty {
	duties := must(v.AttesterDuties(v.ctx(), &api.AttesterDutiesOpts{Epoch: v.epoch(), Indices: v.indices})).Data
	return slices.DeleteFunc(duties, func(d *apiv1.AttesterDuty) bool { return d.Slot != v.now() })
}

func (v *client) data() *phase0.AttestationData {
	return must(v.AttestationData(v.ctx(), &api.AttestationDataOpts{Slot: v.now()})).Data
}

func (v *client) vote(d *apiv1.AttesterDuty, data *phase0.AttestationData) *spec.VersionedAttestation {
	committeeBits := make([]byte, 8)
	committeeBits[d.CommitteeIndex/8] = 1 << (d.CommitteeIndex % 8)
	a := &electra.Attestation{
		Data: data, CommitteeBits: committeeBits, Signature: v.sign("BEACON_ATTESTER", d.ValidatorIndex, data),
	}
	return &spec.VersionedAttestation{
		Version: v.version(), ValidatorIndex: &d.ValidatorIndex, Fulu: a, Gloas: (*gloas.Attestation)(a),
	}
}

func (v *client) submit(votes ...*spec.VersionedAttestation) error {
	return v.SubmitAttestations(v.ctx(), &api.SubmitAttestationsOpts{Attestations: votes})
}

func (v *client) attest() {
	data := v.data()
	for _, d := range v.attesters() {
		v.ok(v.submit(v.vote(d, data)))
		proof := v.sign("SELECTION_PROOF", d.ValidatorIndex, d.Slot)
		if !wins(proof, d.CommitteeLength) {
			continue
		}
		a := must(v.AggregateAttestation(v.ctx(), &api.AggregateAttestationOpts{
			Slot: d.Slot, AttestationDataRoot: must(data.HashTreeRoot()), CommitteeIndex: d.CommitteeIndex,
		})).Data
		signed := &spec.VersionedSignedAggregateAndProof{Version: a.Version}
		if a.Version == spec.DataVersionGloas {
			m := &gloas.AggregateAndProof{AggregatorIndex: d.ValidatorIndex, Aggregate: a.Gloas, SelectionProof: proof}
			signed.Gloas = &gloas.SignedAggregateAndProof{
				Message: m, Signature: v.sign("AGGREGATE_AND_PROOF", d.ValidatorIndex, m),
			}
		} else {
			m := &electra.AggregateAndProof{AggregatorIndex: d.ValidatorIndex, Aggregate: a.Fulu, SelectionProof: proof}
			signed.Fulu = &electra.SignedAggregateAndProof{
				Message: m, Signature: v.sign("AGGREGATE_AND_PROOF", d.ValidatorIndex, m),
			}
		}
		v.ok(v.SubmitAggregateAttestations(v.ctx(), &api.SubmitAggregateAttestationsOpts{
			SignedAggregateAndProofs: []*spec.VersionedSignedAggregateAndProof{signed},
		}))
	}
}

func (v *client) signSync() {
	root := *must(v.BeaconBlockRoot(v.ctx(), &api.BeaconBlockRootOpts{Block: "head"})).Data
	size := v.spec["SYNC_COMMITTEE_SIZE"].(uint64) / 4
	for _, d := range must(v.SyncCommitteeDuties(v.ctx(),
		&api.SyncCommitteeDutiesOpts{Epoch: v.chain.rules.epochOf(v.now() + 1), Indices: v.indices})).Data {
		v.ok(v.SubmitSyncCommitteeMessages(v.ctx(), []*altair.SyncCommitteeMessage{
			{
				Slot: v.now(), BeaconBlockRoot: root, ValidatorIndex: d.ValidatorIndex,
				Signature: v.sign("SYNC_COMMITTEE", d.ValidatorIndex, root),
			},
		}))
		for subnet := range uint64(4) {
			if !slices.ContainsFunc(d.ValidatorSyncCommitteeIndices, func(i phase0.CommitteeIndex) bool {
				return uint64(i)/size == subnet
			}) {
				continue
			}
			proof := v.sign("SYNC_COMMITTEE_SELECTION_PROOF", d.ValidatorIndex,
				&altair.SyncAggregatorSelectionData{Slot: v.now(), SubcommitteeIndex: subnet})
			if !wins(proof, size) {
				continue
			}
			m := &altair.ContributionAndProof{AggregatorIndex: d.ValidatorIndex, SelectionProof: proof,
				Contribution: must(v.SyncCommitteeContribution(v.ctx(),
					&api.SyncCommitteeContributionOpts{Slot: v.now(), SubcommitteeIndex: subnet,
						BeaconBlockRoot: root})).Data}
			v.ok(v.SubmitSyncCommitteeContributions(v.ctx(), []*altair.SignedContributionAndProof{
				{Message: m, Signature: v.sign("CONTRIBUTION_AND_PROOF", d.ValidatorIndex, m)},
			}))
		}
	}
}

func (v *client) voteOnPayload() {
	data := must(v.PayloadAttestationData(v.ctx(), &api.PayloadAttestationDataOpts{Slot: v.now()})).Data.Gloas
	if !data.PayloadPresent {
		v.t.Errorf("slot %d: the payload came in time, and is not reported present", v.now())
	}
	for _, d := range must(v.PTCDuties(v.ctx(), &api.PTCDutiesOpts{Epoch: v.epoch(), Indices: v.indices})).Data {
		if d.Slot == v.now() {
			m := &gloas.PayloadAttestationMessage{
				ValidatorIndex: d.ValidatorIndex, Data: data, Signature: v.sign("PTC_ATTESTER", d.ValidatorIndex, data),
			}
			v.ok(v.SubmitPayloadAttestationMessages(v.ctx(), &api.SubmitPayloadAttestationMessagesOpts{
				Messages: []*spec.VersionedPayloadAttestationMessage{{Version: spec.DataVersionGloas, Gloas: m}},
			}))
		}
	}
}
