package chain

import (
	"cmp"
	"slices"
	"time"

	apiv1electra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apiv1fulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apiv1gloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

func (e *Endpoint) publishBlock(r *request) (*reply, error) {
	c := e.chain
	if r.Header.Get(versionHeader) == spec.DataVersionGloas.String() {
		var signed gloas.SignedBeaconBlock
		if err := r.decode(r.body, &signed); err != nil {
			return nil, err
		}
		m := signed.Message
		return nil, c.admit(r, proposal{m.ProposerIndex, m.Slot}, c.rules.root(m), signed.Signature, nil)
	}
	var contents apiv1fulu.SignedBlockContents
	if err := r.decode(r.body, &contents); err != nil {
		return nil, err
	}
	m := contents.SignedBlock.Message
	blobsErr := checkBlobs(m.Body.BlobKZGCommitments, contents.Blobs, contents.KZGProofs)
	return nil, c.admit(r, proposal{m.ProposerIndex, m.Slot}, c.rules.root(m), contents.SignedBlock.Signature, blobsErr)
}

func (e *Endpoint) publishBlindedBlock(r *request) (*reply, error) {
	var signed apiv1electra.SignedBlindedBeaconBlock
	if err := r.decode(r.body, &signed); err != nil {
		return nil, err
	}
	m := signed.Message
	return nil, e.chain.admit(r, proposal{m.ProposerIndex, m.Slot}, e.chain.rules.root(m), signed.Signature, nil)
}

func checkBlobs(commitments []deneb.KZGCommitment, blobs []deneb.Blob, proofs []deneb.KZGProof) error {
	if len(blobs) != len(commitments) {
		return refuse("%d blobs for %d commitments", len(blobs), len(commitments))
	}
	if wantBlobs, wantProofs := blobsOf(commitments); !slices.Equal(blobs, wantBlobs) ||
		!slices.Equal(proofs, wantProofs) {
		return refuse("the blobs or their proofs do not match the commitments")
	}
	return nil
}

// admit shows a validly signed block to the slasher before it looks at any other flaw.
func (c *Chain) admit(r *request, p proposal, root phase0.Root, signature phase0.BLSSignature, flaw error) error {
	signed := claimBy(p.proposer, "block", c.rules.signingRoot(domainProposer, p.slot, root), signature)
	if !c.holds(signed) {
		return invalid(signed)
	}
	early := p.slot > c.slotAt(r.received.Add(clockDisparity))
	if !early {
		time.Sleep(c.SlotStart(p.slot).Sub(c.now()))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.slasher.sawBlock(p.proposer, p.slot, root)
	b, earlier := c.drafts[root], c.ledger.proposed[p.slot]
	switch err := cmp.Or(flaw, r.requireVersion(p.slot)); {
	case err != nil:
		return err
	case early:
		return refuse("slot %d is in the future", p.slot)
	case b == nil:
		return refuse("no endpoint built this block, so its state root is wrong")
	case b.invalid:
		return refuse("the block's state root is wrong")
	case earlier == b:
		return nil
	case earlier != nil:
		return refuse("slot %d already has a different block", p.slot)
	case c.validators[p.proposer].slashed:
		return refuse("validator %d is slashed", p.proposer)
	}
	b.signature, c.known[root], c.ledger.proposed[p.slot] = signature, b, b
	c.done(kindBlock, p.slot, seat{validator: p.proposer}, r.received)
	// A block that is late, or not on the head, is valid but orphaned.
	if b.parent == c.head() && c.slotAt(r.received) <= p.slot {
		c.appendBlock(b)
	}
	return nil
}

func (e *Endpoint) publishEnvelope(r *request) (*reply, error) {
	c := e.chain
	contents := apiv1gloas.SignedExecutionPayloadEnvelopeContents{
		SignedExecutionPayloadEnvelope: &gloas.SignedExecutionPayloadEnvelope{},
	}
	var into any = &contents
	bare := r.Header.Get("Eth-Blob-Data-Included") == "false"
	if bare {
		into = contents.SignedExecutionPayloadEnvelope
	}
	if err := r.decode(r.body, into); err != nil {
		return nil, err
	}
	envelope := contents.SignedExecutionPayloadEnvelope
	root := c.rules.root(envelope.Message)

	c.mu.Lock()
	b := c.known[envelope.Message.BeaconBlockRoot]
	matches := b != nil && b.envelope != nil && c.rules.root(b.envelope) == root
	c.mu.Unlock()
	if !matches {
		return nil, refuse("no known block's bid commits to this envelope")
	}
	signed := claimBy(b.ProposerIndex, "envelope", c.rules.signingRoot(domainEnvelope, b.Slot, root),
		envelope.Signature)
	if !c.holds(signed) {
		return nil, invalid(signed)
	}
	// Only the node that built the payload can add the blobs itself.
	if !bare || b.builtBy != e {
		if err := checkBlobs(b.commitments, contents.Blobs, contents.KZGProofs); err != nil {
			return nil, err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.done(kindEnvelope, b.Slot, seat{validator: b.ProposerIndex}, r.received)
	if b.revealed.IsZero() {
		c.reveal(b, r.received)
	}
	return nil, nil
}

func (c *Chain) submitExit(r *request) (*reply, error) {
	var exit phase0.SignedVoluntaryExit
	if err := r.decode(r.body, &exit); err != nil {
		return nil, err
	}
	index := exit.Message.ValidatorIndex
	root := signingRoot(phase0.DomainType{domainExit}, c.rules.preset.version(capellaFork), c.rules.validatorsRoot,
		c.rules.root(exit.Message))
	signed := claimBy(index, "exit", root, exit.Signature)
	if c.verify(signed); !signed.valid {
		return nil, invalid(signed)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch v, epoch := &c.validators[index], c.currentEpoch(); {
	case c.pools.exits[index] != nil && c.pools.exits[index].Signature == exit.Signature:
	case !v.isActive(epoch) || v.Exit != farFuture:
		return nil, refuse("validator %d is not active, or is exiting already", index)
	case exit.Message.Epoch > epoch:
		return nil, refuse("the exit of validator %d is dated in the future", index)
	default:
		c.pools.exits[index] = &exit
		c.ledger.saw(seenExit, index)
	}
	return nil, nil
}
