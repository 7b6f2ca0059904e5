package oneshot

import (
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

func TestSimulation(t *testing.T) { sim.Seeds(t, 2000, simulate) }

const invalid = "invalid"

var cluster = []byte("cluster")

// run is one instance in a simulated world, with the checks that every run must pass.
type run struct {
	*sim.World
	mode         Mode
	usuallyAgree bool
	name         []byte
	members      []*member // every life of every operator that runs the real code
	byzantine    quorum.Set

	proposed  map[vcbc.Hash]quorum.Set
	committed map[vcbc.Hash]quorum.Set
	echoed    map[echoName]quorum.Set
}

type echoName struct {
	queue int
	hash  vcbc.Hash
}

// member is an Instance with its host.
type member struct {
	*Instance
	run       *run
	process   *sim.Process
	doubting  bool // its check answers NotYet
	contrary  bool // its check answers Invalid
	outcome   *Decision
	decidedAt time.Duration
	said      map[statement]vcbc.Hash
}

// statement is something that a correct operator says in only one way.
type statement struct {
	kind  wire.Kind
	queue int
	round uint64
	step  uint32
}

func newRun(w *sim.World, mode Mode, usuallyAgree bool, name []byte) *run {
	r := &run{
		World: w, mode: mode, usuallyAgree: usuallyAgree, name: name,
		proposed: map[vcbc.Hash]quorum.Set{}, committed: map[vcbc.Hash]quorum.Set{}, echoed: map[echoName]quorum.Set{},
	}
	w.Weather.FixedCoins = mode == Fast
	w.Watch = r.watch
	return r
}

func (r *run) guarded() bool { return r.mode == Fast && r.usuallyAgree }

func (r *run) start(id int, learner bool) *member {
	m := &member{run: r, said: map[statement]vcbc.Hash{}}
	r.members = append(r.members, m)
	m.process = r.Start(id, func(p *sim.Process) sim.Node {
		operator, err := NewOperator(Config{
			Cluster: cluster, Self: id, Operators: r.Group.All(), Mode: r.mode, Keys: p.Keys,
		})
		if err != nil {
			panic(err)
		}
		m.Instance, err = operator.NewInstance(Options{
			Instance: r.name, UsuallyAgree: r.usuallyAgree, Learner: learner, Transport: p, Check: m.verdict,
			Violation: func(peer int, err error) {
				if !r.Faulty.Has(peer) && !r.byzantine.Has(id) {
					r.Failf("%v blames %d, which is correct: %v", p, peer, err)
				}
			},
		})
		if err != nil {
			panic(err)
		}
		return m
	})
	return m
}

func (m *member) verdict(_ int, value []byte) Verdict {
	switch {
	case m.run.byzantine.Has(m.self):
		return Valid
	case m.doubting:
		return NotYet
	case m.contrary || string(value) == invalid:
		return Invalid
	}
	return Valid
}

// after calls the instance from its host.
func (m *member) after(d time.Duration, what string, action func()) {
	m.run.After(d, func() {
		m.run.Logf("%v %s", m.process, what)
		action()
		m.process.Poke()
	})
}

func (m *member) proposeAfter(d time.Duration, value []byte) {
	m.after(d, "proposes "+string(value), func() { _ = m.Propose(value) })
}

func (m *member) Advance(now time.Time) time.Time {
	wake := m.Instance.Advance(now)
	d, ok := m.Decision()
	if m.outcome != nil && (!ok || string(d.Value) != string(m.outcome.Value)) {
		m.run.Failf("integrity: %v decided %q and then %q", m.process, m.outcome.Value, d.Value)
	}
	if ok && m.outcome == nil {
		m.outcome, m.decidedAt = new(d), m.run.Now()
		m.run.Logf("%v decides %s (%v)", m.process, d.Value, d.Path)
	}
	return wake
}

// watch records what the honest say, and checks that none of them contradicts itself.
func (r *run) watch(from *sim.Process, to int, m *wire.Message) {
	if r.byzantine.Has(from.ID) {
		return
	}
	sender := r.members[slices.IndexFunc(r.members, func(m *member) bool { return m.process == from })]
	if sender.options.Learner && m.Kind != wire.Decided && m.Kind != wire.Query && m.Kind != wire.Want {
		r.Failf("learner %v sends %v", from, m)
	}
	content := m.Hash
	switch m.Kind {
	case wire.Send:
		content = sender.own().Hash
		r.proposed[content] |= 1 << from.ID
	case wire.Echo:
		r.echoed[echoName{m.Queue, m.Hash}] |= 1 << from.ID
	case wire.Commit:
		r.committed[m.Hash] |= 1 << from.ID
	case wire.Input, wire.Aux, wire.Conf, wire.Finish:
		content[0] = m.Bits
	case wire.Decided:
	default:
		return
	}
	key := statement{m.Kind, m.Queue, m.Number, m.Step}
	if before, ok := sender.said[key]; !ok {
		sender.said[key] = content
	} else if before != content {
		r.Failf("integrity: %v contradicts itself with %v to %d", from, m, to)
	}
}

func simulate(seed uint64, trace io.Writer) error {
	w := sim.New(seed, sim.Replicas(seed), trace)
	mode, usuallyAgree := Fast, !w.Chance(3)
	if w.Chance(4) {
		mode = Paper
	}
	r := newRun(w, mode, usuallyAgree, strconv.AppendUint(nil, seed, 10))
	w.Logf("n=%d mode=%v usually-agree=%v leaders=%v", w.Group, mode, usuallyAgree,
		drawLeaders(domainOf(cluster, r.name), w.Group.All()))
	w.Storm(3)
	faults := w.DrawFaults()
	for id := range w.Faulty.Members() {
		if faults[id] != sim.Crash && faults[id] != sim.Restart {
			r.byzantine.Add(id)
		}
	}

	values := [][]byte{[]byte("a"), []byte("b"), []byte("c"), []byte("d"), []byte("e"), []byte("f"), []byte(invalid)}
	variety, skewed := []int{1, 2, 2, 3, 6}[w.Rand.IntN(5)], w.Chance(2)
	spread := []int{1, 3, 20}[w.Rand.IntN(3)]
	props := sim.Props{Values: append(values[:min(variety+1, 6):min(variety+1, 6)], values[6])}
	hasInput := false
	for id := range w.Group.All() {
		if r.byzantine.Has(id) {
			r.startByzantine(id, faults[id], props)
			continue
		}
		m, value := r.start(id, false), values[w.Rand.IntN(variety)]
		if skewed && w.Chance(2) {
			value = values[0]
		}
		if !hasInput || !w.Chance(6) {
			m.proposeAfter(w.Within(spread), value)
			hasInput = hasInput || !w.Faulty.Has(id)
		} else {
			m.after(w.Within(spread+10), "abstains", m.Abstain)
		}
		if m.doubting = w.Chance(8); m.doubting {
			m.after(w.Within(20), "stops doubting", func() { m.doubting = false; m.Recheck() })
		}
		// An honest operator that refuses the others' values counts among the f, but must still decide.
		if m.contrary = w.Faulty.Has(id) && w.Chance(4); w.Faulty.Has(id) && !m.contrary {
			down := w.Within(10)
			w.After(down, m.process.Crash)
			if faults[id] == sim.Restart {
				w.After(down+1+w.Within(40), func() { r.start(id, true).proposeAfter(0, values[1]) })
			}
		}
	}
	return r.finish()
}

func (r *run) startByzantine(id int, fault sim.Fault, props sim.Props) {
	pick := func() []byte { return props.Values[r.Rand.IntN(len(props.Values))] }
	if fault == sim.Flatter {
		r.Start(id, func(p *sim.Process) sim.Node { return sim.Flatterer(p, domainOf(cluster, r.name)) })
		return
	}
	m := r.start(id, false)
	m.proposeAfter(r.Within(2), pick())
	if fault == sim.Replay {
		props.Elsewhere = recordings()[r.Group]
	}
	r.Corrupt(m.process, fault, props)
	if fault == sim.Twins {
		twin := r.start(id, false)
		twin.proposeAfter(r.Within(2), pick())
		if partitions := r.Weather.Partitions; len(partitions) > 0 {
			m.process.Peers, twin.process.Peers = partitions[0].Side, ^partitions[0].Side
		}
	}
}

// recordings holds, for each size of group, the messages of another instance under the same keys.
var recordings = sync.OnceValue(func() map[quorum.Group][]wire.Message {
	recorded := map[quorum.Group][]wire.Message{}
	for n := quorum.Group(4); n <= 13; n++ {
		r := newRun(sim.New(0, n.All(), nil), Paper, false, []byte("elsewhere"))
		r.Watch = func(from *sim.Process, to int, m *wire.Message) {
			if to == (from.ID+1)%n.All() {
				recorded[n] = append(recorded[n], *m)
			}
		}
		for id := range n.All() {
			r.start(id, false).proposeAfter(0, fmt.Append(nil, "stale ", id))
		}
		if err := r.Run(1e6); err != nil {
			panic(err)
		}
	}
	return recorded
})

// finish runs the world to its end and checks what must hold there.
func (r *run) finish() error {
	_ = r.Run(2e6)
	var first, firstOrdered *member
	for _, m := range r.members {
		if r.byzantine.Has(m.self) {
			continue
		}
		if !m.process.Crashed() {
			r.checkEnd(m)
		}
		if m.outcome == nil {
			continue
		}
		if first == nil {
			first = m
		}
		if string(m.outcome.Value) != string(first.outcome.Value) {
			r.Failf("agreement: %v decided %q and %v decided %q", first.process, first.outcome.Value, m.process,
				m.outcome.Value)
		}
		if m.outcome.Path != Ordered {
			continue
		}
		if firstOrdered == nil {
			firstOrdered = m
		}
		if a, b := firstOrdered.outcome, m.outcome; a.Leader != b.Leader || a.Rounds != b.Rounds {
			r.Failf("total order: %v has %+v and %v has %+v", firstOrdered.process, a, m.process, b)
		}
	}
	if first != nil {
		r.checkValue(first.outcome.Value)
	}
	r.checkProofs()
	return r.Run(0)
}

func (r *run) checkValue(value []byte) {
	hash := sha256.Sum256(value)
	proposedHere := r.proposed[hash] != 0 || r.byzantine != 0 && len(value) == 1
	if string(value) == invalid || !proposedHere {
		r.Failf("validity: %q was decided", value)
	}
	if only := r.soleProposal(); len(only) == 1 && only[0] != hash {
		r.Failf("strong validity: %q was decided, but all correct operators proposed another value", value)
	}
}

// soleProposal returns the value that strong validity calls for, if there is one.
func (r *run) soleProposal() (hashes []vcbc.Hash) {
	for hash, by := range r.proposed {
		if by&^r.Faulty != 0 {
			hashes = append(hashes, hash)
		}
	}
	if !r.guarded() || len(hashes) != 1 {
		return nil
	}
	return hashes
}

// checkProofs looks past what was decided, at what the Byzantine operators could have had decided with
// the echoes and commits that the honest ones gave out.
func (r *run) checkProofs() {
	enough := func(honest quorum.Set) bool { return (honest | r.byzantine).Len() >= r.Group.Quorum() }
	early := r.soleProposal()
	for hash, by := range r.committed {
		if enough(by) {
			early = append(early, hash)
		}
	}
	rivals := func(hash vcbc.Hash) bool {
		return slices.ContainsFunc(early, func(h vcbc.Hash) bool { return h != hash })
	}
	if len(early) > 0 && rivals(early[0]) {
		r.Failf("agreement: two values could be decided early")
	}
	var proven quorum.Set
	for name, by := range r.echoed {
		// An echo for one's own broadcast is not sent, but it counts.
		for _, m := range r.members {
			if m.self == name.queue && slices.Contains(m.echoed, name.hash) {
				by.Add(m.self)
			}
		}
		if enough(by) && (rivals(name.hash) || !proven.Add(name.queue)) {
			r.Failf("agreement: a rival value could get a proof")
		}
	}
}

// checkEnd checks that an operator has finished, with no more cryptography than its steps called for.
func (r *run) checkEnd(m *member) {
	if m.outcome == nil || !m.halted {
		r.Failf("termination: %v is left with decided=%v halted=%v", m.process, m.outcome != nil, m.halted)
	}
	n, coins := r.Group.All(), 0
	for key := range m.said {
		if key.kind == wire.Conf {
			coins++
		}
	}
	perProof := 1 + r.byzantine.Len()*(n+4)
	if keys := m.process.Keys; keys.Signatures > n+coins || keys.Pairings > (n+coins)*perProof {
		r.Failf("%v made %d signatures and %d pairings, for %d coins", m.process, keys.Signatures, keys.Pairings, coins)
	}
}
