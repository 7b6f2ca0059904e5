// Package choice lets operators that each have a different block agree on one that is worth the most.
//
// They tell one another what they have (a claim), each picks a claim by the same rule, and they agree
// on the pick in a oneshot instance whose inputs usually agree. Agreement rests on that instance
// alone: operators who pick differently lose time and nothing else. docs/consensus.md has the rules.
//
// An [Instance] is a pure state machine, to which a block is only bytes. A [Session] runs one.
package choice

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/oneshot"
)

// These waits are for the network, so they do not grow with the slot. Safety depends on none.
const (
	// silentWait is how long a claim is waited for once n-f are in, if its operator has said nothing.
	silentWait = 100 * time.Millisecond
	// buildingWait is the same for an operator that has said that its block is being built.
	buildingWait = 250 * time.Millisecond
	// bodyWait is how long the best claim's body has before the next claim will do as well.
	bodyWait = 500 * time.Millisecond
	// demotedWait is how long after the last moment a demoted operator's block will do as well. Another
	// that comes a little late is the better bet.
	demotedWait = 500 * time.Millisecond
	// askWait is the pause before one more peer is asked for a body. Asking all at once would
	// fill their uplinks with copies.
	askWait = 100 * time.Millisecond
	// headStart lets a claim leave before the large body that shares its connection.
	headStart = 2 * time.Millisecond
)

// A small body goes with its claim, if its owner is among the firstOwners in the order. That saves a
// delay when the very first does not win.
const smallBody = 32_000

// firstOwners is smaller for a larger cluster, where each body means more copies.
func firstOwners(group quorum.Group) int { return max(2, 16/group.All()) }

// Hash is a body's SHA-256. It also names parents.
type Hash = [sha256.Size]byte

// Claim is what an operator says of its block. One without a Hash is empty: the operator has no block.
type Claim struct {
	Hash   Hash
	Parent Hash   // zero if unknown
	Height uint64 // of the operator's head, which tells who is behind
	Value  uint64
}

func (c Claim) empty() bool { return c.Hash == Hash{} }

// Bid is a claim with the operator that made it. It is what the operators propose and decide.
type Bid struct {
	Owner int
	Claim
}

// Transport is [oneshot.Transport] with a way to send what other messages may overtake.
type Transport interface {
	oneshot.Transport
	SendBulk(to int, message []byte)
}

// Config describes one operator's part in one choice. Operator must be in mode Fast.
type Config struct {
	Operator        *oneshot.Operator
	Self, Operators int
	// Instance is as in [oneshot.Options]. The operators' order is drawn from it, but for the first,
	// whose number is Turn modulo Operators.
	Instance  []byte
	Turn      uint64
	Learner   bool
	Transport Transport
	// Demoted operators' claims come last.
	Demoted quorum.Set
	// Last is the last moment that leaves time to publish. From then on, any block is better than none.
	Last time.Time
	// Check judges a body, once for each bid that names it. NotYet means doubtful: it is accepted
	// at Last, or on the word of f+1 operators. Nil accepts everything.
	Check func(bid Bid, body []byte) oneshot.Verdict
	// Violation is as in [oneshot.Options].
	Violation func(peer int, err error)
}

// Decision is the chosen block.
type Decision struct {
	Bid
	Body []byte
	// Confirmed is set if this operator knows that the owner is to answer for the bid. Otherwise
	// it may have missed the claim, or a faulty operator may have put the owner's name on it.
	Confirmed bool
	// Best is the highest value that had been claimed.
	Best uint64
	// Agreed says how the pick was agreed on. It has no Value.
	Agreed oneshot.Decision
}

// Instance is one operator's part in one choice. Receive, Offer and Decline only take note; Advance
// does the work. It is not safe for concurrent use.
type Instance struct {
	config    Config
	group     quorum.Group
	agreement *oneshot.Instance
	now, wake time.Time

	claims
	picking
	bodies
	proposals quorum.Tally[Bid]
	proposed  []Bid // by operator, for those in proposals
	verdicts  map[Bid]oneshot.Verdict

	greeted  bool
	claimDue bool
	decided  *Bid
	decision *Decision
}

// NewInstance starts an instance that the caller drives.
func NewInstance(config Config) (*Instance, error) {
	group := quorum.Group(config.Operators)
	if err := group.Check(config.Self); err != nil {
		return nil, err
	}
	if config.Operator == nil || config.Transport == nil {
		return nil, errors.New("a choice needs an Operator and a Transport")
	}
	x := &Instance{
		config: config, group: group,
		claims:   newClaims(group, drawOrder(config.Instance, config.Turn, group), config.Demoted),
		bodies:   newBodies(group),
		proposed: make([]Bid, group), verdicts: map[Bid]oneshot.Verdict{},
	}
	var err error
	x.agreement, err = config.Operator.NewInstance(oneshot.Options{
		Instance: config.Instance, UsuallyAgree: true, Learner: config.Learner,
		Transport: config.Transport, Check: x.support, Violation: config.Violation,
	})
	if config.Learner {
		x.Decline(Hash{}, 0) // Nobody should wait for it.
	}
	return x, err
}

// Offer claims this operator's block, and keeps the slice. Only the first counts, and none of a learner's.
func (x *Instance) Offer(body []byte, parent Hash, height, value uint64) error {
	if err := checkSize(body); err != nil {
		return err
	}
	if !x.config.Learner && x.own().empty() {
		claim := Claim{sha256.Sum256(body), parent, height, value}
		x.held[claim.Hash], x.claimDue = body, true
		return x.add(x.config.Self, claim)
	}
	return nil
}

