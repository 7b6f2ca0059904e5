package chain

import (
	"cmp"
	cryptorand "crypto/rand"
	"strconv"
	"strings"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	apiv1electra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apiv1fulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apiv1gloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/capella"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"
)

const (
	gasLimit          = 60_000_000
	preparationEpochs = 2          // for which the Beacon API promises to remember one
	blockValueGwei    = 10_000_000 // of a block or bid, unless a fault says otherwise
	// BuilderAddress is the fee recipient that a blinded block names: the builder's own.
	BuilderAddress = "0xb1b1b1b1b1b1b1b1b1b1b1b1b1b1b1b1b1b1b1b1"
)

type preparation struct {
	feeRecipient bellatrix.ExecutionAddress
	lastEpoch    phase0.Epoch
}

func (e *Endpoint) prepare(r *request) (*reply, error) {
	var preparations []apiv1.ProposalPreparation
	if err := r.decode(r.body, &preparations); err != nil {
		return nil, err
	}
	lastEpoch := e.chain.currentEpoch() + preparationEpochs
	for _, p := range preparations {
		if e.chain.exists(p.ValidatorIndex) {
			e.prepared[p.ValidatorIndex] = preparation{p.FeeRecipient, lastEpoch}
			e.chain.ledger.saw(seenPreparation, p.ValidatorIndex)
		}
	}
	return nil, nil
}

// newDraft starts a block. Its random state root makes every block unlike any other.
func (c *Chain) newDraft(slot phase0.Slot, parent *block) *block {
	b := &block{parent: parent, onFullBlock: !parent.revealed.IsZero()}
	b.Slot, b.ProposerIndex, b.ParentRoot, b.StateRoot = slot, c.proposer(slot), parent.root, randomRoot()
	b.attestations, b.exits = []*electra.Attestation{}, []*phase0.SignedVoluntaryExit{}
	c.packAttestations(b)
	c.packExits(b)
	return b
}

func (c *Chain) seal(b *block, bodyRoot phase0.Root) {
	b.BodyRoot = bodyRoot
	b.root = c.rules.root(&b.BeaconBlockHeader)
	c.drafts[b.root] = b
}

func (c *Chain) proposeForHouse(slot phase0.Slot) {
	if c.head().Slot >= slot {
		return
	}
	b := c.newDraft(slot, c.head())
	c.packSyncAggregate(b)
	c.packPayloadVotes(b)
	c.seal(b, randomRoot())
	c.appendBlock(b)
}

// order reads a request for a block, and starts the block as this endpoint would build it.
func (e *Endpoint) order(r *request) (b *block, reveal phase0.BLSSignature, err error) {
	c, slot := e.chain, r.slot()
	var graffiti [32]byte
	r.bytes("randao_reveal", reveal[:])
	if r.text("graffiti") != "" {
		r.bytes("graffiti", graffiti[:])
	}
	if err := cmp.Or(r.err, c.requireCurrent(slot, r.received)); err != nil {
		return nil, reveal, err
	}
	if slot == 0 {
		return nil, reveal, refuse("slot 0 belongs to the genesis block")
	}
	randao := claimBy(c.proposer(slot), "RANDAO reveal",
		c.rules.signingRoot(domainRandao, slot, numberRoot(c.rules.epochOf(slot))), reveal)
	if !c.holds(randao) {
		return nil, reveal, invalid(randao)
	}
	parent := c.blockAt(slot - 1)
	if e.faults.StaleParent && parent.parent != nil {
		parent = parent.parent
	}
	b = c.newDraft(slot, parent)
	b.builtBy, b.graffiti = e, graffiti
	if p := e.prepared[b.ProposerIndex]; p.lastEpoch >= c.rules.epochOf(slot) {
		b.feeRecipient = p.feeRecipient
	}
	b.gwei, b.invalid = cmp.Or(e.faults.PayloadGwei, blockValueGwei), e.faults.InvalidBlock
	b.commitments = append([]deneb.KZGCommitment{}, blobCommitments()[:e.faults.Blobs]...)
	return b, reveal, nil
}

