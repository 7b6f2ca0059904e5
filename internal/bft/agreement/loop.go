// Package agreement is Alea-BFT's agreement loop: a priority queue of broadcasts for each replica,
// and rounds of binary agreement on whether to take the head of one. The atomic broadcast and
// one-shot consensus both drive it, each with its own Policy.
//
// Call Broadcast and Receive any number of times, then Advance. Take what is ordered with Ordered
// and Pop, and call Advance again after Pop, or whenever the Policy may answer differently.
package agreement

import (
	"errors"
	"fmt"
	"maps"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// ErrForgotten is Receive's answer to a message about a round or a slot that is no longer kept. The
// message may be merely late; if it is a request, its sender has fallen behind.
var ErrForgotten = errors.New("the message is about a round that is no longer kept")

// Slot is a place in a queue.
type Slot struct {
	Queue    int
	Sequence uint64
}

// Audience says who gets an ECHO.
type Audience uint8

// The audiences.
const (
	Nobody   Audience = iota // for now: the Policy is asked again
	Sender                   // as in the paper
	Everyone                 // so that each can form the proof itself
)

// Policy makes the choices that the total order does not depend on. Its methods may read the Loop
// but not change it.
type Policy interface {
	// Echo says whether to vouch for a value. Any answer but Nobody is acted on at once, and final.
	Echo(slot Slot, value *vcbc.Value) Audience
	// Verify says whether a slot's proof is worth its pairing now. If not, it is asked again.
	Verify(slot Slot) bool
	// Reject says whether to vote 0 in a round that cannot get a vote of 1 yet.
	Reject(round uint64, leader int) bool
}

// Config describes a Loop. Replicas must agree on Domain, Replicas, Leader and FixedCoins.
type Config struct {
	Domain         []byte
	Self, Replicas int
	Keys           vcbc.Keys
	Policy         Policy
	// Leader is the paper's F.
	Leader func(round uint64) int
	// Send takes a message for one peer or for wire.Others.
	Send func(to int, m wire.Message)
	// Admit, if set, judges a peer's first SEND for a slot. One that it refuses is not kept, and the
	// peer has no second try.
	Admit func(sender int, value []byte) error

	Window     int  // rounds voted in at once, at least 1
	InFull     bool // later rounds of the window run in full, not only as far as input unanimity
	FixedCoins bool // see aba.Config

	// Messages are kept for Ahead rounds past the window and for Depth slots of each queue, counted
	// from its head. Others are dropped, and asked for again when they come within reach.
	Ahead, Depth uint64
	// Keep is for how many finished rounds the agreement and the ordered value are kept. 0 is all.
	Keep uint64
}

// Loop is one replica's state. It is a pure state machine.
type Loop struct {
	config Config
	group  quorum.Group

	queues  []queue
	next    uint64  // the sequence number of the next own broadcast
	waiting []*slot // those that may need an echo or a proof

	round   uint64
	oldest  uint64 // earlier rounds are forgotten
	rounds  map[uint64]*roundState
	dropped []uint64 // for each peer, the last round of a message that was too early to keep

	present []bool // see Present; from round on, as of the last vote
}

// New returns a Loop at round 0.
func New(config Config) (*Loop, error) {
	group := quorum.Group(config.Replicas)
	if err := group.Check(config.Self); err != nil {
		return nil, err
	}
	if config.Keys == nil {
		return nil, errors.New("consensus needs Keys")
	}
	if config.Window < 1 || config.Depth < 1 {
		return nil, fmt.Errorf("a window of %d rounds or a depth of %d slots is out of range",
			config.Window, config.Depth)
	}
	return &Loop{
		config:  config,
		group:   group,
		queues:  make([]queue, group),
		rounds:  make(map[uint64]*roundState),
		dropped: make([]uint64, group),
		present: make([]bool, config.Window),
	}, nil
}

// Receive takes a peer's message. Any error but ErrForgotten means that the peer is faulty.
func (l *Loop) Receive(from int, m *wire.Message) error {
	switch {
	case !l.group.Has(from) || from == l.config.Self:
		return fmt.Errorf("%d is not a peer", from)
	case m.Kind.IsVote():
		return l.receiveVote(from, m)
	case m.Kind.IsBroadcast():
		return l.receiveBroadcast(from, m)
	}
	return fmt.Errorf("unexpected %v message", m.Kind)
}

// Advance does what has become possible: it echoes, delivers, votes and passes over rounds that
// decided 0. It stops at a round that decided 1, until Pop.
func (l *Loop) Advance() {
	for {
		l.serveSlots()
		l.vote()
		take, decided := l.Decision(l.round)
		if !decided {
			return
		}
		if take {
			l.fillGap()
			return
		}
		l.nextRound()
	}
}

// Round is the first round that is not finished with.
func (l *Loop) Round() uint64 { return l.round }

// Ordered returns the next value in the total order and its slot, or nil.
func (l *Loop) Ordered() (*vcbc.Value, Slot) {
	head := l.Head(l.config.Leader(l.round))
	if take, _ := l.Decision(l.round); take {
		if b := l.Peek(head); b != nil && b.Delivered() {
			return b.Value(), head
		}
	}
	return nil, head
}

// Pop moves past the value that Ordered returns. Only this advances a queue's head, so that all
// replicas mean the same slot by it in every round.
func (l *Loop) Pop() {
	value, head := l.Ordered()
	if value == nil {
		return
	}
	l.rounds[l.round].took = &head
	l.queues[head.Queue].head++
	l.askForSlot(head.Queue, head.Sequence+l.config.Depth)
	l.nextRound()
}

// Resume jumps ahead to a round, given the sequence number at the head of each queue when that
// round began. It asks again for all that a restart or a full link may have lost. A round that has
// been passed is ignored. Keep must not be 0.
func (l *Loop) Resume(round uint64, heads []uint64) {
	if round < l.round {
		return
	}
	l.round, l.oldest = round, max(l.oldest, round-min(round, l.config.Keep))
	maps.DeleteFunc(l.rounds, func(r uint64, _ *roundState) bool { return r < l.oldest })
	for peer := range l.dropped {
		if peer != l.config.Self {
			l.dropped[peer] = max(l.dropped[peer], l.reach()+l.config.Keep)
		}
	}
	for r := l.oldest; r < l.reach(); r++ {
		// A peer that is only a little behind may be unable to finish a skipped round without this
		// replica. The round is decided, so any vote will do.
		if r < round {
			l.open(r).Input(false)
			l.open(r).Release()
		}
		if _, decided := l.Decision(r); !decided {
			l.askForRound(r)
		}
	}
	keptSlots := l.config.Keep/uint64(l.group) + 1
	for i, head := range heads {
		q := &l.queues[i]
		q.head = head
		l.forgetSlots(i, max(q.oldest, head-min(head, keptSlots)))
		for s := head; i != l.config.Self && s < head+l.config.Depth; s++ {
			q.dropped = max(q.dropped, s)
			l.askForSlot(i, s)
		}
	}
	l.next = max(l.next, heads[l.config.Self])
}
