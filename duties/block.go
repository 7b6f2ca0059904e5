package duties

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/consensus"
	"github.com/alea-dv/dvnode/duties/internal/decided"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/signer"
)

// revealRandao signs ahead of time what a beacon node needs before it can build the slot's block.
func (d *duty) revealRandao(ctx context.Context) (err error) {
	for ctx := range d.aheadAndAgain(ctx, d.spec.SlotDuration) {
		proposer, ours := d.schedule.Proposer(ctx, d.slot)
		if !ours {
			continue
		}
		reveal := d.decided.Randao(proposer.Validator)
		if _, revealed := reveal.Peek(); revealed {
			continue
		}
		d.due = 1
		var signature phase0.BLSSignature
		request := signer.Request{Validator: proposer.Validator, Message: d.spec.RandaoMessage(d.slot)}
		if signature, err = d.partials.Sign(ctx, []signer.Request{request}).One(); err == nil {
			reveal.Set(signature)
		}
	}
	return err
}

// propose has each operator's beacon node build a block, and signs the one that the cluster decides.
func (d *duty) propose(ctx context.Context) error {
	proposer, ours := d.schedule.Proposer(ctx, d.slot)
	if !ours {
		return nil
	}
	d.due = 1
	d.inbox.Broadcast(&router.Message_HeadSlot{HeadSlot: uint64(d.beacons.HeadSlot())})
	reveal, revealed := d.decided.Randao(proposer.Validator).Get(ctx)
	if !revealed {
		const cause = "too few partial signatures came for the block's RANDAO reveal"
		return cmp.Or(d.engine.hold(), d.inbox.Peers.NoQuorum(), errors.New(cause))
	}

	options, settings := d.instance(ctx, 0), d.engine.config.Settings(proposer.Validator)
	rule := rules.Block{
		Spec: d.spec, Slot: d.slot, Proposer: proposer.Index, Randao: reveal, Head: d.beacons.Head().Root,
		Payees:  slices.Concat([]bellatrix.ExecutionAddress{settings.FeeRecipient}, settings.AlsoAccepted),
		Builder: d.engine.config.Builder,
	}
	block, err := consensus.Start(ctx, options, rule, func(ctx context.Context) (*rules.Candidate, error) {
		return d.buildBlock(ctx, rule, settings.Graffiti)
	}).Decide()
	if err != nil {
		return err
	}

	message, err := d.spec.BlockMessage(block.Block)
	if err != nil {
		return err
	}
	round := d.partials.Sign(ctx, []signer.Request{{Validator: proposer.Validator, Message: message}})
	if block.NeedsBlobs() {
		d.passOnBlobs(ctx, block, round)
	}
	signature, err := round.One()
	if err != nil {
		return err
	}
	d.engine.inclusion.FollowBlock(d.slot, message.ObjectRoot)
	if block.Envelope != nil {
		d.decided.SelfBuilt <- decided.SignedBlock{Candidate: block, Validator: proposer.Validator}
	}
	submit(ctx, d, signedBlock{block, message.ObjectRoot, signature}, d.publishBlock)
	return nil
}

// revealPayload signs the payload of a self-built Gloas block. It was agreed on with the block.
func (d *duty) revealPayload(ctx context.Context) error {
	if !d.spec.IsGloas(d.slot) {
		return nil
	}
	var block decided.SignedBlock
	select {
	case block = <-d.decided.SelfBuilt:
	case <-ctx.Done():
		return nil
	}
	d.due = 1
	message, err := d.spec.EnvelopeMessage(block.Block)
	if err != nil {
		return err
	}
	round := d.partials.Sign(ctx, []signer.Request{{Validator: block.Validator, Message: message}})
	d.passOnBlobs(ctx, block.Candidate, round)
	signature, err := round.One()
	if err != nil {
		return err
	}
	submit(ctx, d, signedBlock{Candidate: block.Candidate, signature: signature}, d.publishEnvelope)
	return nil
}

func (d *duty) buildBlock(ctx context.Context, rule rules.Block, text string) (*rules.Candidate, error) {
	head := d.beacons.HeadSlot()
	built, err := d.beacons.Block(ctx, beacon.BlockOrder{
		Slot: d.slot, Randao: rule.Randao, Builder: rule.Builder, Graffiti: graffiti(text), Check: rule.Check,
	})
	if err != nil {
		return nil, err
	}
	block := &rules.Candidate{Block: built.Block, Encoded: built.Value, Blobs: &built.Blobs}
	if d.behindPeers(head) {
		block.HeldUntil = time.Since(d.at(0)) + d.spec.Scale(timing.Settle)
	}
	return block, nil
}

// behindPeers reports whether f+1 others had a newer head, so that a block on this one would be orphaned.
func (d *duty) behindPeers(head phase0.Slot) bool {
	var ahead quorum.Set
	for _, m := range d.inbox.Messages() {
		if phase0.Slot(m.GetHeadSlot()) > head {
			ahead.Add(m.From)
		}
	}
	return ahead.Len() >= d.inbox.Peers.Group.OneCorrect()
}

// graffiti cuts the text to 32 bytes, between characters.
func graffiti(text string) (field [32]byte) {
	copy(field[:], strings.ToValidUTF8(text[:min(len(text), len(field))], ""))
	return field
}

// signedBlock is a block with the signature on it, or on its envelope.
type signedBlock struct {
	*rules.Candidate
	root      phase0.Root
	signature phase0.BLSSignature
}

func (d *duty) publishBlock(ctx context.Context, b signedBlock) error {
	send := func(blobs eth.Blobs) error { return d.beacons.SubmitBlock(ctx, b.Block, b.signature, blobs) }
	if b.NeedsBlobs() {
		return d.withBlobs(ctx, b.Candidate, func() bool { return d.beacons.Head().Root == b.root }, send)
	}
	err := send(eth.Blobs{})
	if err == nil {
		d.decided.Published.Set(struct{}{})
	}
	return err
}

func (d *duty) publishEnvelope(ctx context.Context, b signedBlock) error {
	if _, published := d.decided.Published.Get(ctx); !published {
		return errors.New("no beacon node of this operator took the payload's block")
	}
	return d.withBlobs(ctx, b.Candidate, d.payloadSeen, func(blobs eth.Blobs) error {
		return d.beacons.SubmitEnvelope(ctx, b.Block, b.signature, blobs)
	})
}
