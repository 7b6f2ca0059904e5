package consensus

import (
	"context"
	"errors"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// fetching is the story of this operator's own value.
type fetching struct {
	// questions numbers the requests, so that a late answer to an old one does not replace a newer.
	questions    int
	due, fetched time.Time
	err          error
}

// propose asks the beacon node until it has a value to propose, or ctx ends. While it has none, the
// operator abstains, which lets it adopt a peer's.
func (x *Instance[V]) propose(ctx context.Context) {
	slot, due := x.options.Spec.SlotDuration, time.Now()
	defer time.AfterFunc(timing.BeaconLate.Of(slot), x.session.Abstain).Stop()
	for ctx.Err() == nil {
		value, encoded, err := x.ask(ctx)
		if err == nil {
			x.note(func(f *fetching) { f.due, f.fetched, f.err = due, time.Now(), nil })
			x.holdBack(ctx, value)
			if err = x.session.Propose(encoded); err == nil {
				return
			}
		}
		x.note(func(f *fetching) {
			if f.err == nil || ctx.Err() == nil { // The end of the duty must not hide the real cause.
				f.err = err
			}
		})
		x.session.Abstain()
		await.Sleep(ctx, timing.Retry.Of(slot))
	}
}

func (x *Instance[V]) note(change func(*fetching)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	change(&x.fetching)
}

// ask fetches this operator's value once, and keeps the view up to date on how that goes.
func (x *Instance[V]) ask(ctx context.Context) (value V, encoded []byte, err error) {
	var question int
	reach := func(answer rules.Answer) { x.view.Answer = max(x.view.Answer, answer) }
	x.note(func(f *fetching) {
		f.questions++
		question = f.questions
	})
	late := x.options.Spec.Scale(timing.BeaconLate)
	defer time.AfterFunc(late, func() { x.learn(func() { reach(rules.Late) }) }).Stop()

	if value, err = x.fetch(ctx); err == nil {
		encoded, err = x.rule.Encode(value)
	}
	x.learn(func() {
		switch {
		case err != nil && ctx.Err() != nil: // The duty has moved on, which is no word on the beacon node.
		case err != nil:
			reach(rules.Failed)
		case x.view.Answer != rules.Given || question == x.fetching.questions:
			x.view.Answer, x.view.Own = rules.Given, value
			x.decoded = append(x.decoded, decoded[V]{encoded, value})
		}
	})
	return value, encoded, err
}

// holdBack waits for as long as the rule would not support the own value either.
func (x *Instance[V]) holdBack(ctx context.Context, value V) {
	x.mu.Lock()
	err := x.rule.Support(rules.Proposal[V]{From: x.view.Self, Value: value}, x.view, time.Since(x.start))
	x.mu.Unlock()
	if doubt, notYet := errors.AsType[rules.NotYet](err); notYet {
		await.Until(ctx, x.start.Add(doubt.Until))
	}
}
