package alea

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/optimization"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

func TestSimulation(t *testing.T) { sim.Seeds(t, 500, simulate) }

type name struct {
	client   int
	sequence uint64
}

// genuine returns a request as its client signs it. A faulty client signs several versions.
func genuine(client int, sequence uint64, version byte) Request {
	return Request{client, sequence, append(fmt.Appendf(nil, "%d.%d", client, sequence), 'a'+version)}
}

func isGenuine(_ int, r Request) bool {
	return len(r.Data) > 0 && bytes.Equal(r.Data, genuine(r.Client, r.Sequence, r.Data[len(r.Data)-1]-'a').Data)
}

func batchOf(requests ...Request) (batch []byte) {
	for _, r := range requests {
		batch = appendRequest(batch, r)
	}
	return batch
}

// run is a cluster in a simulated world, with the checks that every run must pass.
type run struct {
	*sim.World
	config    Config
	members   []*member // every life of every replica that runs the real code
	byzantine quorum.Set

	order     []entry // as the first honest replica to get there delivered it
	delivered map[name]bool
	owed      []name // taken by a correct replica
}

type entry struct {
	Batch
	checkpoint []byte
	at         time.Duration
}

// member is a Replica with its application.
type member struct {
	*Replica
	run     *run
	process *sim.Process
	backlog []Request // waiting out ErrBusy
	applied int       // how much of the order

	asleep, fetching bool
	resumes          int
}

func newRun(w *sim.World, config Config) *run {
	config.Replicas = w.Group.All()
	w.Weather.FixedCoins = config.uses(optimization.FixedCoins)
	return &run{World: w, config: config, delivered: map[name]bool{}}
}

