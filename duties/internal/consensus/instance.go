// Package consensus runs one duty's agreement on oneshot. It fetches this operator's proposal, keeps
// the view that the duty's rule judges by, and explains an instance that did not decide.
package consensus

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/internal/choice"
	"github.com/alea-dv/dvnode/oneshot"
)

// ErrNoValue is what a fetch returns if there is nothing to agree on, as in a slot without a block.
var ErrNoValue = errors.New("there is nothing to sign")

// Rule is one of package rules.
type Rule[V any] interface {
	UsuallyAgree() bool
	Encode(V) ([]byte, error)
	Decode([]byte) (V, error)
	Validate(V, rules.View[V]) error
	Support(p rules.Proposal[V], view rules.View[V], now time.Duration) error
}

// Verifier is a Rule that can verify a peer's value with the help of the own beacon node.
type Verifier[V any] interface {
	Verify(ctx context.Context, peers, own V) error
}

// Options ties an instance to its duty.
type Options struct {
	Operator *oneshot.Operator
	Spec     *eth.Spec
	Inbox    *router.Inbox
	// Learner is set if this operator must not speak, and only finds out what the others decide.
	Learner bool
	// Summary is filled in by Decide.
	Summary *Summary
}

// Summary tells how an instance went.
type Summary struct {
	// Decision is nil if there was none. Its Value is left out.
	Decision *oneshot.Decision
	// Chosen is set if the decision is a block that was chosen. Its Body is left out.
	Chosen *choice.Decision
	// FetchErr is why this operator had no proposal of its own.
	FetchErr           error
	Fetching, Deciding time.Duration
}

// Instance is one duty's agreement on a value of type V.
type Instance[V any] struct {
	// Undecided ends with the decision, which the others may reach before this operator proposes.
	Undecided context.Context

	// ctx ends when the duty expires. Until then the instance serves slower peers.
	ctx     context.Context
	options Options
	start   time.Time
	rule    Rule[V]
	fetch   func(context.Context) (V, error)
	session *oneshot.Session
	changed await.Signal

	mu   sync.Mutex
	view rules.View[V]
	// decoded spares decoding a value again, and keeps what only the own value has, such as blobs.
	decoded  []decoded[V]
	verdicts map[int]error
	followUp followUp
	fetching fetching
}

// Start begins to take part: from here on the operator judges proposals, votes, and learns the
// decision. It proposes the result of fetch only once Decide is called.
func Start[V any](ctx context.Context, options Options, rule Rule[V], fetch func(context.Context) (V, error),
) *Instance[V] {
	key, peers := options.Inbox.Key(), options.Inbox.Peers
	x := &Instance[V]{
		ctx: ctx, options: options, start: options.Spec.Start(key.Slot), rule: rule, fetch: fetch,
		view: rules.View[V]{Self: peers.Self, Group: peers.Group}, verdicts: map[int]error{},
	}
	x.session = options.Operator.Start(ctx, oneshot.Options{
		Instance:     nameOf(key),
		UsuallyAgree: rule.UsuallyAgree(),
		Learner:      options.Learner,
		Transport:    transport{options.Inbox},
		Check:        x.judgeProposal,
		Violation:    peers.Violated,
	})
	undecided, decided := context.WithCancel(ctx)
	x.Undecided = undecided
	go func() {
		defer decided()
		_, _ = x.session.Wait(ctx)
	}()
	options.Inbox.Attach(x.session)
	return x
}

func nameOf(key router.Key) []byte {
	return binary.BigEndian.AppendUint64([]byte{key.Kind}, uint64(key.Slot))
}

// Decide proposes, and returns the decision once it has passed Validate here.
func (x *Instance[V]) Decide() (value V, _ error) {
	ctx, cancel := context.WithCancel(x.ctx)
	defer cancel()
	if !x.accepted() {
		go x.propose(ctx)
	}

	decision, err := x.session.Wait(ctx)
	if x.summarize(); err != nil {
		return value, x.explainUndecided()
	}
	x.changed.Wait(ctx, func() bool {
		value, err = x.judgeDecision(decision.Value)
		return verdictOf(err) != oneshot.NotYet
	})
	decision.Value = nil
	x.options.Summary.Decision = &decision
	if err != nil {
		return value, notSigned(err)
	}
	return value, nil
}

// accepted reports whether there is a decision already, and the own beacon node is not needed to check it.
func (x *Instance[V]) accepted() bool {
	if x.Undecided.Err() == nil {
		return false
	}
	decision, err := x.session.Wait(x.Undecided)
	if err == nil {
		_, err = x.judgeDecision(decision.Value)
	}
	return err == nil
}

// learn changes the view, and has whatever was not yet accepted judged again.
func (x *Instance[V]) learn(change func()) {
	x.mu.Lock()
	change()
	x.mu.Unlock()
	x.session.Recheck()
	x.changed.Raise()
}

type transport struct{ inbox *router.Inbox }

func (t transport) Send(to int, message []byte) {
	t.inbox.Send(to, &router.Message_Consensus{Consensus: message})
}

func (t transport) Up(to int) bool { return t.inbox.Peers.Links.Up(to) }
