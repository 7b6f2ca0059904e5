package agreement_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/alea/aba"
	public "github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/agreement"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

// replica is the plainest host of a Loop: it echoes everything, and votes 0 while any head is there.
type replica struct {
	*agreement.Loop
	config  agreement.Config
	outbox  *wire.Outbox
	send    func(to int, frame []byte)
	pending []string
	log     []string
}

func newReplica(config agreement.Config, send func(int, []byte)) *replica {
	r := &replica{outbox: wire.NewOutbox(config.Self, config.Replicas), send: send}
	config.Policy, config.Send = r, r.outbox.Add
	config.Leader = func(round uint64) int { return int(round % uint64(config.Replicas)) }
	var err error
	if r.Loop, err = agreement.New(config); err != nil {
		panic(err)
	}
	r.config = config
	return r
}

func (r *replica) Echo(agreement.Slot, *vcbc.Value) agreement.Audience { return agreement.Sender }
func (r *replica) Verify(agreement.Slot) bool                          { return true }

// Reject waits for a correct sender's head, or a faulty one could keep the run from ever resting.
func (r *replica) Reject(round uint64, _ int) bool {
	for queue := range r.config.Replicas {
		if head := r.Peek(r.Head(queue)); round == r.Round() && head != nil && head.Delivered() &&
			string(head.Value().Data) == "same" {
			return true
		}
	}
	return false
}

func (r *replica) Receive(from int, frame []byte) error {
	messages, err := wire.Decode(nil, frame)
	for i := range messages {
		err = errors.Join(err, r.Loop.Receive(from, &messages[i]))
	}
	return err
}

func (r *replica) Advance(time.Time) time.Time {
	for {
		for ; len(r.pending) > 0 && r.Undelivered() < r.config.Depth; r.pending = r.pending[1:] {
			r.Broadcast([]byte(r.pending[0]))
		}
		r.Loop.Advance()
		value, slot := r.Ordered()
		if value == nil {
			r.outbox.Flush(r.send)
			return time.Time{}
		}
		r.log = append(r.log, fmt.Sprintf("%d/%d=%s", slot.Queue, slot.Sequence, value.Data))
		r.Pop()
	}
}

// The allowances for the future are as small as can be, so that much is dropped and asked for again.
// Correct replicas all send one value, and every copy of it must be ordered.
func TestSimulation(t *testing.T) {
	sim.Seeds(t, 400, func(seed uint64, trace io.Writer) error {
		w := sim.New(seed, sim.Replicas(seed), trace)
		n := w.Group.All()
		config := agreement.Config{
			Replicas: n, Window: []int{1, 2, n, 3 * n}[w.Rand.IntN(4)], InFull: w.Chance(2), FixedCoins: !w.Chance(3),
			Ahead: w.Rand.Uint64N(2), Depth: 1 + w.Rand.Uint64N(2),
		}
		w.Weather.FixedCoins = config.FixedCoins
		w.Logf("%+v", config)
		w.Storm(10)
		start := func(id int, values ...string) (r *replica, p *sim.Process) {
			p = w.Start(id, func(p *sim.Process) sim.Node {
				config.Self, config.Keys = id, p.Keys
				r = newReplica(config, p.Send)
				r.pending = values
				return r
			})
			return r, p
		}
		var correct []*replica
		var want []string
		for id, fault := range w.DrawFaults() {
			if !w.Faulty.Has(id) {
				r, _ := start(id, slices.Repeat([]string{"same"}, w.Rand.IntN(4))...)
				for i := range r.pending {
					want = append(want, fmt.Sprintf("%d/%d=same", id, i))
				}
				correct = append(correct, r)
				continue
			}
			_, p := start(id, "x", "y")
			w.Corrupt(p, fault, sim.Props{Values: [][]byte{[]byte("x"), []byte("z")}})
			if fault == sim.Crash {
				w.After(w.Within(20), p.Crash)
			} else if fault > sim.Crash {
				_, twin := start(id, "z", "x")
				p.Peers = w.Some()
				twin.Peers = ^p.Peers
			}
		}
		_ = w.Run(5e6)
		for _, r := range correct {
			if !slices.Equal(r.log, correct[0].log) {
				w.Failf("total order: %d has %v and %d has %v", correct[0].config.Self, correct[0].log, r.config.Self,
					r.log)
			}
		}
		got := slices.DeleteFunc(slices.Sorted(slices.Values(correct[0].log)), func(entry string) bool {
			return !strings.HasSuffix(entry, "same")
		})
		for _, entry := range want {
			if i := slices.Index(got, entry); i < 0 || slices.Contains(got[i+1:], entry) {
				w.Failf("validity and integrity: %s is not ordered exactly once in %v", entry, got)
			}
		}
		return w.Run(0)
	})
}

// lone is replica 3 of 4, whose peers are played by the test.
type lone struct {
	*replica
	sent []string // to replica 0
}

func newLone(config agreement.Config) *lone {
	l := &lone{}
	config.Self, config.Replicas, config.Keys = 3, 4, sim.NewKeys(3, 4)
	l.replica = newReplica(config, func(to int, frame []byte) {
		if to == 0 {
			l.sent = append(l.sent, strings.Split(sim.Describe(frame), "; ")...)
		}
	})
	return l
}

