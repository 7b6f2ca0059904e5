package duties

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// contest decides which of the operators' blocks this one supports, and when.
type contest struct {
	*job
	proposer schedule.Proposer
	reveal   phase0.BLSSignature
	source   blockSource
	learned  *await.Signal
	parents  witnesses[phase0.Root]
	// A peer's block waits for the own until fair, and one on another parent until settled.
	fair, settled time.Time

	mu               sync.Mutex
	answered, behind bool
	own              *beacon.Proposal
	// entries spare decoding a block again at each look.
	entries []beacon.Proposal
}

// blockSource is the operator's own beacon nodes.
type blockSource interface {
	Block(ctx context.Context, order beacon.BlockOrder) (beacon.Proposal, error)
	Head() beacon.Head
}

func blockBallot(j *job, proposer schedule.Proposer, reveal phase0.BLSSignature, source blockSource) *ballot[*decidedBlock] {
	b := new(ballot[*decidedBlock])
	c := &contest{
		job: j, proposer: proposer, reveal: reveal, source: source, learned: &b.learned, parents: witnesses[phase0.Root]{learned: &b.learned},
		fair: j.at(j.spec.SlotDuration / 12), settled: j.at(j.patience()),
	}
	b.fetch, b.check = c.fetch, c.check
	b.recheckAt(j, c.fair)
	b.recheckAt(j, c.settled)
	return b
}

func (c *contest) fetch(ctx context.Context) ([]byte, error) {
	head := c.beacons.HeadSlot()
	proposal, err := c.source.Block(ctx, beacon.BlockOrder{
		Slot: c.slot, Randao: c.reveal, Builder: c.config.Builder, Graffiti: graffiti(c.config.Settings(c.proposer.Validator).Graffiti),
		Check: func(block *eth.Block) error { return c.checkBlock(block, c.proposer, c.reveal) },
	})
	behind := err == nil && c.behindPeers(head)
	c.mu.Lock()
	c.answered, c.behind = true, behind
	if err == nil {
		c.own, c.entries = &proposal, append(c.entries, proposal)
	}
	c.mu.Unlock()
	c.learned.Raise()
	if behind {
		await.Sleep(ctx, c.patience())
	}
	return proposal.Value, err
}

func (c *contest) check(from int, value []byte) (*decidedBlock, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// A made-up block is ready at once, and a real one takes time. If the first to come were
	// supported, a faulty operator would win every slot, and not only those that it leads.
	if from != theCluster && !c.answered && time.Now().Before(c.fair) {
		return nil, notYetError("it came before this operator's own")
	}
	block, err := c.decode(value)
	if err == nil {
		err = c.checkBlock(block, c.proposer, c.reveal)
	}
	if err != nil {
		return nil, err
	}
	// An operator does not always know that its beacon node has fallen back, so the others look too.
	parent := block.Header.ParentRoot
	vouchedFor := c.othersVouch(c.parents.add(from, parent))
	if from != theCluster && c.doubts(parent) && !vouchedFor && time.Now().Before(c.settled) {
		return nil, notYetError("its parent is not this operator's head")
	}
	decided := &decidedBlock{Block: block, proposer: c.proposer}
	if c.own != nil && bytes.Equal(c.own.Value, value) {
		decided.own = c.own
	}
	return decided, nil
}

// doubts reports whether this operator knows of a better parent.
func (c *contest) doubts(parent phase0.Root) bool {
	if c.own != nil {
		return !c.behind && parent != c.own.Block.Header.ParentRoot
	}
	head := c.source.Head().Root
	return !head.IsZero() && parent != head
}

func (c *contest) decode(value []byte) (*eth.Block, error) {
	if i := slices.IndexFunc(c.entries, func(e beacon.Proposal) bool { return bytes.Equal(e.Value, value) }); i >= 0 {
		return c.entries[i].Block, nil
	}
	block, err := c.spec.DecodeBlock(c.slot, value)
	if err == nil {
		c.entries = append(c.entries, beacon.Proposal{Value: value, Block: block})
	}
	return block, err
}

func (j *job) checkBlock(block *eth.Block, proposer schedule.Proposer, reveal phase0.BLSSignature) error {
	settings := j.config.Settings(proposer.Validator)
	switch payee := block.FeeRecipient; {
	case block.Header.ProposerIndex != proposer.Index:
		return fmt.Errorf("its proposer is validator %d, not %d", block.Header.ProposerIndex, proposer.Index)
	case block.Randao != reveal:
		return errors.New("its RANDAO reveal is not the cluster's")
	case payee == nil && !j.config.Builder:
		return errors.New("it is blinded, and this operator runs without --builder")
	case payee != nil && *payee != settings.FeeRecipient && !slices.Contains(settings.AlsoAccepted, *payee):
		return fmt.Errorf("it pays %s, not the fee recipient %s", payee, settings.FeeRecipient)
	}
	return nil
}

// behindPeers reports whether f+1 others had a newer head, so that a block built on this one would be orphaned.
func (j *job) behindPeers(head phase0.Slot) bool {
	var ahead quorum.Set
	for _, letter := range j.inbox.Letters() {
		if phase0.Slot(letter.GetHeadSlot()) > head {
			ahead.Add(letter.From)
		}
	}
	return ahead.Len() >= j.group.OneCorrect()
}

// graffiti cuts the text to 32 bytes, between characters.
func graffiti(text string) (field [32]byte) {
	copy(field[:], strings.ToValidUTF8(text[:min(len(text), len(field))], ""))
	return field
}