func checkSize(body []byte) error {
	if len(body) == 0 || len(body) > oneshot.MaxValue {
		return fmt.Errorf("a block must have from 1 to %d bytes, not %d", oneshot.MaxValue, len(body))
	}
	return nil
}

// Decline says that this operator has no block, and what its head is. An Offer may still follow.
func (x *Instance) Decline(head Hash, height uint64) {
	if !x.heard.Has(x.config.Self) {
		x.claimDue = true
		_ = x.add(x.config.Self, Claim{Parent: head, Height: height}) // A first claim contradicts none.
	}
}

func (x *Instance) own() Claim { return x.claimOf[x.config.Self] }

// Receive takes a message that a peer gave its Transport, and keeps the slice. An error means that
// the peer is faulty; the instance is unharmed.
func (x *Instance) Receive(from int, frame []byte) error {
	if err := x.checkSender(from); err != nil {
		return err
	}
	if !isChoice(frame) {
		return x.agreement.Receive(from, frame)
	}
	m, err := decode(frame)
	if err != nil {
		return err
	}
	switch m.kind {
	case kindBuilding:
		x.building.Add(from)
	case kindClaim:
		x.receiveBody(from, m.body)
		return x.add(from, m.claim)
	case kindBody:
		x.receiveBody(from, m.body)
	case kindWant, kindWantAgain:
		x.receiveWant(from, m.claim.Hash, m.kind == kindWantAgain)
	}
	return nil
}

func (x *Instance) checkSender(from int) error {
	if !x.group.Has(from) || from == x.config.Self {
		return fmt.Errorf("%d is not the number of another operator", from)
	}
	return nil
}

// Advance acts on everything noted since the last call, and sends what follows from it. It returns
// when to call it again if nothing else happens first; the zero time means that there is no need.
func (x *Instance) Advance(now time.Time) (wake time.Time) {
	x.now, x.wake = now, time.Time{}
	// An operator that starts late still gives the others' claims time to come.
	if soonest := now.Add(buildingWait); !x.greeted && x.config.Last.Before(soonest) {
		x.config.Last = soonest
	}
	x.announce()
	if x.decided == nil && !x.config.Learner {
		x.pick()
	}
	x.agreement.Recheck()
	x.wakeAt(x.agreement.Advance(now))
	x.conclude()
	if x.decision == nil {
		x.wakeAt(x.config.Last)
		x.wakeAt(x.config.Last.Add(demotedWait))
		x.fetch()
	}
	x.serve()
	return x.wake
}

// announce sends this operator's claim, or word that one is coming.
func (x *Instance) announce() {
	switch body := x.held[x.own().Hash]; {
	case x.claimDue && len(body) <= smallBody && x.ahead(x.config.Self, x.up) < firstOwners(x.group):
		x.broadcast(message{kind: kindClaim, claim: x.own(), body: body})
		x.sentToAll(x.own().Hash)
	case x.claimDue:
		x.broadcast(message{kind: kindClaim, claim: x.own()})
		x.quietUntil = x.now.Add(headStart)
		// The likely winner does not wait to be asked.
		if x.ahead(x.config.Self, x.up) == 0 {
			x.pushToAll(x.own().Hash)
		}
	case !x.greeted:
		x.broadcast(message{kind: kindBuilding})
	}
	x.claimDue, x.greeted = false, true
}

func (x *Instance) broadcast(m message) {
	frame := m.encode()
	for peer := range x.group.All() {
		if peer != x.config.Self {
			x.config.Transport.Send(peer, frame)
		}
	}
}

func (x *Instance) up(operator int) bool {
	return operator == x.config.Self || x.config.Transport.Up(operator)
}

// wakeAt asks for an Advance at that time, and reports whether it is still to come.
func (x *Instance) wakeAt(t time.Time) bool {
	pending := x.now.Before(t)
	if pending && (x.wake.IsZero() || t.Before(x.wake)) {
		x.wake = t
	}
	return pending
}

func (x *Instance) late() bool { return !x.now.Before(x.config.Last) }

// willDo reports whether it is too late to wait for a better bid than this.
func (x *Instance) willDo(bid Bid) bool {
	return x.late() && (!x.demoted.Has(bid.Owner) || !x.now.Before(x.config.Last.Add(demotedWait)))
}

// conclude makes the agreement's decision this instance's, once its body is here.
func (x *Instance) conclude() {
	agreed, ok := x.agreement.Decision()
	if !ok || x.decision != nil {
		return
	}
	// A correct operator made this proposal or found it valid, so it can be read.
	bid, ok := decodeBid(agreed.Value, x.group)
	if !ok {
		return
	}
	x.decided, agreed.Value = &bid, nil
	if body, held := x.held[bid.Hash]; held {
		confirmed := x.claimed(bid) || x.vouchedFor(bid) || x.twoFaced(bid.Owner)
		x.decision = &Decision{
			Bid: bid, Body: body, Confirmed: confirmed, Best: max(x.best(), bid.Value), Agreed: agreed,
		}
	}
}

// Decision returns the decision once its body is here. The instance should be kept going after that,
// for the operators that are behind. The others can decide a body that Check would refuse.
func (x *Instance) Decision() (Decision, bool) {
	if x.decision == nil {
		return Decision{}, false
	}
	return *x.decision, true
}