func (l *lone) hear(from int, m wire.Message) error {
	defer l.Advance(time.Time{})
	return l.Receive(from, wire.Append(nil, m))
}

func (l *lone) fill(queue int, sequence uint64, value string) {
	proof := sim.Proof(public.Config{Replicas: 4, Sender: queue, Sequence: sequence}, []byte(value))
	_ = l.hear(1, wire.Message{
		Kind: wire.Filler, Queue: queue, Number: sequence, Value: []byte(value), Signature: proof,
	})
}

func (l *lone) end(round uint64, bits aba.Bits) {
	for peer := 1; peer < 3; peer++ {
		_ = l.hear(peer, wire.Message{Kind: wire.Finish, Number: round, Bits: uint8(bits)})
	}
}

func TestHeadAdvancesOnlyWhenItsRoundDecides1(t *testing.T) {
	l := newLone(agreement.Config{Window: 1, Depth: 2})
	l.fill(0, 0, "a")
	l.fill(1, 0, "a")
	l.fill(1, 1, "b")
	l.fill(2, 0, "c")
	for round, bits := range []aba.Bits{aba.One, aba.One, aba.Zero} {
		l.end(uint64(round), bits)
	}
	if got := fmt.Sprint(l.log, l.Head(1), l.Head(2)); got != "[0/0=a 1/0=a] {1 1} {2 0}" {
		t.Errorf("the log and the heads are %s", got)
	}
}

func TestALaterPassVotes1OnlyWithEverySlotThatItMayBeAbout(t *testing.T) {
	l := newLone(agreement.Config{Window: 12, Depth: 4})
	expect := func(when string, want ...string) {
		t.Helper()
		inputs := slices.DeleteFunc(l.sent, func(m string) bool { return !strings.HasPrefix(m, "INPUT") })
		if l.sent = nil; !slices.Equal(inputs, want) {
			t.Errorf("%s: voted %q, want %q", when, inputs, want)
		}
	}
	l.fill(1, 0, "a")
	l.fill(1, 2, "c")
	expect("without slot 1", "INPUT round=1 1")
	l.fill(1, 1, "b")
	expect("with all three", "INPUT round=5 1", "INPUT round=9 1")

	l.fill(2, 0, "a")
	expect("with one slot", "INPUT round=2 1")
	l.end(2, aba.Zero)
	expect("once its round has refused it", "INPUT round=6 1")
}

func TestLaterRoundsGoOnlyAsFarAsTheirInputsUnlessInFull(t *testing.T) {
	for _, inFull := range []bool{false, true} {
		l := newLone(agreement.Config{Window: 2, Depth: 1, InFull: inFull})
		l.fill(1, 0, "a")
		l.fill(2, 0, "a")
		for peer := range 2 {
			_ = l.hear(peer, wire.Message{Kind: wire.Input, Number: 1, Bits: uint8(aba.One)})
		}
		want := []string{"INPUT round=1 1"}
		if inFull {
			want = append(want, "AUX round=1 step=0 1")
		}
		if !slices.Equal(l.sent, want) {
			t.Errorf("in full %v: sent %q", inFull, l.sent)
		}
	}
}

func TestOldRoundsAndValuesAreForgotten(t *testing.T) {
	l := newLone(agreement.Config{Window: 1, Depth: 1, Keep: 2})
	l.fill(0, 0, "a")
	for round, bits := range []aba.Bits{aba.One, aba.Zero, aba.Zero} {
		l.end(uint64(round), bits)
		for _, kind := range []wire.Kind{wire.FillGap, wire.Repeat} {
			if err := l.hear(0, wire.Message{Kind: kind}); errors.Is(err, agreement.ErrForgotten) != (round == 2) {
				t.Errorf("after round %d, %v for round 0 gave %v", round, kind, err)
			}
		}
	}
	if _, kept := l.Decision(0); kept || l.Peek(agreement.Slot{}) != nil {
		t.Error("round 0 or its value is still held")
	}
}

func TestResumeAsksForWhatWasDropped(t *testing.T) {
	l := newLone(agreement.Config{Window: 1, Depth: 1})
	_ = l.hear(0, wire.Message{Kind: wire.Input, Number: 40, Bits: uint8(aba.One)})
	_ = l.hear(0, wire.Message{Kind: wire.Send, Number: 9, Value: []byte("a")})
	l.Resume(40, []uint64{9, 0, 0, 5})
	l.Broadcast([]byte("b"))
	l.Advance(time.Time{})
	if want := []string{"REPEAT round=40 step=0", "RESEND queue=0/9",
		`SEND queue=3/5 "b"`}; !slices.Equal(l.sent, want) {
		t.Errorf("sent %q, want %q", l.sent, want)
	}
}

func TestOwnValueIsResentOncePerPeer(t *testing.T) {
	l := newLone(agreement.Config{Window: 1, Depth: 1})
	l.Broadcast([]byte("a"))
	for range 5 {
		_ = l.hear(0, wire.Message{Kind: wire.Resend, Queue: 3})
	}
	if want := slices.Repeat([]string{`SEND queue=3/0 "a"`}, 2); !slices.Equal(l.sent, want) {
		t.Errorf("sent %q, want %q", l.sent, want)
	}
}
