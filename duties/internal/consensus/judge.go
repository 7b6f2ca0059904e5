package consensus

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/oneshot"
)

type decoded[V any] struct {
	encoded []byte
	value   V
}

// followUp is the work that verdicts of NotYet have set off, so that each is done once.
type followUp struct {
	alarms    []time.Duration
	verifying quorum.Set
	asking    bool
}

func verdictOf(err error) oneshot.Verdict {
	if _, notYet := errors.AsType[rules.NotYet](err); notYet {
		return oneshot.NotYet
	} else if err != nil {
		return oneshot.Invalid
	}
	return oneshot.Valid
}

func (x *Instance[V]) decode(encoded []byte) (V, error) {
	for _, d := range x.decoded {
		if bytes.Equal(d.encoded, encoded) {
			return d.value, nil
		}
	}
	value, err := x.rule.Decode(encoded)
	if err == nil {
		x.decoded = append(x.decoded, decoded[V]{encoded, value})
	}
	return value, err
}

// judgeProposal is called by the session when a proposal arrives, and again while it is NotYet valid.
func (x *Instance[V]) judgeProposal(from int, encoded []byte) oneshot.Verdict {
	x.mu.Lock()
	defer x.mu.Unlock()
	value, err := x.decode(encoded)
	if err == nil {
		i := slices.IndexFunc(x.view.Proposals, func(p rules.Proposal[V]) bool { return p.From == from })
		if i < 0 {
			i = len(x.view.Proposals)
			x.view.Proposals = append(x.view.Proposals, rules.Proposal[V]{From: from, Value: value})
			x.changed.Raise()
		}
		if err = x.rule.Validate(value, x.view); err == nil {
			err = x.rule.Support(x.view.Proposals[i], x.view, time.Since(x.start))
		}
		if doubt, notYet := errors.AsType[rules.NotYet](err); notYet {
			x.resolve(doubt, i)
		}
	}
	x.verdicts[from] = err
	return verdictOf(err)
}

func (x *Instance[V]) judgeDecision(encoded []byte) (V, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	value, err := x.decode(encoded)
	if err == nil {
		err = x.rule.Validate(value, x.view)
	}
	if verdictOf(err) == oneshot.NotYet {
		x.askAgain()
	}
	return value, err
}

// resolve sets off what the rule says can end its doubt about one of the view's proposals.
func (x *Instance[V]) resolve(doubt rules.NotYet, proposal int) {
	if doubt.AskAgain {
		x.askAgain()
	}
	if doubt.Until > 0 && !slices.Contains(x.followUp.alarms, doubt.Until) {
		x.followUp.alarms = append(x.followUp.alarms, doubt.Until)
		go func() {
			if await.Until(x.ctx, x.start.Add(doubt.Until)) {
				x.session.Recheck()
			}
		}()
	}
	if verifier, can := x.rule.(Verifier[V]); can && doubt.Verify && x.followUp.verifying.Add(proposal) {
		peers, own := x.view.Proposals[proposal].Value, x.view.Own
		go func() {
			finding := verifier.Verify(x.ctx, peers, own)
			x.learn(func() { x.view.Proposals[proposal].Verified, x.view.Proposals[proposal].Finding = true, finding })
		}()
	}
}

// askAgain follows an answer that may have been behind. The first question is never asked early: Prysm
// keeps its first attestation data for the whole slot, even if the block comes a moment later.
func (x *Instance[V]) askAgain() {
	if x.followUp.asking || x.view.Answer != rules.Given {
		return
	}
	x.followUp.asking = true
	go func() {
		_, _, _ = x.ask(x.ctx)
		if await.Sleep(x.ctx, x.options.Spec.Scale(timing.Retry)) {
			x.learn(func() { x.followUp.asking = false })
		}
	}()
}
