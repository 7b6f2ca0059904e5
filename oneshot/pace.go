package oneshot

import (
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/agreement"
)

const (
	// restDelays is how many short delays the other broadcasts rest while the favourite's is on
	// course: enough for its round to end and the instance to halt.
	restDelays = 3
	// gracesPerDelay sets how far the favourite's proposal may trail the first and still spare the
	// echoes for the others.
	gracesPerDelay = 8
)

// pace is when to work and to vote. Safety depends on none of it.
type pace struct {
	now       time.Time
	favourite int  // in Fast mode, the first leader whose link is up; otherwise -1
	hopeful   bool // echoes wait, because a quorum may yet commit
	spreading bool // a delivered value has been offered to all

	begun      timer // when the first proposal was seen
	leaderWait timer // until when a missing leader is waited for
	hope       timer // until when a commit is waited for
	grace      timer // until when the favourite's proposal is waited for
	rest       timer // until when only the favourite's broadcast is worked on
}

// timer is a moment that is set once.
type timer struct {
	set bool
	at  time.Time
}

func (t *timer) start(at time.Time) {
	if !t.set {
		*t = timer{true, at}
	}
}

func (t *timer) pending(now time.Time) bool { return t.set && now.Before(t.at) }

func (x *Instance) nextTimer() (wake time.Time) {
	for _, t := range [...]timer{x.leaderWait, x.hope, x.grace, x.rest} {
		if x.running() && t.pending(x.now) && (wake.IsZero() || t.at.Before(wake)) {
			wake = t.at
		}
	}
	return wake
}

func (x *Instance) up(operator int) bool {
	return operator == x.self || x.options.Transport.Up(operator)
}

func (x *Instance) setPace() {
	if len(x.arrivals) > 0 {
		x.begun.start(x.now)
	}
	x.favourite = -1
	if !x.fast {
		return
	}
	x.favourite = x.leaders[slices.IndexFunc(x.leaders, x.up)]
	if x.guarded && x.dissent() > 0 {
		x.hope.start(x.now.Add(x.operator.shortDelay()))
		x.hopeful = x.hope.pending(x.now) && x.mayYetCommit()
	}
	// An operator that sees at most f differ from it may be unable to echo the favourite's value.
	heard := x.proposed.Voted()
	_, locked := x.proposed.Reached(heard.Len() - x.group.Faults())
	open := !x.guarded || !locked
	if open && heard&^(1<<x.self) != 0 && !heard.Has(x.favourite) {
		x.grace.start(x.now.Add(x.operator.shortDelay() / gracesPerDelay))
	}
	b := x.broadcastOf(x.favourite)
	if open && x.proposalOf[x.favourite].verdict == Valid || b != nil && b.Deliverable() || x.decided {
		x.rest.start(x.now.Add(restDelays * x.operator.shortDelay()))
	}
}

// mayYetCommit reports whether the operators still to be heard could make a quorum of equal proposals.
func (x *Instance) mayYetCommit() bool {
	needed := x.group.Quorum()
	for operator, p := range x.proposalOf {
		if p.Value == nil && x.up(operator) {
			needed--
		}
	}
	_, ok := x.proposed.Reached(needed)
	return ok
}

// resting reports whether work on an operator's broadcast is put off, because it will most likely
// not be needed.
func (x *Instance) resting(operator int) bool {
	if x.taken() {
		return true // For good: every correct operator will stop at this round.
	}
	return (x.grace.pending(x.now) || x.rest.pending(x.now)) && operator != x.favourite &&
		x.loop.Round() <= uint64(slices.Index(x.leaders, x.favourite))
}

// firstDelivered returns an operator whose broadcast is delivered, or -1.
func (x *Instance) firstDelivered() int {
	for _, operator := range x.leaders {
		if b := x.broadcastOf(operator); b != nil && b.Delivered() {
			return operator
		}
	}
	return -1
}

// timeFirstDelivery starts the short delay, and reports whether there is anything to order.
func (x *Instance) timeFirstDelivery() bool {
	if !x.leaderWait.set && x.firstDelivered() >= 0 {
		x.leaderWait.start(x.now.Add(x.operator.shortDelay()))
		if x.begun.set {
			x.operator.observe(x.now.Sub(x.begun.at))
		}
	}
	return x.leaderWait.set
}

// spread hands a delivered value to all once every leader has been refused. Otherwise faulty senders
// could keep rounds spinning, by letting each operator deliver only what the others lack.
func (x *Instance) spread() {
	if !x.spreading && x.leaderWait.set && x.loop.Round() >= uint64(x.group) {
		x.spreading = true
		x.loop.Offer(agreement.Slot{Queue: x.firstDelivered()})
	}
}
