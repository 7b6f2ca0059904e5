package eth_test

import (
	"crypto/sha256"
	"encoding/hex"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
)

func mainnet(t testing.TB) *eth.Spec { return ethtest.Spec(t, time.Now(), ethtest.Values()) }

func TestSpecTakesItsTimesFromTheBeaconNode(t *testing.T) {
	values := ethtest.Values()
	values["SLOT_DURATION_MS"], values["ATTESTATION_DUE_BPS_GLOAS"] = uint64(6000), uint64(2000)
	values["BLOB_SCHEDULE"], values["ODD_FORK_EPOCH"], values["NEW"] = []any{map[string]any{}}, "soon", 1.5
	spec := ethtest.Spec(t, time.Now(), values)
	if spec.SlotDuration != 6*time.Second {
		t.Errorf("slots last %v", spec.SlotDuration)
	}
	if due := spec.Due(ethtest.GloasSlot - 1).Attestation; due != 1999800*time.Microsecond {
		t.Errorf("attestations are due at %v in Fulu", due)
	}
	if due := spec.Due(ethtest.GloasSlot).Attestation; due != 1200*time.Millisecond {
		t.Errorf("attestations are due at %v in Gloas", due)
	}
}

func TestUnusableSpecIsRefused(t *testing.T) {
	for key, want := range map[string]string{
		"SECONDS_PER_SLOT": "slots last", "SLOTS_PER_EPOCH": "SLOTS_PER_EPOCH",
		"SYNC_COMMITTEE_SIZE": "sync committee", "FULU_FORK_EPOCH": "Fulu",
	} {
		values := ethtest.Values()
		delete(values, key)
		if _, err := eth.NewSpec(&apiv1.Genesis{GenesisTime: time.Now()}, values); err == nil ||
			!strings.Contains(err.Error(), want) {
			t.Errorf("without %s: %v", key, err)
		}
	}
}

func TestBeforeGenesisItIsSlotZero(t *testing.T) {
	if slot := ethtest.Spec(t, time.Now().Add(time.Hour), ethtest.Values()).CurrentSlot(); slot != 0 {
		t.Errorf("it is slot %d", slot)
	}
}

func TestUnknownForkIsAnnouncedOnceScheduled(t *testing.T) {
	values := ethtest.Values()
	if warning := ethtest.Spec(t, time.Now(), values).UnknownFork(); warning != "" {
		t.Errorf("unscheduled: %s", warning)
	}
	values["HEZE_FORK_EPOCH"] = uint64(50)
	spec := ethtest.Spec(t, time.Now(), values)
	if warning := spec.UnknownFork(); !strings.Contains(warning, `"heze" at epoch 50`) {
		t.Errorf("scheduled: %q", warning)
	}
	if fork := spec.RandaoMessage(50 * 32).Fork; fork.CurrentVersion != (phase0.Version{8}) ||
		fork.PreviousVersion != (phase0.Version{7}) {
		t.Errorf("past it, messages are signed under %v", fork)
	}
}

func TestRegistrationIsUnderTheBuilderDomainAndNotBeforeGenesis(t *testing.T) {
	spec := ethtest.Spec(t, time.Unix(1606824023, 0), ethtest.Values())
	registration, message, err := spec.Registration(phase0.BLSPubKey{}, bellatrix.ExecutionAddress{}, 1,
		time.Unix(5, 0))
	if err != nil {
		t.Fatal(err)
	}
	const mainnetBuilderDomain = "00000001f5a5fd42d16a20302798ef6ed309979b43003d2320d9f0e8ea9831a9"
	if got := hex.EncodeToString(message.Domain[:]); got != mainnetBuilderDomain {
		t.Errorf("domain %s", got)
	}
	if !registration.Timestamp.Equal(spec.Genesis) {
		t.Errorf("dated %v", registration.Timestamp)
	}
}

func TestExitIsUnderCapellaWhateverTheFork(t *testing.T) {
	values := ethtest.Values()
	_, message, _ := ethtest.Spec(t, time.Unix(0, 0), values).Exit(7)
	values["FULU_FORK_VERSION"] = phase0.Version{3}
	capella := ethtest.Spec(t, time.Unix(0, 0), values).RandaoMessage(0).Domain
	if message.Domain[0] != 4 || !slices.Equal(message.Domain[4:], capella[4:]) {
		t.Errorf("domain %x", message.Domain)
	}
}