func (r *run) start(id int) *member {
	m := &member{run: r}
	r.members = append(r.members, m)
	m.process = r.Start(id, func(p *sim.Process) sim.Node {
		config := r.config
		config.Self, config.Keys, config.Send = id, p.Keys, p.Send
		if r.byzantine.Has(id) {
			config.Check = func(int, Request) bool { return true }
		}
		m.Replica = must(NewReplica(config))
		return m
	})
	return m
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (m *member) after(d time.Duration, action func()) {
	m.run.After(d, func() { action(); m.process.Poke() })
}

func (m *member) submitAfter(d time.Duration, requests ...Request) {
	m.after(d, func() { m.backlog = append(m.backlog, requests...) })
}

func (m *member) Advance(now time.Time) (wake time.Time) {
	r, self := m.run, m.config.Self
	for again := true; again; {
		wake, again = m.Replica.Advance(now), false
		for !m.asleep {
			batch, ok := m.Next()
			if !ok {
				break
			}
			m.apply(batch)
			again = true
		}
		for ; len(m.backlog) > 0; m.backlog = m.backlog[1:] {
			request := m.backlog[0]
			if err := m.Submit(request); errors.Is(err, ErrBusy) {
				break
			} else if err != nil {
				r.Failf("%v refuses a good request: %v", m.process, err)
			}
			if again = true; !r.Faulty.Has(self) {
				r.owed = append(r.owed, name{request.Client, request.Sequence})
			}
		}
	}
	if m.loop.Undelivered() > m.allowed() {
		r.Failf("%v has %d undelivered batches", m.process, m.loop.Undelivered())
	}
	if calm := r.Weather.Jitter == 0; calm && m.loop.Round() > m.fruitless+10*uint64(r.Group) {
		r.Failf("%v has gone from round %d to %d with nothing ordered", m.process, m.fruitless, m.loop.Round())
	}
	if m.Behind() && !m.fetching && !r.byzantine.Has(self) {
		m.fetching = true
		m.after(r.Within(20), m.fetchCheckpoint)
	}
	return wake
}

func (m *member) allowed() uint64 {
	if m.run.config.MaxUndelivered == 0 {
		return maxPasses
	}
	return uint64(m.run.config.MaxUndelivered)
}

func (m *member) apply(batch Batch) {
	r := m.run
	if r.byzantine.Has(m.config.Self) {
		return
	}
	r.Logf("%v delivers %s", m.process, describe(batch))
	if m.applied++; m.applied <= len(r.order) {
		if known := r.order[m.applied-1]; !reflect.DeepEqual(batch, known.Batch) ||
			!bytes.Equal(m.Checkpoint(), known.checkpoint) {
			r.Failf("total order: %v delivers %s where another had %s",
				m.process, describe(batch), describe(known.Batch))
		}
		return
	}
	r.order = append(r.order, entry{batch, m.Checkpoint(), r.Now()})
	for _, request := range batch.Requests {
		id := name{request.Client, request.Sequence}
		if r.delivered[id] || !isGenuine(0, request) || request.Client >= m.config.Clients ||
			request.Sequence >= ClientWindow {
			r.Failf("integrity: %v is a repeat, a forgery or past its window", request)
		}
		r.delivered[id] = true
	}
}

func describe(batch Batch) string {
	var data []string
	for _, request := range batch.Requests {
		data = append(data, string(request.Data))
	}
	return fmt.Sprintf("%v from %d in round %d", data, batch.Proposer, batch.Round)
}

// fetchCheckpoint takes the newest that any honest replica has, as the faulty ones may vouch for it too.
func (m *member) fetchCheckpoint() {
	r := m.run
	furthest := slices.MaxFunc(r.members, func(a, b *member) int {
		round := func(m *member) int {
			if r.byzantine.Has(m.config.Self) {
				return 0
			}
			return int(m.loop.Round())
		}
		return round(a) - round(b)
	})
	if m.Behind() &&
		furthest.loop.Round()+uint64(
			m.config.Replicas+m.config.KeptRounds/2) <= m.loop.Round()+uint64(m.config.KeptRounds) {
		r.Failf("%v is told that it is behind, but nobody is far ahead", m.process)
	}
	m.fetching = false
	m.resume(len(r.order))
}

func (m *member) resume(applied int) {
	checkpoint := m.Checkpoint()
	if applied > 0 {
		checkpoint = m.run.order[applied-1].checkpoint
	}
	m.run.Logf("%v resumes after batch %d", m.process, applied)
	if err := m.Resume(checkpoint); err != nil {
		m.run.Failf("%v cannot resume: %v", m.process, err)
	}
	m.applied = applied
	m.resumes++
}

// finish runs the world until it is quiet, and checks what must hold there.
func (r *run) finish() error {
	_ = r.Run(1e6)
	for _, id := range r.owed {
		if !r.delivered[id] {
			r.Failf("validity: request %d of client %d is never delivered", id.sequence, id.client)
		}
	}
	for _, m := range r.members {
		if r.Faulty.Has(m.config.Self) {
			continue
		}
		if m.applied != len(r.order) {
			r.Failf("agreement: %v delivers %d batches of %d, and stays in round %d",
				m.process, m.applied, len(r.order), m.loop.Round())
		}
		if len(m.backlog)+len(m.pending) > 0 || m.loop.Undelivered() > 0 {
			r.Failf("termination: %v is left with requests of its own", m.process)
		}
	}
	return r.Run(0)
}

const simClients = 3

func simulate(seed uint64, trace io.Writer) error {
	w := sim.New(seed, sim.Replicas(seed), trace)
	n := w.Group.All()
	config := Config{
		Cluster: []byte("cluster"), Clients: simClients, Check: isGenuine,
		BatchSize: 1 + w.Rand.IntN(3), MaxUndelivered: w.Rand.IntN(5),
		KeptRounds: []int{2 * n, 2 * n, 3 * n, 256}[w.Rand.IntN(4)],
	}
	if w.Chance(2) {
		config.without = optimization.Set(w.Rand.IntN(int(2 * optimization.DeepPipeline)))
	}
	w.Logf("n=%d batch=%d undelivered=%d keep=%d without=%06b",
		n, config.BatchSize, config.MaxUndelivered, config.KeptRounds, config.without)
	r, span := newRun(w, config), []int{1, 10, 60}[w.Rand.IntN(3)]
	w.Storm(span)
	faults := w.DrawFaults()
	for id := range w.Faulty.Members() {
		if faults[id] != sim.Crash && faults[id] != sim.Restart {
			r.byzantine.Add(id)
		}
	}

	var honest []*member
	for id := range n {
		if r.byzantine.Has(id) {
			r.startByzantine(id, faults[id], span)
			continue
		}
		m := r.start(id)
		honest = append(honest, m)
		if m.asleep = w.Chance(12); m.asleep {
			m.after(w.Within(span+60), func() { m.asleep = false })
		}
		if w.Faulty.Has(id) {
			r.crash(m, faults[id], span)
		}
	}
	// Client 0 is faulty. Each request goes to some replicas, so batches overlap and even repeat.
	for i := range 1 + w.Rand.IntN(80/n) {
		at, copies := w.Within(span), []int{1, 1, 2, w.Group.OneCorrect(), n}[w.Rand.IntN(5)]
		for range copies {
			request := genuine(i%simClients, uint64(i/simClients), 0)
			if request.Client == 0 {
				request = genuine(0, request.Sequence, byte(w.Rand.IntN(2)))
			}
			honest[w.Rand.IntN(len(honest))].submitAfter(at+w.Within(2), request)
		}
	}
	return r.finish()
}

func (r *run) crash(m *member, fault sim.Fault, span int) {
	down := r.Within(span + 10)
	r.After(down, m.process.Crash)
	if fault != sim.Restart {
		return
	}
	r.After(down+1+r.Within(40), func() {
		if r.Chance(2) {
			m.process.Acknowledge()
		}
		next := r.start(m.config.Self)
		next.resume(r.Rand.IntN(m.applied + 1))
		next.submitAfter(r.Within(5), genuine(0, 100, 0))
	})
}

func (r *run) startByzantine(id int, fault sim.Fault, span int) {
	if fault == sim.Flatter {
		r.Start(id, func(p *sim.Process) sim.Node { return sim.Flatterer(p, r.config.domain()) })
		return
	}
	forged := Request{1, 0, []byte("forged")}
	props := sim.Props{Values: [][]byte{
		batchOf(genuine(0, 0, 2)), batchOf(genuine(1, 0, 0), genuine(1, 0, 0)), batchOf(genuine(2, 1, 0)),
		batchOf(genuine(1, 1<<40, 0)), batchOf(forged), batchOf(genuine(simClients, 0, 0)), {0xff}, nil,
	}}
	if fault == sim.Replay {
		props.Elsewhere = recordings()[r.Group]
	}
	lives := []*member{r.start(id)}
	r.Corrupt(lives[0].process, fault, props)
	if fault == sim.Twins {
		lives = append(lives, r.start(id))
		if partitions := r.Weather.Partitions; len(partitions) > 0 {
			lives[0].process.Peers, lives[1].process.Peers = partitions[0].Side, ^partitions[0].Side
		}
	}
	for version, m := range lives {
		for i := range r.Rand.IntN(5) {
			request := genuine(0, uint64(50+i), byte(version))
			if r.Chance(8) {
				request = forged
			}
			m.submitAfter(r.Within(span), request)
		}
	}
}

// recordings holds, for each size of group, the messages of another cluster with the same keys.
var recordings = sync.OnceValue(func() map[quorum.Group][]wire.Message {
	recorded := map[quorum.Group][]wire.Message{}
	for n := quorum.Group(4); n <= 13; n++ {
		r := newRun(sim.New(0, n.All(), nil), Config{Cluster: []byte("elsewhere")})
		r.byzantine = ^r.byzantine // Nothing of this run is checked.
		r.Watch = func(from *sim.Process, to int, m *wire.Message) {
			if to == (from.ID+1)%n.All() {
				recorded[n] = append(recorded[n], *m)
			}
		}
		for id := range n.All() {
			r.start(id).submitAfter(0, Request{1, 0, []byte("stale")})
		}
		must(0, r.Run(1e6))
	}
	return recorded
})
