package consensus

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/choice"
	"github.com/alea-dv/dvnode/oneshot"
)

// chooser is this operator's part in a choice among blocks.
type chooser struct {
	rule    rules.Block
	session *choice.Session

	mu       sync.Mutex
	own      *rules.Candidate
	decoded  map[choice.Hash]*rules.Candidate
	verdicts map[int]error
	fetching fetching
}

// Choose offers the block that build gives, and returns the one that the operators choose once it has
// passed the rule's Check here. It serves slower peers until ctx ends.
func Choose(ctx context.Context, options Options, rule rules.Block, demoted quorum.Set,
	build func(context.Context) (*rules.Candidate, error),
) (*rules.Candidate, error) {
	spec, peers := options.Spec, options.Inbox.Peers
	c := &chooser{rule: rule, decoded: map[choice.Hash]*rules.Candidate{}, verdicts: map[int]error{}}
	var err error
	c.session, err = choice.Start(ctx, choice.Config{
		Operator: options.Operator, Self: peers.Self, Operators: peers.Group.All(),
		// The race of the same slot has the bare name.
		Instance: append(nameOf(options.Inbox.Key()), "choice"...), Turn: uint64(rule.Slot),
		Learner: options.Learner, Transport: choiceTransport{transport{options.Inbox}}, Demoted: demoted,
		Last:  spec.Start(rule.Slot).Add(spec.Due(rule.Slot).Attestation - spec.Scale(timing.LastBlock)),
		Check: c.judge, Violation: peers.Violated,
	})
	if err != nil {
		return nil, err
	}
	options.Inbox.AttachChoice(c.session)
	undecided, cancel := context.WithCancel(ctx)
	defer cancel()
	if !options.Learner {
		go c.offer(undecided, build)
	}

	decision, err := c.session.Wait(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fetching.summarize(ctx, options.Summary); err != nil {
		return nil, explain(options, c.fetching, c.verdicts, peers.Others()&^c.session.Offered())
	}
	block, err := c.decode(decision.Hash, decision.Body)
	if err == nil {
		err = rule.Check(block.Block)
	}
	decision.Body = nil
	options.Summary.Decision, options.Summary.Chosen = &decision.Agreed, &decision
	if err != nil {
		return nil, notSigned(err)
	}
	return block, nil
}

// offer asks the beacon nodes until there is a block to claim, or ctx ends. If they fail the
// operator declines, so that the others need not wait for it. If they are only slow it does not, or the
// quickest block would win.
func (c *chooser) offer(ctx context.Context, build func(context.Context) (*rules.Candidate, error)) {
	spec, due, height := c.rule.Spec, time.Now(), uint64(c.rule.HeadSlot)
	for {
		block, err := build(ctx)
		c.mu.Lock()
		if err == nil {
			c.own, c.fetching.due, c.fetching.fetched = block, due, time.Now()
			err = c.session.Offer(block.Encoded, block.Header.ParentRoot, height, uint64(block.Worth))
		}
		if c.fetching.err == nil || ctx.Err() == nil { // The end of the duty must not hide the real cause.
			c.fetching.err = err
		}
		c.mu.Unlock()
		if err == nil {
			return
		}
		if c.session.Decline(c.rule.Head, height); !await.Sleep(ctx, spec.Scale(timing.Retry)) {
			return
		}
	}
}

func (c *chooser) judge(bid choice.Bid, body []byte) oneshot.Verdict {
	c.mu.Lock()
	defer c.mu.Unlock()
	block, err := c.decode(bid.Hash, body)
	if err == nil {
		err = c.rule.Claimed(block.Block, bid.Parent, phase0.Gwei(bid.Value), c.own)
	}
	c.verdicts[bid.Owner] = err
	return verdictOf(err)
}

// decode reads each body once, and gives the own block with its blobs.
func (c *chooser) decode(hash choice.Hash, body []byte) (block *rules.Candidate, err error) {
	if c.own != nil && bytes.Equal(c.own.Encoded, body) {
		return c.own, nil
	}
	if block = c.decoded[hash]; block == nil {
		if block, err = c.rule.Decode(body); err == nil {
			c.decoded[hash] = block
		}
	}
	return block, err
}

type choiceTransport struct{ transport }

func (t choiceTransport) Send(to int, message []byte) {
	t.inbox.Send(to, &router.Message_Choice{Choice: message})
}

func (t choiceTransport) SendBulk(to int, message []byte) {
	t.inbox.SendBulk(to, &router.Message_Choice{Choice: message})
}
