package aba_test

import (
	"io"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/alea/aba"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

type node struct {
	*aba.Instance
	process *sim.Process
	outbox  *wire.Outbox
}

func (r *node) Receive(from int, frame []byte) error {
	messages, err := wire.Decode(nil, frame)
	for _, m := range messages {
		if err == nil {
			err = r.Instance.Receive(from, aba.Message{
				Kind: aba.Kind(m.Kind - wire.Input), Step: m.Step, Bits: aba.Bits(m.Bits), Share: m.Signature,
			})
		}
	}
	return err
}

func (r *node) Advance(time.Time) time.Time {
	r.outbox.Flush(r.process.Send)
	return time.Time{}
}

func start(w *sim.World, id int, round uint64, input bool) *node {
	r := &node{outbox: wire.NewOutbox(id, w.Group.All())}
	r.process = w.Start(id, func(p *sim.Process) sim.Node {
		r.Instance, _ = aba.New(aba.Config{
			Self: id, Replicas: w.Group.All(), Round: round, Keys: p.Keys, FixedCoins: w.Weather.FixedCoins, Held: true,
			Send: func(to int, m aba.Message) {
				r.outbox.Add(to, wire.Message{
					Kind: wire.Input + wire.Kind(m.Kind), Step: m.Step, Bits: uint8(m.Bits), Signature: m.Share,
				})
			},
		})
		return r
	})
	w.After(w.Within(2), func() { r.Release(); r.process.Poke() })
	w.After(w.Within(3), func() {
		w.Logf("%v votes %v", r.process, input)
		r.Input(input)
		r.process.Poke()
	})
	return r
}

// Inputs are split far more often here than in the protocols on top.
func TestSimulation(t *testing.T) {
	sim.Seeds(t, 4000, func(seed uint64, trace io.Writer) error {
		w := sim.New(seed, sim.Replicas(seed), trace)
		w.Weather.FixedCoins = w.Chance(2)
		w.Storm(3)
		faults, ones := w.DrawFaults(), w.Some()
		var correct []*node
		inputs := map[bool]bool{}
		for id := range w.Group.All() {
			switch input := ones.Has(id); {
			case !w.Faulty.Has(id):
				correct, inputs[input] = append(correct, start(w, id, seed, input)), true
			case faults[id] == sim.Flatter || faults[id] == sim.Replay:
				w.Start(id, func(p *sim.Process) sim.Node { return sim.Flatterer(p, nil) })
			case faults[id] == sim.Twins || faults[id] == sim.Restart:
				side := w.Some()
				start(w, id, seed, true).process.Peers, start(w, id, seed, false).process.Peers = side, ^side
			case faults[id] == sim.Crash:
				w.After(w.Within(10), start(w, id, seed, input).process.Crash)
			case faults[id] == sim.Equivocate:
				w.Corrupt(start(w, id, seed, input).process, sim.Lie, sim.Props{})
			default:
				w.Corrupt(start(w, id, seed, input).process, faults[id], sim.Props{Values: [][]byte{nil}})
			}
		}
		_ = w.Run(1e6)
		agreed, _ := correct[0].Decision()
		for _, r := range correct {
			switch value, _ := r.Decision(); {
			case !r.Halted():
				w.Failf("termination: %v has not halted", r.process)
			case value != agreed:
				w.Failf("agreement: %v and %v differ", correct[0].process, r.process)
			case !inputs[value]:
				w.Failf("validity: no correct replica voted %v", value)
			}
		}
		return w.Run(0)
	})
}

// One faulty peer alone can make a replica neither speak nor decide.
func FuzzReceive(f *testing.F) {
	f.Add([]byte{0, 0, 1, 1, 0, 2, 5, 0, 2, 6, 0, 0})
	f.Fuzz(func(t *testing.T, script []byte) {
		a, err := aba.New(aba.Config{
			Replicas: 4, Keys: sim.NewKeys(0, 4), Send: func(_ int, m aba.Message) { t.Fatalf("sent %+v", m) },
		})
		if err != nil {
			t.Fatal(err)
		}
		for ; len(script) >= 3; script = script[3:] {
			_ = a.Receive(1, aba.Message{
				Kind: aba.Kind(script[0]), Step: uint32(int8(script[1])), Bits: aba.Bits(script[2]), Share: script,
			})
		}
		if _, decided := a.Decision(); decided {
			t.Fatal("decided")
		}
	})
}
