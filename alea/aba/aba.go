// Package aba is asynchronous binary agreement, the second building block of Alea-BFT. It is
// Cobalt's protocol, with a common coin made from a threshold signature.
//
// Each replica gives an [Instance] a bit with [Instance.Input] and its peers' messages with
// [Instance.Receive], until [Instance.Halted]. All correct replicas reach the same
// [Instance.Decision], with probability 1, and it is the input of one of them. Messages may be
// late, reordered or repeated, but those between correct replicas must arrive. There are no timers.
//
// A replica holds an estimate, at first its input, and goes through steps:
//
//  1. Send INIT(estimate).
//  2. On f+1 INIT(b), send INIT(b) too, in earlier steps as well.
//  3. On 2f+1 INIT(b), accept b. Send AUX for the first bit accepted.
//  4. On n-f AUX with accepted bits, send CONF with those bits.
//  5. On n-f CONF with accepted bits, let V be those bits, and release a share of the coin.
//  6. If V is one bit, it is the new estimate, and the decision if the coin agrees. Otherwise the
//     coin is the new estimate.
//
// Whoever decides sends FINISH. A replica also decides on f+1 FINISH or on n equal inputs, and it
// halts on 2f+1 FINISH. One that has no input takes part all the same.
//
// An Instance is a pure state machine, and is not safe for concurrent use.
package aba

import core "github.com/alea-dv/dvnode/internal/bft/aba"

// Others is the addressee of a message for every replica but its sender.
const Others = core.Others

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
type Instance struct{ core core.Instance }

// New starts an agreement.
func New(config Config) (*Instance, error) {
	c := core.Config{
		Domain: config.Domain, Self: config.Self, Replicas: config.Replicas, Round: config.Round,
		Keys: config.Keys, FixedCoins: config.FixedCoins, Held: config.Held,
	}
	if config.Send != nil {
		c.Send = func(to int, m core.Message) { config.Send(to, Message{Kind(m.Kind), m.Step, Bits(m.Bits), m.Share}) }
	}
	instance, err := core.New(c)
	if err != nil {
		return nil, err
	}
	return &Instance{*instance}, nil
}

// NeedsInput reports whether Input would still count: only once, and only during step 0.
func (a *Instance) NeedsInput() bool { return a.core.NeedsInput() }

// Input gives this replica's vote.
func (a *Instance) Input(vote bool) { a.core.Input(vote) }

// Release lets an instance that was Held run in full.
func (a *Instance) Release() { a.core.Release() }

// Decision returns the bit agreed on, once there is one.
func (a *Instance) Decision() (value, decided bool) { return a.core.Decision() }

// Halted reports whether the others can finish without this replica. Until then it must be kept
// running, even if it has decided.
func (a *Instance) Halted() bool { return a.core.Halted() }

// Receive takes a peer's message. An error means that the peer is faulty; the instance is unharmed.
func (a *Instance) Receive(from int, m Message) error {
	return a.core.Receive(from, core.Message{
		Kind: core.Kind(m.Kind), Step: m.Step, Bits: core.Bits(m.Bits), Share: m.Share,
	})
}
