package inclusion

import (
	"context"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// chain is the recent blocks, as one Check finds them.
//
// A slot is empty only if a block's parent lies before it. A 404 proves nothing: a beacon node that
// started from a checkpoint gives one for every older block.
type chain struct {
	beacons *beacon.Pool
	// The slots from first on, and before head, are known. The head is not, as it is often replaced.
	first, head phase0.Slot
	blocks      map[phase0.Slot]beacon.Header
	votes       map[phase0.Slot]blockVotes
}

type blockVotes struct {
	aggregates []eth.Aggregate
	err        error
}

// readChain goes back from the head to the oldest slot, or as far as the beacon nodes answer.
func (t *Tracker) readChain(ctx context.Context, oldest phase0.Slot) *chain {
	c := &chain{beacons: t.beacons, blocks: map[phase0.Slot]beacon.Header{}, votes: map[phase0.Slot]blockVotes{}}
	now := t.beacons.Spec().CurrentSlot()
	if oldest >= now {
		return c
	}
	block, err := t.beacons.HeadHeader(ctx)
	if err != nil || block.Slot > now+1 {
		return c
	}
	t.headers[block.Root] = block
	for c.head, c.first = block.Slot, block.Slot; c.first > oldest; c.first = block.Slot {
		parent, known := t.headers[block.Parent]
		if !known {
			parent, err = t.beacons.HeaderOf(ctx, block.Parent)
		}
		if err != nil || parent.Slot >= block.Slot {
			delete(t.headers, block.Root) // It may have been a wrong answer.
			break
		}
		block = parent
		t.headers[block.Root], c.blocks[block.Slot] = block, block
	}
	return c
}

func (c *chain) knows(slot phase0.Slot) bool { return c.first <= slot && slot < c.head }

// blocksAfter counts the blocks after a known slot, with the head.
func (c *chain) blocksAfter(slot phase0.Slot) int {
	count := 1
	for other := range c.blocks {
		if other > slot {
			count++
		}
	}
	return count
}

// aggregates asks for a block's attestations once in each Check.
func (c *chain) aggregates(ctx context.Context, slot phase0.Slot) ([]eth.Aggregate, error) {
	votes, asked := c.votes[slot]
	if !asked {
		votes.aggregates, votes.err = c.beacons.BlockAttestations(ctx, slot)
		c.votes[slot] = votes
	}
	return votes.aggregates, votes.err
}
