package rules

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// Candidate is one operator's block.
type Candidate struct {
	*eth.Block
	Encoded []byte
	// Blobs and Worth are set only for the block that this operator built.
	Blobs *eth.Blobs
	Worth phase0.Gwei
	// HeldUntil is set, in a race, for an own block whose parent is older than the heads of f+1 others. It would be
	// orphaned, so it is proposed only from that time on.
	HeldUntil time.Duration
}

// Block is the rule for a slot's block.
type Block struct {
	Spec     *eth.Spec
	Slot     phase0.Slot
	Proposer phase0.ValidatorIndex
	Randao   phase0.BLSSignature
	// Payees are the addresses that the block may pay, the fee recipient first.
	Payees []bellatrix.ExecutionAddress
	// Builder allows a blinded block, which hides who is paid.
	Builder bool
	// Head is the own beacon node's head at the start of the slot, or zero if it has named none.
	Head     phase0.Root
	HeadSlot phase0.Slot
}

// Claimed judges a block by what its owner claimed for it, in a choice. Own is nil until this operator
// has a block.
func (r Block) Claimed(block *eth.Block, parent phase0.Root, worth phase0.Gwei, own *Candidate) error {
	if err := r.Check(block); err != nil {
		return err
	}
	switch bid, isBid := block.Bid(); {
	case block.Header.ParentRoot != parent:
		return errors.New("its parent is not the one that was claimed")
	case isBid && bid < worth:
		return fmt.Errorf("its builder bids %d gwei, not the %d that were claimed", bid, worth)
	case own != nil && own.Header.ParentRoot == parent && !own.SettledAlike(block):
		// The own block may be the wrong one.
		return NotYet{Reason: "its payload does not follow from its parent as this operator's does"}
	}
	return nil
}

// Shortchanged reports whether a block paid clearly less than was claimed. A contract can pay the fee
// recipient unseen, so small amounts prove nothing.
func Shortchanged(claimed, paidAtMost phase0.Gwei) bool {
	const slack = 10_000_000 // 0.01 ETH
	return paidAtMost < claimed/2 && claimed-paidAtMost > slack
}

// UsuallyAgree is false: each beacon node builds a block of its own.
func (Block) UsuallyAgree() bool { return false }

// Encode gives the block without its blobs.
func (Block) Encode(c *Candidate) ([]byte, error) { return c.Encoded, nil }

// Decode reads a peer's block.
func (r Block) Decode(encoded []byte) (*Candidate, error) {
	block, err := r.Spec.DecodeBlock(r.Slot, encoded)
	return &Candidate{Block: block, Encoded: encoded}, err
}

// Validate is Check, which needs no view.
func (r Block) Validate(c *Candidate, _ View[*Candidate]) error { return r.Check(c.Block) }

// Check verifies whose block it is, and whom it pays.
func (r Block) Check(block *eth.Block) error {
	switch payee := block.FeeRecipient; {
	case block.Header.ProposerIndex != r.Proposer:
		return fmt.Errorf("its proposer is validator %d, not %d", block.Header.ProposerIndex, r.Proposer)
	case block.Randao != r.Randao:
		return errors.New("its RANDAO reveal is not the cluster's")
	case payee == nil && !r.Builder:
		return errors.New("it is blinded, and this operator runs without --builder")
	case payee != nil && !slices.Contains(r.Payees, *payee):
		return fmt.Errorf("it pays %s, not the fee recipient %s", payee, r.Payees[0])
	}
	return nil
}

// Support keeps a made-up block, and one on a stale parent, from winning a race. An operator
// does not always know that its beacon node has fallen back, so the others look at its parent too.
func (r Block) Support(p Proposal[*Candidate], view View[*Candidate], now time.Duration) error {
	ownDue, settle := r.Spec.Scale(timing.OwnBlock), r.Spec.Scale(timing.Settle)
	parent := p.Value.Header.ParentRoot
	sameParent := func(other *Candidate) bool { return other.Header.ParentRoot == parent }
	doubted := !r.Head.IsZero() && parent != r.Head
	if view.Answer == Given {
		doubted = view.Own.HeldUntil == 0 && !sameParent(view.Own)
	}
	switch {
	case now < p.Value.HeldUntil:
		return NotYet{Reason: "its parent is older than the other operators' heads", Until: p.Value.HeldUntil}
	case now < ownDue && view.Answer < Failed:
		return NotYet{Reason: "it came before this operator's own", Until: ownDue}
	case now < settle && doubted && !view.vouched(sameParent):
		return NotYet{Reason: "its parent is not this operator's head", Until: settle}
	}
	return nil
}