func (e *Endpoint) produceFulu(r *request) (*reply, error) {
	c := e.chain
	if c.rules.isGloas(r.slot()) {
		return nil, refuse("from Gloas on, blocks come from the v4 route")
	}
	b, reveal, err := e.order(r)
	if err != nil {
		return nil, err
	}
	registration := c.pools.registrations[b.ProposerIndex]
	if b.fromBuilder = e.faults.Builder && registration != nil && r.text("builder_boost_factor") != "0"; b.fromBuilder {
		b.feeRecipient = registration.Message.FeeRecipient
	}
	b.feeRecipient = *cmp.Or(e.payee, &b.feeRecipient)
	body := &electra.BeaconBlockBody{
		RANDAOReveal: reveal, ETH1Data: &phase0.ETH1Data{BlockHash: make([]byte, 32)}, Graffiti: b.graffiti,
		ProposerSlashings: []*phase0.ProposerSlashing{}, AttesterSlashings: []*electra.AttesterSlashing{},
		Attestations: b.attestations, Deposits: []*phase0.Deposit{}, VoluntaryExits: b.exits,
		SyncAggregate: c.packSyncAggregate(b), BLSToExecutionChanges: []*capella.SignedBLSToExecutionChange{},
		BlobKZGCommitments: b.commitments, ExecutionRequests: &electra.ExecutionRequests{},
		ExecutionPayload: &deneb.ExecutionPayload{
			FeeRecipient: b.feeRecipient, BlockNumber: uint64(b.Slot), GasLimit: gasLimit,
			Timestamp: uint64(c.SlotStart(b.Slot).Unix()), ExtraData: []byte(e.name), BaseFeePerGas: uint256.NewInt(7),
			BlockHash: phase0.Hash32(randomRoot()), Transactions: e.transactions(b),
			Withdrawals: []*capella.Withdrawal{},
		},
	}
	if b.fromBuilder {
		decodeHex(body.ExecutionPayload.FeeRecipient[:], BuilderAddress)
		b.unblinded = &electra.BeaconBlock{
			Slot: b.Slot, ProposerIndex: b.ProposerIndex, ParentRoot: b.ParentRoot, StateRoot: b.StateRoot, Body: body,
		}
		blinded := c.blind(body)
		c.seal(b, c.rules.root(blinded))
		return c.proposal(b, "blinded", true, &apiv1electra.BlindedBeaconBlock{
			Slot: b.Slot, ProposerIndex: b.ProposerIndex, ParentRoot: b.ParentRoot, StateRoot: b.StateRoot,
			Body: blinded,
		}), nil
	}
	c.seal(b, c.rules.root(body))
	contents := &apiv1fulu.BlockContents{Block: &electra.BeaconBlock{
		Slot: b.Slot, ProposerIndex: b.ProposerIndex, ParentRoot: b.ParentRoot, StateRoot: b.StateRoot, Body: body,
	}}
	contents.Blobs, contents.KZGProofs = e.blobsOf(b)
	return c.proposal(b, "blinded", false, contents), nil
}

// blind hides the transaction in which a builder, who is the fee recipient, pays the proposer.
func (c *Chain) blind(body *electra.BeaconBlockBody) *apiv1electra.BlindedBeaconBlockBody {
	p := body.ExecutionPayload
	header := &deneb.ExecutionPayloadHeader{
		BlockNumber: p.BlockNumber, GasLimit: p.GasLimit, Timestamp: p.Timestamp, ExtraData: p.ExtraData,
		BaseFeePerGas: p.BaseFeePerGas, BlockHash: p.BlockHash, TransactionsRoot: randomRoot(),
		FeeRecipient: p.FeeRecipient, WithdrawalsRoot: c.rules.root(&struct {
			List []*capella.Withdrawal `dynssz-max:"MAX_WITHDRAWALS_PER_PAYLOAD" ssz-max:"16"`
		}{p.Withdrawals}),
	}
	return &apiv1electra.BlindedBeaconBlockBody{
		RANDAOReveal: body.RANDAOReveal, ETH1Data: body.ETH1Data, Graffiti: body.Graffiti,
		ProposerSlashings: body.ProposerSlashings, AttesterSlashings: body.AttesterSlashings,
		Attestations: body.Attestations, Deposits: body.Deposits, VoluntaryExits: body.VoluntaryExits,
		SyncAggregate: body.SyncAggregate, ExecutionPayloadHeader: header,
		BLSToExecutionChanges: body.BLSToExecutionChanges,
		BlobKZGCommitments:    body.BlobKZGCommitments, ExecutionRequests: body.ExecutionRequests,
	}
}

