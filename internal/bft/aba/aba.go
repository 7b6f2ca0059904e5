// Package aba implements asynchronous binary agreement. Package alea/aba is its public face, and
// describes the protocol.
package aba

import (
	"errors"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Others is the addressee of a message for every replica but its sender.
const Others = -1

// lookahead is how many steps past its own a replica keeps messages for.
const lookahead = 3

var errMalformed = errors.New("malformed agreement message")

// Keys is the part of vcbc.Keys that a coin needs.
type Keys interface {
	Share(message []byte) []byte
	Combine(message []byte, shares map[int][]byte) (signature []byte, bad []int)
}

// Config describes one agreement. All replicas must give the same Domain, Replicas, Round and
// FixedCoins.
type Config struct {
	Domain         []byte // sets this use of the key apart from every other
	Self, Replicas int    // from 4 to 64 replicas, numbered from 0
	Round          uint64
	Keys           Keys

	// FixedCoins makes the coins 1, 0 and a real one, in turn. A step with a fixed coin needs
	// neither CONF nor signatures.
	FixedCoins bool
	// Held keeps the instance from sending anything but its input and FINISH until Release.
	Held bool

	// Send takes a message for one peer or for Others. It must not call the Instance.
	Send func(to int, m Message)
}

// Instance is one replica's view of one agreement.
type Instance struct {
	config Config
	group  quorum.Group

	current uint32
	steps   []step   // up to current+lookahead
	dropped []uint32 // for each peer, the last step of a message that was too early to keep

	inputs, finishes votes
	input, decision  Bits
	halted           bool
}

// New starts an agreement.
func New(config Config) (*Instance, error) {
	group := quorum.Group(config.Replicas)
	if err := group.Check(config.Self); err != nil {
		return nil, err
	}
	if config.Keys == nil || config.Send == nil {
		return nil, errors.New("an agreement needs Keys and Send")
	}
	return &Instance{config: config, group: group}, nil
}

// NeedsInput reports whether Input would still count: only once, and only during step 0.
func (a *Instance) NeedsInput() bool { return a.input == 0 && a.current == 0 && !a.halted }

// Input gives this replica's vote.
func (a *Instance) Input(vote bool) {
	if !a.NeedsInput() {
		return
	}
	a.input = bit(vote)
	a.broadcast(Message{Kind: Input, Bits: a.input})
	a.run(0)
}

// Release lets an instance that was Held run in full.
func (a *Instance) Release() {
	if a.config.Held {
		a.config.Held = false
		a.run(0)
	}
}

// Decision returns the bit agreed on, once there is one.
func (a *Instance) Decision() (value, decided bool) { return a.decision == One, a.decision != 0 }

// Halted reports whether the others can finish without this replica. Until then it must be kept
// running, even if it has decided.
func (a *Instance) Halted() bool { return a.halted }

// Receive takes a peer's message. An error means that the peer is faulty; the instance is unharmed.
func (a *Instance) Receive(from int, m Message) error {
	if !a.group.Has(from) || from == a.config.Self || !m.wellFormed() {
		return errMalformed
	}
	switch {
	case m.Kind == Repeat:
		a.repeat(from, m.Step)
	case a.halted:
	case m.Step > a.current+lookahead:
		if a.dropped == nil {
			a.dropped = make([]uint32, a.group)
		}
		a.dropped[from] = max(a.dropped[from], m.Step)
	default:
		a.record(from, m)
		a.run(m.Step)
	}
	return nil
}

func (a *Instance) record(from int, m Message) {
	switch m.Kind {
	case Input:
		a.inputs.first(from, m.Bits)
		a.step(0).inits[m.Bits].Add(from)
	case Init:
		a.step(m.Step).inits[m.Bits].Add(from)
	case Aux:
		a.step(m.Step).auxes.first(from, m.Bits)
	case Conf:
		a.step(m.Step).confs.first(from, m.Bits)
	case Coin:
		a.step(m.Step).coin.Add(from, m.Share)
	case Finish:
		a.finishes.first(from, m.Bits)
	}
}

func (a *Instance) broadcast(m Message) {
	a.record(a.config.Self, m)
	a.config.Send(Others, m)
}

// run applies every rule that a change in the given step can have enabled.
func (a *Instance) run(changed uint32) {
	a.finish()
	if a.halted || a.config.Held {
		return
	}
	if changed < a.current {
		a.relay(changed)
	}
	for !a.halted && a.completeStep() {
		a.finish()
	}
}

// finish applies the rules that hold at any time.
func (a *Instance) finish() {
	for _, b := range [...]Bits{Zero, One} {
		unanimous := a.inputs[b].Len() >= a.group.All()
		if unanimous || a.finishes[b].Len() >= a.group.OneCorrect() {
			a.decide(b)
		}
		if a.finishes[b].Len() >= a.group.MostlyCorrect() {
			a.halted, a.steps, a.dropped = true, nil, nil
		}
	}
}

func (a *Instance) decide(b Bits) {
	if a.decision == 0 {
		a.decision = b
		a.broadcast(Message{Kind: Finish, Bits: b})
	}
}

// askAgain asks for what was dropped from the step that has just come within reach.
func (a *Instance) askAgain() {
	reach := a.current + lookahead
	for peer, last := range a.dropped {
		if last >= reach {
			a.config.Send(peer, Message{Kind: Repeat, Step: reach})
		}
	}
}

// repeat sends a peer what this replica has sent from that step on, once for each step asked for.
func (a *Instance) repeat(to int, first uint32) {
	send := func(m Message) { a.config.Send(to, m) }
	if a.decision != 0 {
		send(Message{Kind: Finish, Bits: a.decision})
	}
	if uint64(first) >= uint64(len(a.steps)) || !a.steps[first].repeatedTo.Add(to) {
		return
	}
	if first == 0 && a.input != 0 {
		send(Message{Kind: Input, Bits: a.input})
	}
	for r := first; int(r) < len(a.steps); r++ {
		a.steps[r].replay(a.config.Self, r, send)
	}
}