func vote(slot phase0.Slot, index phase0.CommitteeIndex, source, target phase0.Epoch) *phase0.AttestationData {
	return &phase0.AttestationData{
		Slot: slot, Index: index, Source: &phase0.Checkpoint{Epoch: source}, Target: &phase0.Checkpoint{Epoch: target},
	}
}

func TestCheckAttestationData(t *testing.T) {
	for _, c := range []struct {
		slot phase0.Slot
		data *phase0.AttestationData
		want string
	}{
		{0, vote(0, 0, 0, 0), ""},
		{64, vote(64, 0, 1, 2), ""},
		{320, vote(320, 1, 9, 10), ""},
		{64, vote(65, 0, 1, 2), "slot 65"},
		{64, vote(64, 0, 1, 1002), "target"},
		{64, vote(64, 0, 0, 1), "target"},
		{64, vote(64, 0, 2, 2), "source"},
		{64, vote(64, 1, 1, 2), "index"},
		{320, vote(320, 2, 9, 10), "index"},
	} {
		expect(t, mainnet(t).CheckAttestationData(c.slot, c.data), c.want)
	}
}

func expect(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestGloasHashesAggregatesDifferently(t *testing.T) {
	spec := mainnet(t)
	object := &electra.AggregateAndProof{Aggregate: &eth.Aggregate{
		AggregationBits: []byte{3}, CommitteeBits: make([]byte, 8), Data: vote(ethtest.GloasSlot, 0, 9, 10),
	}}
	message, err := spec.AggregateMessage(object)
	if electraRoot, _ := object.HashTreeRoot(); err != nil || message.ObjectRoot == electraRoot {
		t.Errorf("it has Electra's root, or %v", err)
	}
}

func TestCommitteesOnAnyPreset(t *testing.T) {
	for _, c := range []struct {
		bits []byte
		want []phase0.CommitteeIndex
	}{
		{[]byte{0b1010}, []phase0.CommitteeIndex{1, 3}},
		{[]byte{1, 0, 0, 0, 0, 0, 0, 0x80}, []phase0.CommitteeIndex{0, 63}},
	} {
		if got := eth.Committees(&eth.Aggregate{CommitteeBits: c.bits}); !slices.Equal(got, c.want) {
			t.Errorf("%08b: %v", c.bits, got)
		}
	}
}

// selfBuilt encodes a consistent Gloas proposal, after spoil has changed its envelope.
func selfBuilt(t testing.TB, spoil func(*apigloas.BlockContents)) []byte {
	requestsRoot, _ := new(gloas.ExecutionRequests).HashTreeRoot()
	block := &gloas.BeaconBlock{Slot: ethtest.GloasSlot, Body: &gloas.BeaconBlockBody{
		ETH1Data:                &phase0.ETH1Data{BlockHash: make([]byte, 32)},
		SyncAggregate:           &altair.SyncAggregate{SyncCommitteeBits: make([]byte, 64)},
		ParentExecutionRequests: new(gloas.ExecutionRequests),
		SignedExecutionPayloadBid: &gloas.SignedExecutionPayloadBid{Message: &gloas.ExecutionPayloadBid{
			BuilderIndex: math.MaxUint64, ExecutionRequestsRoot: requestsRoot,
		}},
	}}
	root, _ := block.HashTreeRoot()
	contents := &apigloas.BlockContents{Block: block, ExecutionPayloadEnvelope: &gloas.ExecutionPayloadEnvelope{
		BuilderIndex: math.MaxUint64, BeaconBlockRoot: root, ExecutionRequests: new(gloas.ExecutionRequests),
		Payload: &gloas.ExecutionPayload{
			SlotNumber: uint64(ethtest.GloasSlot), FeeRecipient: bellatrix.ExecutionAddress{5},
			BaseFeePerGas: new(uint256.Int),
		},
	}}
	spoil(contents)
	proposal := &api.VersionedEPBSProposal{GloasContents: contents}
	if contents.ExecutionPayloadEnvelope == nil {
		proposal = &api.VersionedEPBSProposal{Gloas: block}
	}
	value, _, err := mainnet(t).EncodeGloasProposal(proposal)
	if err != nil {
		t.Fatal(err)
	}
	return value
}

func TestSelfBuiltPayloadIsCheckedAgainstItsBid(t *testing.T) {
	type contents = *apigloas.BlockContents
	block, err := mainnet(t).DecodeBlock(ethtest.GloasSlot, selfBuilt(t, func(contents) {}))
	if err != nil || *block.FeeRecipient != (bellatrix.ExecutionAddress{5}) {
		t.Fatalf("%+v, %v", block, err)
	}
	for _, c := range []struct {
		spoil func(contents)
		want  string
	}{
		{func(c contents) { c.ExecutionPayloadEnvelope = nil }, "lacks its payload"},
		{func(c contents) { c.ExecutionPayloadEnvelope.BuilderIndex = 3 }, "not self-built"},
		{func(c contents) { c.ExecutionPayloadEnvelope.BeaconBlockRoot[0]++ }, "another block"},
		{func(c contents) { c.ExecutionPayloadEnvelope.ParentBeaconBlockRoot[0]++ }, "another block"},
		{func(c contents) { c.ExecutionPayloadEnvelope.Payload.BlockHash[0]++ }, "bid commits to"},
		{func(c contents) { c.ExecutionPayloadEnvelope.Payload.GasLimit++ }, "bid commits to"},
		{func(c contents) { c.ExecutionPayloadEnvelope.Payload.SlotNumber++ }, "bid commits to"},
		{func(c contents) {
			c.ExecutionPayloadEnvelope.Payload.Transactions = make([]bellatrix.Transaction, 70_000)
		}, "70000 transactions"},
	} {
		_, err := mainnet(t).DecodeBlock(ethtest.GloasSlot, selfBuilt(t, c.spoil))
		expect(t, err, c.want)
	}
}

// Operators of different releases must read one another's proposals.
func TestProposalBeginsWithItsFormAndTheDigestOfItsBlobs(t *testing.T) {
	value := selfBuilt(t, func(c *apigloas.BlockContents) {
		c.Blobs, c.KZGProofs = []deneb.Blob{{1}}, []deneb.KZGProof{{2}}
	})
	digest := sha256.Sum256(slices.Concat((&deneb.Blob{1})[:], (&deneb.KZGProof{2})[:]))
	block, err := mainnet(t).DecodeBlock(ethtest.GloasSlot, value)
	if err != nil || block.BlobsDigest != digest || !slices.Equal(value[:33], append([]byte{4}, digest[:]...)) {
		t.Errorf("it begins with %x: %v", value[:33], err)
	}
}

func TestBlockOfAnotherSlotOrForkIsRefused(t *testing.T) {
	spec := mainnet(t)
	_, err := spec.DecodeBlock(6, ethtest.FuluBlock(t, spec, 5, bellatrix.ExecutionAddress{}))
	expect(t, err, "for slot 5")
	_, err = spec.DecodeBlock(ethtest.GloasSlot,
		ethtest.FuluBlock(t, spec, ethtest.GloasSlot, bellatrix.ExecutionAddress{}))
	expect(t, err, "not a gloas block")
}

func TestBlockThatIsOnlyCostlyToHashIsRefused(t *testing.T) {
	spec := mainnet(t)
	_, err := spec.DecodeBlock(5,
		ethtest.FuluBlock(t, spec, 5, bellatrix.ExecutionAddress{}, make([]bellatrix.Transaction, 70_000)...))
	expect(t, err, "70000 transactions")
}

func FuzzDecodeBlock(f *testing.F) {
	spec := mainnet(f)
	f.Add(uint64(5), ethtest.FuluBlock(f, spec, 5, bellatrix.ExecutionAddress{}))
	f.Add(uint64(ethtest.GloasSlot), selfBuilt(f, func(*apigloas.BlockContents) {}))
	f.Fuzz(func(t *testing.T, slot uint64, value []byte) {
		block, err := spec.DecodeBlock(phase0.Slot(slot), value)
		if err != nil {
			return
		}
		if message, err := spec.BlockMessage(block); err != nil || message.Slot != phase0.Slot(slot) {
			t.Errorf("an accepted block cannot be signed for its slot: %v", err)
		}
	})
}
