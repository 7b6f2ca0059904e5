package duties

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/mailbox"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/signer"
)

// collector gathers the shares of the signatures that are still open.
type collector struct {
	*job
	open map[mailbox.Subject]*gathering
	// ripe have a quorum, and a share that has not been tried.
	ripe []mailbox.Subject
	// lettersRead is a position in the inbox.
	lettersRead int
	// The letters of suspects are set aside until the others turn out not to be enough.
	suspects quorum.Set
	setAside []mailbox.Letter
}

type gathering struct {
	position int
	shares   map[int]*signer.Share
	ripe     bool
}

func (c *collector) read() {
	letters := c.inbox.Letters()
	unread := slices.Concat(c.setAside, letters[min(c.lettersRead, len(letters)):])
	c.lettersRead, c.setAside = len(letters), nil
	for _, letter := range unread {
		if c.suspects.Has(letter.From) {
			c.setAside = append(c.setAside, letter)
		} else {
			c.add(letter.From, letter.GetShares())
		}
	}
}

func (c *collector) add(operator int, records []byte) {
	if slices.Contains(c.report.BadShares, operator) {
		return // A wrong share costs a pairing to find, so each operator gets one chance.
	}
	for subject, share := range mailbox.Records(records) {
		g := c.open[subject]
		if g == nil || g.shares[operator] != nil {
			continue
		}
		g.shares[operator] = share
		if len(g.shares) >= c.group.Quorum() && !g.ripe {
			g.ripe, c.ripe = true, append(c.ripe, subject)
		}
	}
}

func (c *collector) takeOwn(own ownShares) {
	c.report.Stages.Sign, c.report.SignError = own.took, own.err
	c.report.Refusals += own.refusals
	if len(own.records) > 0 {
		c.report.Signers = []int{c.config.Self}
	}
	c.add(c.config.Self, own.records)
}

// waitForOwn completes the report when the others were faster.
func (c *collector) waitForOwn(ctx context.Context, own <-chan ownShares) {
	if own == nil {
		return
	}
	select {
	case result := <-own:
		c.takeOwn(result)
	case <-time.After(c.patience()):
		c.report.SignError = errors.New("the signer did not answer in time")
	case <-ctx.Done():
	}
}

func (c *collector) combine(done func(position int, signature phase0.BLSSignature)) {
	if len(c.ripe) == 0 {
		return
	}
	partials := make([]signer.Partial, len(c.ripe))
	for i, subject := range c.ripe {
		partials[i] = signer.Partial{Validator: subject.Validator, Root: subject.Root, Shares: c.open[subject].shares}
	}
	for i, combined := range c.config.Signer.Combine(partials) {
		g := c.open[c.ripe[i]]
		g.ripe = false
		for _, culprit := range combined.Bad {
			delete(g.shares, culprit)
			if !slices.Contains(c.report.BadShares, culprit) {
				c.report.BadShares = append(c.report.BadShares, culprit)
				c.suspect(culprit)
			}
		}
		if combined.OK {
			delete(c.open, c.ripe[i])
			done(g.position, combined.Signature)
		}
	}
	c.ripe = c.ripe[:0]
}

// remind asks again whoever has sent nothing: it may have, before this operator restarted.
func (c *collector) remind() {
	for _, operator := range c.operatorsWithout(c.signers()) {
		if c.linked(operator) {
			c.inbox.Send(operator, &mailbox.Message_Ask{Ask: true})
		}
	}
}

// gaveForSome lists the operators that gave a share for one of the open signatures.
func (c *collector) gaveForSome() []int {
	for _, g := range c.open {
		return slices.Sorted(maps.Keys(g.shares))
	}
	return nil
}

// suspect remembers a forger for an epoch. Finding it anew in every duty would cost many times the duty's own work.
func (j *job) suspect(operator int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.suspectUntil[operator] = j.spec.CurrentSlot() + phase0.Slot(j.spec.SlotsPerEpoch)
}

// suspects returns the recent forgers, or none if they are needed for a quorum.
func (j *job) suspects() (suspects quorum.Set) {
	j.mu.Lock()
	until := slices.Clone(j.suspectUntil)
	j.mu.Unlock()
	trusted := 1
	for _, operator := range j.operatorsWithout(nil) {
		if j.spec.CurrentSlot() < until[operator] {
			suspects.Add(operator)
		} else if j.linked(operator) {
			trusted++
		}
	}
	if trusted < j.group.Quorum() {
		return 0
	}
	return suspects
}