func (e *Endpoint) produceGloas(r *request) (*reply, error) {
	c := e.chain
	var builders gloas.BuilderConfig
	if err := cmp.Or(c.rules.requireGloas(r.slot()), r.decode(r.body, &builders)); err != nil {
		return nil, err
	}
	b, reveal, err := e.order(r)
	if err != nil {
		return nil, err
	}
	if err := c.checkBuilders(b, builders.Builders); err != nil {
		return nil, err
	}
	if preferences := c.pools.preferences[b.Slot]; preferences != nil {
		b.feeRecipient = preferences.FeeRecipient
		b.fromBuilder = e.faults.Builder && builders.BuilderBoostFactor > 0
	}
	b.feeRecipient = *cmp.Or(e.payee, &b.feeRecipient)
	bid := &gloas.ExecutionPayloadBid{
		ParentBlockRoot: b.ParentRoot, BlockHash: phase0.Hash32(randomRoot()), FeeRecipient: b.feeRecipient,
		GasLimit: gasLimit, BuilderIndex: selfBuild, Slot: b.Slot, BlobKZGCommitments: b.commitments,
		ExecutionRequestsRoot: c.rules.root(&gloas.ExecutionRequests{}),
	}
	if b.fromBuilder {
		bid.BuilderIndex, bid.Value = 0, phase0.Gwei(b.gwei)
	}
	proposed := &gloas.BeaconBlock{
		Slot: b.Slot, ProposerIndex: b.ProposerIndex, ParentRoot: b.ParentRoot, StateRoot: b.StateRoot,
		Body: &gloas.BeaconBlockBody{
			RANDAOReveal: reveal, ETH1Data: &phase0.ETH1Data{BlockHash: make([]byte, 32)}, Graffiti: b.graffiti,
			ProposerSlashings: []*phase0.ProposerSlashing{}, AttesterSlashings: []*gloas.AttesterSlashing{},
			Attestations: toGloas(b.attestations), Deposits: []*phase0.Deposit{}, VoluntaryExits: b.exits,
			SyncAggregate: c.packSyncAggregate(b), BLSToExecutionChanges: []*capella.SignedBLSToExecutionChange{},
			SignedExecutionPayloadBid: &gloas.SignedExecutionPayloadBid{
				Message: bid, Signature: phase0.BLSSignature{0xc0},
			},
			PayloadAttestations: c.packPayloadVotes(b), ParentExecutionRequests: &gloas.ExecutionRequests{},
		},
	}
	c.seal(b, c.rules.root(proposed.Body))
	if !b.fromBuilder {
		b.envelope = &gloas.ExecutionPayloadEnvelope{
			Payload: &gloas.ExecutionPayload{
				FeeRecipient: b.feeRecipient, BlockNumber: uint64(b.Slot), GasLimit: gasLimit,
				SlotNumber: uint64(b.Slot),
				Timestamp:  uint64(c.SlotStart(b.Slot).Unix()), ExtraData: []byte(e.name),
				BaseFeePerGas: uint256.NewInt(7),
				BlockHash:     bid.BlockHash, Transactions: e.transactions(b), Withdrawals: []*capella.Withdrawal{},
			},
			ExecutionRequests: &gloas.ExecutionRequests{}, BuilderIndex: selfBuild,
			BeaconBlockRoot: b.root, ParentBeaconBlockRoot: b.ParentRoot,
		}
	}
	if b.fromBuilder || r.text("include_payload") == "false" {
		answer := c.proposal(b, "included", false, proposed)
		if b.fromBuilder && len(builders.Builders) > 0 {
			answer.headers["Eth-Builder-Url"] = string(builders.Builders[0].URL)
		}
		return answer, nil
	}
	contents := &apiv1gloas.BlockContents{Block: proposed, ExecutionPayloadEnvelope: b.envelope}
	contents.Blobs, contents.KZGProofs = e.blobsOf(b)
	return c.proposal(b, "included", true, contents), nil
}

func (e *Endpoint) builtEnvelope(r *request) (*reply, error) {
	b := e.chain.drafts[r.root("block")]
	if b == nil || b.builtBy != e || b.envelope == nil || b.Slot != r.slot() {
		return nil, cmp.Or(r.err, notFound("this node built no such envelope"))
	}
	return &reply{data: b.envelope, version: e.chain.rules.versionAt(b.Slot), ssz: true}, nil
}

// proposal says whether the payload is "blinded" or "included", as each route has it.
func (c *Chain) proposal(b *block, property string, holds bool, data any) *reply {
	wei := strconv.FormatUint(b.gwei, 10) + strings.Repeat("0", 9)
	return &reply{
		data: data, version: c.rules.versionAt(b.Slot), ssz: true,
		fields: map[string]any{
			"execution_payload_" + property: holds, "execution_payload_value": wei, "consensus_block_value": wei,
		},
		headers: map[string]string{
			"Eth-Execution-Payload-" + property: strconv.FormatBool(holds),
			"Eth-Execution-Payload-Value":       wei,
			"Eth-Consensus-Block-Value":         wei,
		},
	}
}

func randomRoot() (root phase0.Root) {
	_, _ = cryptorand.Read(root[:]) // never fails
	return root
}
