package chain

import (
	"maps"
	"slices"
	"sort"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// block is what the chain remembers of a block that it built.
type block struct {
	phase0.BeaconBlockHeader
	root      phase0.Root
	signature phase0.BLSSignature
	parent    *block // nil for genesis

	builtBy      *Endpoint // nil for the house
	feeRecipient bellatrix.ExecutionAddress
	graffiti     [32]byte
	commitments  []deneb.KZGCommitment
	fromBuilder  bool
	gwei         uint64
	invalid      bool
	unblinded    *electra.BeaconBlock // of a Fulu builder's block
	contents

	envelope    *gloas.ExecutionPayloadEnvelope // of a self-built Gloas block
	revealed    time.Time                       // when its Gloas payload arrived
	onFullBlock bool                            // it builds on its parent's Gloas payload
}

// contents is what a block takes from the pools.
type contents struct {
	attestations []*electra.Attestation
	exits        []*phase0.SignedVoluntaryExit
	inclusions   []inclusion
}

type inclusion struct {
	kind       kind
	slot       phase0.Slot
	target     phase0.Root // of attestations
	validators []phase0.ValidatorIndex
}

func (c *Chain) addGenesis() {
	genesis := &block{}
	genesis.StateRoot = c.rules.validatorsRoot
	genesis.root = c.rules.root(&genesis.BeaconBlockHeader)
	c.blocks, c.known[genesis.root] = []*block{genesis}, genesis
}

func (c *Chain) head() *block { return c.blocks[len(c.blocks)-1] }

// blockAt returns the last canonical block at or before a slot.
func (c *Chain) blockAt(slot phase0.Slot) *block {
	return c.blocks[sort.Search(len(c.blocks), func(i int) bool { return c.blocks[i].Slot > slot })-1]
}

func (b *block) ancestorAt(slot phase0.Slot) *block {
	for b.Slot > slot {
		b = b.parent
	}
	return b
}

// dependentRoot is the root of the last block before an epoch that lies `back` epochs earlier.
func (c *Chain) dependentRoot(head *block, epoch, back phase0.Epoch) phase0.Root {
	if epoch <= back {
		return c.blocks[0].root
	}
	return head.ancestorAt(c.rules.firstSlot(epoch-back) - 1).root
}

func (c *Chain) appendBlock(b *block) {
	c.blocks, c.known[b.root] = append(c.blocks, b), b
	c.ledger.mark(kindBlock, b.Slot, included, b.ProposerIndex)
	c.draw(c.rules.epochOf(b.Slot)).live[b.ProposerIndex] = true
	for _, in := range b.inclusions {
		c.ledger.mark(in.kind, in.slot, included, in.validators...)
		epoch := c.rules.epochOf(in.slot)
		if in.kind == kindAttestation && in.target == c.checkpoint(epoch).Root {
			for _, v := range in.validators {
				c.draw(epoch).targetVotes[v] = true
			}
		}
	}
	for _, exit := range b.exits {
		c.startExit(&c.validators[exit.Message.ValidatorIndex])
		c.ledger.saw(seenExitIncluded, exit.Message.ValidatorIndex)
	}
	if c.rules.isGloas(b.Slot) {
		c.expect(kindPayloadVote, b.Slot, c.payloadCommittee(b.Slot)...)
	}
	if b.onFullBlock && !b.parent.fromBuilder {
		c.ledger.mark(kindEnvelope, b.parent.Slot, included, b.parent.ProposerIndex)
	}
	c.announceHead()
	if c.rules.isGloas(b.Slot) && (b.builtBy == nil || b.fromBuilder) {
		c.ledger.forget(kindEnvelope, b.Slot)
		c.reveal(b, c.now())
	}
}

func (c *Chain) announceHead() {
	for _, e := range c.endpoints {
		e.announceHead()
	}
}

func (c *Chain) reveal(b *block, at time.Time) {
	b.revealed = at
	for _, e := range c.endpoints {
		e.announcePayload(b)
	}
}

// Reorg replaces every block since the last of the previous epoch with a sibling. That
// changes the dependent root of the next epoch's duties, which are drawn again.
func (c *Chain) Reorg() {
	c.mu.Lock()
	defer c.mu.Unlock()
	epoch := c.currentEpoch()
	c.reorgs++
	delete(c.draws, epoch+1)
	maps.DeleteFunc(c.pools.preferences, func(slot phase0.Slot, _ *gloas.ProposerPreferences) bool {
		return c.rules.epochOf(slot) > epoch
	})
	first := slices.Index(c.blocks, c.known[c.dependentRoot(c.head(), epoch, 0)])
	for i := max(1, first); i < len(c.blocks); i++ {
		sibling := *c.blocks[i]
		sibling.parent, sibling.ParentRoot = c.blocks[i-1], c.blocks[i-1].root
		sibling.StateRoot = hashPair(sibling.StateRoot, numberRoot(c.reorgs))
		sibling.root = c.rules.root(&sibling.BeaconBlockHeader)
		c.blocks[i], c.known[sibling.root] = &sibling, &sibling
	}
	c.announceHead()
}

func (c *Chain) checkpoint(epoch phase0.Epoch) phase0.Checkpoint {
	return phase0.Checkpoint{Epoch: epoch, Root: c.blockAt(c.rules.firstSlot(epoch)).root}
}

// source returns the checkpoint that an epoch's votes start from. An epoch is justified by
// two thirds of the validators, and finalizes its source if that is the epoch before it.
func (c *Chain) source(epoch phase0.Epoch) phase0.Checkpoint {
	for next := phase0.Epoch(len(c.sources)); next <= epoch; next++ {
		if next < 3 { // as in the specifications, the first two transitions justify nothing
			c.sources = append(c.sources, phase0.Checkpoint{})
			continue
		}
		justified := c.sources[next-1]
		for _, candidate := range []phase0.Epoch{next - 2, next - 1} {
			d := c.draw(candidate)
			if 3*(c.config.House+len(d.targetVotes)) < 2*d.active {
				continue
			}
			justified = c.checkpoint(candidate)
			if c.sources[candidate].Epoch+1 == candidate {
				c.finalized = c.sources[candidate]
			}
		}
		c.sources = append(c.sources, justified)
	}
	return c.sources[epoch]
}

// attestationData is what a node with this head would have its validators vote for.
func (c *Chain) attestationData(slot phase0.Slot, head *block) *phase0.AttestationData {
	head = head.ancestorAt(slot)
	epoch := c.rules.epochOf(slot)
	data := &phase0.AttestationData{
		Slot:            slot,
		BeaconBlockRoot: head.root,
		Source:          new(c.source(epoch)),
		Target:          &phase0.Checkpoint{Epoch: epoch, Root: head.ancestorAt(c.rules.firstSlot(epoch)).root},
	}
	if c.rules.isGloas(slot) && head.Slot < slot && c.hasPayload(head) {
		data.Index = 1
	}
	return data
}

func (c *Chain) hasPayload(b *block) bool { return !c.rules.isGloas(b.Slot) || !b.revealed.IsZero() }

// prune keeps a long run small: of what is before an epoch, headers and the ledger stay.
func (c *Chain) prune(epoch phase0.Epoch) {
	oldest := c.rules.firstSlot(epoch)
	maps.DeleteFunc(c.draws, func(e phase0.Epoch, _ *draw) bool { return e < epoch })
	maps.DeleteFunc(c.drafts, func(_ phase0.Root, b *block) bool {
		if b.Slot < oldest {
			b.contents, b.envelope, b.unblinded = contents{}, nil, nil
		}
		return b.Slot < oldest
	})
	c.pools.prune(oldest)
}
