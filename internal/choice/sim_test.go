package choice

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/testing/sim"
	"github.com/alea-dv/dvnode/oneshot"
)

const last = 40 * sim.Delay

var head, staleHead = Hash{1}, Hash{2}

// world is one choice on a simulated network.
type world struct {
	*sim.World
	name      []byte
	order     []int
	demoted   quorum.Set
	byzantine quorum.Set
	members   []*member
	// lateStart has the last moment pass before the instance begins.
	lateStart bool
}

// member is an Instance with its host and its transport.
type member struct {
	*Instance
	world   *world
	process *sim.Process
	// lie, if set, turns each message about blocks into those that really leave.
	lie       func(to int, m message) []message
	outcome   *Decision
	decidedAt time.Duration
	copies    map[[2]Hash]int // of each body, by addressee and hash
	blamed    quorum.Set
}

func newWorld(seed uint64, n int, trace io.Writer) *world {
	w := &world{World: sim.New(seed, n, trace), name: strconv.AppendUint(nil, seed, 10)}
	w.order, w.Weather.FixedCoins = drawOrder(w.name, seed, w.Group), true
	return w
}

// block returns a body. Checks refuse one that is named "invalid", and doubt one that is named "doubtful".
func block(name string, large bool) []byte {
	if large {
		return append([]byte(name), make([]byte, smallBody)...)
	}
	return []byte(name)
}

func (w *world) start(id int, learner bool) *member {
	m := &member{world: w, copies: map[[2]Hash]int{}}
	w.members = append(w.members, m)
	w.Start(id, func(p *sim.Process) sim.Node {
		m.process = p
		operator, err := oneshot.NewOperator(oneshot.Config{Self: id, Operators: w.Group.All(), Keys: p.Keys})
		if err != nil {
			panic(err)
		}
		moment := time.Unix(0, 0)
		if !w.lateStart {
			moment = moment.Add(last)
		}
		m.Instance, err = NewInstance(Config{
			Operator: operator, Self: id, Operators: w.Group.All(), Instance: w.name, Learner: learner,
			Turn: uint64(w.order[0]), Transport: m, Demoted: w.demoted, Last: moment, Check: m.check,
			Violation: func(peer int, _ error) { m.blamed.Add(peer) },
		})
		if err != nil {
			panic(err)
		}
		return m
	})
	return m
}

func (m *member) check(_ Bid, body []byte) oneshot.Verdict {
	switch {
	case m.world.byzantine.Has(m.process.ID):
	case bytes.HasPrefix(body, []byte("invalid")):
		return oneshot.Invalid
	case bytes.HasPrefix(body, []byte("doubtful")):
		return oneshot.NotYet
	}
	return oneshot.Valid
}

func (m *member) Up(to int) bool                { return m.process.Up(to) }
func (m *member) SendBulk(to int, frame []byte) { m.Send(to, frame) }

func (m *member) Send(to int, frame []byte) {
	if !isChoice(frame) {
		m.process.Send(to, frame)
		return
	}
	honest, err := decode(frame)
	if err != nil {
		m.world.Failf("%v sends what cannot be read", m.process)
	}
	if len(honest.body) > 0 {
		m.copies[[2]Hash{{byte(to)}, sha256.Sum256(honest.body[:min(len(honest.body), 32)])}]++
	}
	messages := []message{honest}
	if m.lie != nil {
		messages = m.lie(to, honest)
	}
	// The simulator's own faults are for the agreement's messages, and would drop these.
	tamper := m.process.Tamper
	m.process.Tamper = nil
	for _, sent := range messages {
		m.world.Logf("%v sends %d kind %d #%x %.12q", m.process, to, sent.kind, sent.claim.Hash[:3], sent.body)
		m.process.Send(to, sent.encode())
	}
	m.process.Tamper = tamper
}

func (m *member) Advance(now time.Time) time.Time {
	wake := m.Instance.Advance(now)
	if d, ok := m.Decision(); ok && m.outcome == nil {
		m.outcome, m.decidedAt = &d, m.world.Now()
		m.world.Logf("%v decides %.12q of %d (%v)", m.process, d.Body, d.Owner, d.Agreed.Path)
	}
	return wake
}

func (m *member) after(d time.Duration, action func()) {
	m.world.After(d, func() { action(); m.process.Poke() })
}

