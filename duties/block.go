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
	"github.com/alea-dv/dvnode/internal/choice"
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
		eth.PrepareKZG(time.Until(d.at(0)))
		var signature phase0.BLSSignature
		request := signer.Request{Validator: proposer.Validator, Message: d.spec.RandaoMessage(d.slot)}
		if signature, err = d.partials.Sign(ctx, []signer.Request{request}).One(); err == nil {
			reveal.Set(signature)
		}
	}
	return err
}

// propose has each operator's beacon nodes build a block, and signs the one that the cluster decides.
func (d *duty) propose(ctx context.Context) error {
	proposer, ours := d.schedule.Proposer(ctx, d.slot)
	if !ours {
		return nil
	}
	expect(d, proposer)
	own := d.announce()
	reveal, revealed := d.decided.Randao(proposer.Validator).Get(ctx)
	if !revealed {
		const cause = "too few partial signatures came for the block's RANDAO reveal"
		return cmp.Or(d.engine.hold(), d.inbox.Peers.NoQuorum(), errors.New(cause))
	}

	options, settings := d.instance(ctx, 0), d.engine.config.Settings(proposer.Validator)
	plan := d.hearAnnouncements(ctx, own)
	rule := rules.Block{
		Spec: d.spec, Slot: d.slot, Proposer: proposer.Index, Randao: reveal,
		Payees:  slices.Concat([]bellatrix.ExecutionAddress{settings.FeeRecipient}, settings.AlsoAccepted),
		Builder: d.engine.config.Builder, Head: d.beacons.Head().Root, HeadSlot: d.beacons.HeadSlot(),
	}
	order := beacon.BlockOrder{Slot: d.slot, Randao: reveal, Graffiti: graffiti(settings.Graffiti), Check: rule.Check}
	if rule.Builder && plan.TakesBlinded() {
		order.Boost, order.Builders = d.engine.boost(), d.decided.Builders(proposer.Validator)
	}
	build := func(ctx context.Context) (*rules.Candidate, error) { return d.buildBlock(ctx, order) }
	var block *rules.Candidate
	var err error
	if plan.Chooses() {
		block, err = consensus.Choose(ctx, options, rule, d.engine.demotions.operators(), build)
	} else {
		block, err = consensus.Start(ctx, options, rule, build).Decide()
	}
	if err != nil {
		return err
	}
	d.block = describe(block, d.consensus.Chosen)

	message, err := d.spec.BlockMessage(block.Block)
	if err != nil {
		return err
	}
	d.client.SetBlock(block.Block)
	round := d.partials.Sign(ctx, []signer.Request{{Validator: proposer.Validator, Message: message}})
	if block.NeedsBlobs() {
		d.shareBlobs(ctx, block, plan.Chooses(), round)
	}
	signature, err := round.One()
	if err != nil {
		return err
	}
	signed := decided.SignedBlock{
		Candidate: block, Chosen: d.consensus.Chosen, Validator: proposer.Validator, Root: message.ObjectRoot,
	}
	d.engine.inclusion.FollowBlock(d.slot, signed.Root)
	if block.Envelope != nil {
		d.decided.SelfBuilt <- signed
	}
	submit(ctx, d, signature, func(ctx context.Context, signature phase0.BLSSignature) error {
		return d.publishBlock(ctx, signed, signature)
	})
	d.reviewBlock(ctx, signed, rule.Payees)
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
	d.due, d.validators = 1, []phase0.ValidatorIndex{block.Header.ProposerIndex}
	message, err := d.spec.EnvelopeMessage(block.Block)
	if err != nil {
		return err
	}
	round := d.partials.Sign(ctx, []signer.Request{{Validator: block.Validator, Message: message}})
	d.shareBlobs(ctx, block.Candidate, block.Chosen != nil, round)
	signature, err := round.One()
	if err != nil {
		return err
	}
	submit(ctx, d, signature, func(ctx context.Context, signature phase0.BLSSignature) error {
		return d.publishEnvelope(ctx, block, signature)
	})
	d.reviewPayload(ctx, block)
	return nil
}

// announce tells the others, ahead of the slot, how this operator means to go about its block.
func (d *duty) announce() rules.Announcement {
	config := &d.engine.config
	own := rules.Announcement{
		Chooses: !config.Race && d.engine.upgraded(), LocalOnly: !config.Builder && !d.spec.IsGloas(d.slot),
	}
	d.inbox.Announce(d.beacons.HeadSlot(), own.Chooses, own.LocalOnly)
	return own
}

// hearAnnouncements returns at once, unless the operators differ and one more word could settle it.
func (d *duty) hearAnnouncements(ctx context.Context, own rules.Announcement) rules.Plan {
	ctx, cancel := context.WithDeadline(ctx, d.at(d.spec.Scale(timing.Announcements)))
	defer cancel()
	peers := d.inbox.Peers
	plan := rules.Plan{Group: peers.Group}
	plan.Add(peers.Self, own)
	d.inbox.Changed.Wait(ctx, func() bool {
		for _, m := range d.inbox.Messages() {
			if _, announces := m.GetBody().(*router.Message_HeadSlot); announces {
				plan.Add(m.From, rules.Announcement{Chooses: m.GetChooses(), LocalOnly: m.GetLocalOnly()})
			}
		}
		return plan.Settled(peers.Linked())
	})
	return plan
}

func (e *Engine) upgraded() bool { return e.config.Upgraded != nil && e.config.Upgraded() }

func (d *duty) buildBlock(ctx context.Context, order beacon.BlockOrder) (*rules.Candidate, error) {
	head := d.beacons.HeadSlot()
	built, err := d.beacons.Block(ctx, order)
	if err != nil {
		return nil, err
	}
	block := &rules.Candidate{Block: built.Block, Encoded: built.Value, Blobs: &built.Blobs, Worth: built.Worth}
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

func describe(block *rules.Candidate, chosen *choice.Decision) *DecidedBlock {
	b := &DecidedBlock{FromBuilder: block.FromBuilder()}
	if chosen != nil {
		b.Chosen, b.Owner, b.Worth, b.Best = true, chosen.Owner, phase0.Gwei(chosen.Value), phase0.Gwei(chosen.Best)
	}
	return b
}

func (d *duty) publishBlock(ctx context.Context, b decided.SignedBlock, signature phase0.BLSSignature) (err error) {
	send := func(blobs eth.Blobs) error { return d.beacons.SubmitBlock(ctx, b.Block, signature, blobs) }
	if b.NeedsBlobs() {
		err = d.withBlobs(ctx, b.Candidate, func() bool { return d.beacons.Head().Root == b.Root }, send)
	} else {
		err = send(eth.Blobs{})
	}
	if err == nil {
		d.decided.Published.Set(struct{}{})
	}
	return err
}

func (d *duty) publishEnvelope(ctx context.Context, b decided.SignedBlock, signature phase0.BLSSignature) error {
	if _, published := d.decided.Published.Get(ctx); !published {
		return errors.New("no beacon node of this operator took the payload's block")
	}
	err := d.withBlobs(ctx, b.Candidate, d.payloadSeen, func(blobs eth.Blobs) error {
		return d.beacons.SubmitEnvelope(ctx, b.Block, signature, blobs)
	})
	if err == nil {
		d.decided.Revealed.Set(struct{}{})
	}
	return err
}
