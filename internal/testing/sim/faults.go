package sim

import (
	"crypto/sha256"

	"github.com/alea-dv/dvnode/alea/aba"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// Tamper stands between an honest state machine and the network, and makes a Byzantine replica of it.
// Each call of send must leave the frame within wire.MaxMessages, or the peer drops it whole.
type Tamper func(to int, m wire.Message, send func(wire.Message))

// Fault is a way to be faulty.
type Fault uint8

// The faults. Corrupt brings about those from Silent to Flood; the rest need the test's help.
const (
	Silent     Fault = iota // with its links up
	Selective               // sends to only some
	Equivocate              // tells peers of different values
	Lie                     // votes as it likes, against the coin if it knows it
	Forge                   // sends bad shares and proofs
	Replay                  // sends what it has heard elsewhere as its own
	Flood                   // sends messages from the future, and repeats its requests
	Crash                   // see Process.Crash
	Restart                 // see World.Start
	Twins                   // see World.Start
	Flatter                 // see Flatterer
	faults
)

func (f Fault) String() string {
	return [...]string{
		"silent", "selective", "equivocating", "lying", "forging", "replaying", "flooding",
		"crashing", "restarting", "twins", "flattering",
	}[f]
}

// DrawFaults fills Faulty with up to f replicas, and returns a fault for each, by replica.
func (w *World) DrawFaults() []Fault {
	count := w.Group.Faults()
	if w.Chance(4) {
		count = w.Rand.IntN(count + 1)
	}
	drawn := make([]Fault, w.Group)
	fault, alike := Fault(w.Rand.IntN(int(faults))), w.Chance(2)
	for _, id := range w.Rand.Perm(w.Group.All())[:count] {
		if !alike {
			fault = Fault(w.Rand.IntN(int(faults)))
		}
		w.Faulty.Add(id)
		drawn[id] = fault
		w.Logf("%d is %v", id, fault)
	}
	return drawn
}

// Props is what a Byzantine replica has to work with.
type Props struct {
	Values    [][]byte       // to put in place of its own; at least one
	Elsewhere []wire.Message // recorded in another instance, under the same keys
}

// Corrupt gives a process a fault.
func (w *World) Corrupt(p *Process, fault Fault, props Props) {
	switch fault {
	case Silent:
		p.Peers = 0
	case Selective:
		p.Peers = w.Some()
	case Equivocate:
		p.Tamper = w.equivocate(props.Values)
	case Lie:
		p.Tamper = w.lie
	case Forge:
		p.Tamper = w.forge
	case Replay:
		p.Tamper = w.replay(p, props.Elsewhere)
	case Flood:
		p.Tamper = w.flood(p.ID, props.Values)
	}
}

func (w *World) equivocate(values [][]byte) Tamper {
	return func(_ int, m wire.Message, send func(wire.Message)) {
		for more := true; more; more = w.Chance(4) {
			switch other := values[w.Rand.IntN(len(values))]; m.Kind {
			case wire.Send, wire.Filler, wire.Supply:
				m.Value = other
			case wire.Commit, wire.Decided:
				m.Hash = sha256.Sum256(other)
			}
			send(m)
		}
	}
}

func (w *World) lie(_ int, m wire.Message, send func(wire.Message)) {
	if !m.Kind.IsVote() || m.Bits == 0 {
		send(m)
		return
	}
	m.Bits = uint8(aba.Zero) << w.Rand.IntN(2)
	if known := w.knownCoin(m.Number, m.Step); known != 0 && w.Chance(2) {
		m.Bits = uint8(aba.Both &^ known)
	}
	send(m)
	if w.Chance(2) {
		m.Kind, m.Bits = []wire.Kind{wire.Init, wire.Aux, wire.Conf}[w.Rand.IntN(3)], uint8(aba.Zero)<<w.Rand.IntN(2)
		send(m)
	}
	if w.Chance(4) {
		send(wire.Message{Kind: wire.Finish, Number: m.Number, Bits: m.Bits})
	}
}

func (w *World) forge(_ int, m wire.Message, send func(wire.Message)) {
	junk := encode(w.Rand.Uint64())[:8>>w.Rand.IntN(5)]
	if m.Signature != nil && !w.Chance(4) {
		m.Signature = junk
	}
	send(m)
	if m.Kind == wire.Send {
		send(wire.Message{
			Kind: wire.Final, Queue: m.Queue, Number: m.Number, Hash: sha256.Sum256(m.Value), Signature: junk,
		})
		send(wire.Message{
			Kind: wire.Filler, Queue: w.Rand.IntN(w.Group.All()), Number: m.Number, Value: m.Value, Signature: junk,
		})
	}
}

// eavesdropper keeps the values and proofs that a node receives.
type eavesdropper struct {
	Node
	values map[[sha256.Size]byte][]byte
	proofs []wire.Message
}

func (e *eavesdropper) Receive(from int, frame []byte) error {
	messages, _ := wire.Decode(nil, frame)
	for _, m := range messages {
		e.hear(m)
	}
	return e.Node.Receive(from, frame)
}

func (e *eavesdropper) hear(m wire.Message) {
	switch m.Kind {
	case wire.Send:
		e.values[sha256.Sum256(m.Value)] = m.Value
	case wire.Final:
		e.proofs = append(e.proofs, m)
	}
}

// replay passes off the proofs of other instances, senders and slots as proofs for this one.
func (w *World) replay(p *Process, elsewhere []wire.Message) Tamper {
	heard := &eavesdropper{Node: p.node, values: make(map[[sha256.Size]byte][]byte)}
	p.node = heard
	for _, m := range elsewhere {
		heard.hear(m)
	}
	return func(_ int, m wire.Message, send func(wire.Message)) {
		if len(elsewhere) > 0 {
			send(elsewhere[w.Rand.IntN(len(elsewhere))])
		}
		if len(heard.proofs) > 0 {
			proof := heard.proofs[w.Rand.IntN(len(heard.proofs))]
			if w.Chance(2) {
				proof.Queue = p.ID
			}
			if m.Kind.IsBroadcast() {
				proof.Number = m.Number
			}
			send(wire.Message{
				Kind: wire.Filler, Queue: proof.Queue, Number: proof.Number, Value: heard.values[proof.Hash],
				Signature: proof.Signature,
			})
		}
		send(m)
	}
}

func (w *World) flood(self int, values [][]byte) Tamper {
	budget := 50 * w.Group.All() // Requests are answered, and the run must end.
	return func(_ int, m wire.Message, send func(wire.Message)) {
		send(m)
		for range min(budget, 5) {
			budget--
			value := values[w.Rand.IntN(len(values))]
			junk := wire.Message{
				Kind:   wire.Kind(1 + w.Rand.IntN(int(wire.Passed))),
				Queue:  []int{self, w.Rand.IntN(w.Group.All())}[w.Rand.IntN(2)],
				Number: w.farAhead(m.Number), Step: uint32(w.farAhead(uint64(m.Step))), Bits: uint8(w.Rand.IntN(3)),
				Hash: sha256.Sum256(value), Signature: encode(w.Rand.Uint64()), Value: value,
			}
			send(junk)
		}
	}
}

func (w *World) farAhead(of uint64) uint64 {
	return []uint64{0, of, of + w.Rand.Uint64N(8), w.Rand.Uint64(), ^uint64(0)}[w.Rand.IntN(5)]
}