func (m *member) offerAfter(d time.Duration, body []byte, parent Hash, value uint64) {
	height := uint64(9)
	if parent == staleHead {
		height--
	}
	m.after(d, func() { _ = m.Offer(body, parent, height, value) })
}

// withhold sends bodies only to some.
func withhold(but quorum.Set) func(int, message) []message {
	return func(to int, m message) []message {
		if but.Has(to) {
			return []message{m}
		} else if m.body = nil; m.kind == kindBody {
			return nil
		}
		return []message{m}
	}
}

// equivocate claims another block to each of so many groups of peers, and sends it along.
func equivocate(groups int, name string) func(int, message) []message {
	return func(to int, m message) []message {
		if m.kind != kindClaim {
			return []message{m}
		}
		m.body = fmt.Append(nil, name, to%groups)
		m.claim.Hash = sha256.Sum256(m.body)
		return []message{m}
	}
}

// garble lies about values, parents and bodies, and asks for whatever it hears of.
func (w *world) garble(_ int, m message) []message {
	lie := m
	switch w.Rand.IntN(5) {
	case 0:
		lie.claim.Value = []uint64{0, 95, math.MaxUint64}[w.Rand.IntN(3)]
	case 1:
		lie.claim.Parent, lie.claim.Height = Hash{byte(w.Rand.IntN(4))}, w.Rand.Uint64N(20)
	case 2:
		lie.body = []byte("something else")
	case 3:
		lie.claim.Hash = w.members[w.Rand.IntN(len(w.members))].own().Hash
	case 4:
		lie = message{kind: kindWantAgain, claim: w.members[w.Rand.IntN(len(w.members))].own()}
	}
	return [][]message{{lie}, {lie, m}, {m, lie, lie}}[w.Rand.IntN(3)]
}

func (w *world) startByzantine(id int, fault sim.Fault, large bool) {
	names := []string{"made up", "invalid", "doubtful"}
	values := []uint64{0, 100, 1000, math.MaxUint64}
	start := func() *member {
		m := w.start(id, false)
		name := fmt.Sprint(names[w.Rand.IntN(3)], len(w.members))
		m.offerAfter(w.Within(2), block(name, large), []Hash{head, head, {7}}[w.Rand.IntN(3)], values[w.Rand.IntN(4)])
		m.lie = []func(int, message) []message{
			nil, withhold(0), withhold(w.Some()), equivocate(1+w.Rand.IntN(13), name), w.garble,
		}[w.Rand.IntN(5)]
		return m
	}
	m := start()
	if fault == sim.Twins {
		start()
	}
	// It may propose a block that nobody claimed, under any name, and send that block along.
	body := []byte("unclaimed")
	framed := Bid{w.Rand.IntN(w.Group.All()), Claim{sha256.Sum256(body), head, 9, 100}}
	if w.Chance(4) {
		m.held[framed.Hash] = body
		_ = m.agreement.Propose(framed.encode())
	}
	bodiless := Bid{id, Claim{Hash{9}, head, 9, 100}}
	w.Corrupt(m.process, fault, sim.Props{Values: [][]byte{framed.encode(), bodiless.encode(), []byte("junk")}})
}

func TestSimulation(t *testing.T) { sim.Seeds(t, 1200, simulate) }

// simulate has anything go wrong, and checks what must hold whatever happens.
func simulate(seed uint64, trace io.Writer) error {
	w := newWorld(seed, sim.Replicas(seed), trace)
	w.Storm(3)
	faults, large, spread := w.DrawFaults(), w.Chance(4), []int{1, 3, 60}[w.Rand.IntN(3)]
	for id := range w.Faulty.Members() {
		if faults[id] != sim.Crash && faults[id] != sim.Restart {
			w.byzantine.Add(id)
		}
	}
	hasBlock, confused := false, w.Chance(4)
	for id := range w.Group.All() {
		if confused {
			w.demoted = w.Some()
		}
		if w.byzantine.Has(id) {
			w.startByzantine(id, faults[id], large)
			continue
		}
		m := w.start(id, false)
		if w.Chance(5) {
			m.after(w.Within(spread), func() { m.Decline(head, 9) })
		}
		if !hasBlock || !w.Chance(5) {
			name := fmt.Sprint([]string{"block", "block", "block", "doubtful"}[w.Rand.IntN(4)], id)
			parent, value := []Hash{head, head, staleHead}[w.Rand.IntN(3)], []uint64{100, 95, 1000}[w.Rand.IntN(3)]
			m.offerAfter(w.Within(spread), block(name, large), parent, value)
			hasBlock = hasBlock || !w.Faulty.Has(id)
		}
		if down := w.Within(10); w.Faulty.Has(id) {
			w.After(down, m.process.Crash)
			if faults[id] == sim.Restart {
				w.After(down+1+w.Within(40), func() { w.start(id, true) })
			}
		}
	}
	_, err := w.finish()
	return err
}

// finish runs the world to its end, checks what must hold there, and returns the correct operators.
func (w *world) finish() (correct []*member, _ error) {
	_ = w.Run(2e6)
	var first *Decision
	for _, m := range w.members {
		if w.byzantine.Has(m.process.ID) {
			continue
		}
		w.checkBounds(m)
		d := m.outcome
		if d == nil {
			if !m.process.Crashed() {
				w.Failf("termination: %v has not decided", m.process)
			}
			continue
		}
		if first == nil {
			first = d
		}
		if d.Bid != first.Bid || sha256.Sum256(d.Body) != d.Hash {
			w.Failf("agreement: %v decided %+v, and another %+v", m.process, d.Bid, first.Bid)
		}
		if bytes.HasPrefix(d.Body, []byte("invalid")) {
			w.Failf("validity: %v decided an invalid block", m.process)
		}
		if d.Confirmed && !w.byzantine.Has(d.Owner) && w.firstLife(d.Owner).own() != d.Claim {
			w.Failf("%v holds %d to a claim that it never made", m.process, d.Owner)
		}
		if !w.Faulty.Has(m.process.ID) {
			correct = append(correct, m)
		}
	}
	return correct, w.Run(0)
}

func (w *world) firstLife(id int) *member {
	for _, m := range w.members {
		if m.process.ID == id {
			return m
		}
	}
	return nil
}

func (w *world) checkBounds(m *member) {
	if m.blamed&^w.Faulty != 0 {
		w.Failf("%v blames a correct operator", m.process)
	}
	if n := w.Group.All(); len(m.held) > 3*n+1 || len(m.verdicts) > 2*n {
		w.Failf("%v holds %d bodies and has checked %d", m.process, len(m.held), len(m.verdicts))
	}
	for key, copies := range m.copies {
		limit := 1 + min(1, w.byzantine.Len()) // One that claims another's hash can cause a second copy.
		to := int(key[0][0])
		if w.Faulty.Has(to) {
			limit += maxRepeats
		}
		if copies > limit {
			w.Failf("%v sent %d a body %d times", m.process, to, copies)
		}
	}
}

// With a timely network, faulty operators can neither keep a block from being decided before the last
// moment, nor win out of turn, nor have a cheap block of a correct operator win.
func TestSimulationOfATimelyNetwork(t *testing.T) {
	sim.Seeds(t, 800, func(seed uint64, trace io.Writer) error {
		w := newWorld(seed, []int{4, 4, 5, 7}[seed%4], trace)
		faults, large := w.DrawFaults(), w.Chance(4)
		if w.byzantine = w.Faulty; w.Chance(2) {
			w.demoted = w.Faulty
		}
		rich, firstRich := quorum.Set(0), -1
		for _, id := range w.Rand.Perm(w.Group.All()) {
			if !w.Faulty.Has(id) && (rich.Len() < w.Group.OneCorrect() || w.Chance(2)) {
				rich.Add(id)
			}
		}
		for turn, id := range w.order {
			if w.Faulty.Has(id) {
				w.startByzantine(id, faults[id], large)
				continue
			}
			value := uint64(10)
			if rich.Has(id) {
				if value = 95 + w.Rand.Uint64N(6); firstRich < 0 {
					firstRich = turn
				}
			}
			w.start(id, false).offerAfter(4*sim.Delay+w.Within(1), block(fmt.Sprint("block", id), large), head, value)
		}
		var inTurn quorum.Set
		for _, id := range w.order[:firstRich] {
			inTurn |= 1 << id & w.Faulty &^ w.demoted
		}
		correct, err := w.finish()
		for _, m := range correct {
			d := m.outcome
			if m.decidedAt >= last || inTurn == 0 && (!rich.Has(d.Owner) || d.Value < 95 || !d.Confirmed) {
				return fmt.Errorf("%v decided at %v on %+v, confirmed %v; the order is %v, and the rich are %b",
					m.process, m.decidedAt, d.Bid, d.Confirmed, w.order, rich)
			}
		}
		return err
	})
}
