package ceremony

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

// Link is the part of a [p2p.Network] that a ceremony uses.
type Link interface {
	Send(to int, payload []byte, expires time.Time)
	Peers() []p2p.PeerStatus
	Flush(ctx context.Context) error
	Close() error
}

type kind uint8

const (
	kindHello    kind = iota + 1
	kindRound         // the body is the sender's part in a round
	kindStopped       // the body says why
	kindFinished      // the body is all operators' signatures on the new cluster file
)

// process tells one run of a participant's command from the next.
type process [16]byte

// header begins every message.
type header struct {
	Kind    kind
	Plan    cluster.Hash
	Process process
	Attempt uint64
	Round   uint32
}

const (
	maxBody     = dkg.MaxPayload + 1024
	maxRestarts = 100
	maxAttempt  = 1 << 32 // keeps a peer from making the count wrap round, and so a session repeat
)

// errRestart ends an attempt that a newer one has replaced.
var errRestart = errors.New("a participant has restarted")

// stopError ends the ceremony for everybody. Other errors are local, and the others wait for a rerun.
type stopError struct{ reason string }

func (e *stopError) Error() string { return e.reason }

func stopf(format string, args ...any) error { return &stopError{fmt.Sprintf(format, args...)} }

// finishedError interrupts an attempt with the news that a participant has completed an earlier one.
type finishedError struct {
	by         int
	signatures []byte
}

func (*finishedError) Error() string { return "a participant has finished" }

// mesh keeps the participants in step. When one's process changes, all drop their attempt and meet in
// one with a higher number, so a participant that was killed need only be run again.
type mesh struct {
	plan    cluster.Hash
	noun    string
	names   []string
	self    int
	process process
	timeout time.Duration
	say     func(line string)
	changed chan struct{}

	mu        sync.Mutex
	link      Link
	attempt   uint64
	round     uint32 // the last that this participant has spoken in
	peers     []peer
	restarter int    // the last participant seen to start a new process or attempt
	farewell  []byte // the last message, once there is one
}

type peer struct {
	process   process
	former    []process
	attempt   uint64
	rounds    map[uint32][]byte
	otherPlan *cluster.Hash
	left      kind // kindStopped, kindFinished or zero
	lastWords []byte
}

func newMesh(plan *Plan, self int, timeout time.Duration, say func(string)) *mesh {
	m := &mesh{
		plan: plan.Hash(), noun: plan.noun(), self: self, timeout: timeout, say: say, changed: make(chan struct{}, 1),
	}
	rand.Read(m.process[:])
	for _, participant := range plan.Participants() {
		m.names, m.peers = append(m.names, participant.Name), append(m.peers, peer{rounds: map[uint32][]byte{}})
	}
	m.peers[self].process = m.process
	return m
}

// connect gives the mesh its link, which may have delivered messages already.
func (m *mesh) connect(link Link) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.link = link
	m.begin(m.attempt)
}

// begin moves to an attempt. The caller holds the mutex, as for sendAll.
func (m *mesh) begin(attempt uint64) {
	m.attempt, m.round, m.peers[m.self].attempt = attempt, 0, attempt
	for i := range m.peers {
		m.peers[i].rounds = map[uint32][]byte{}
	}
	m.sendAll(kindHello, nil)
}

func (m *mesh) sendAll(k kind, body []byte) []byte {
	message, _ := binary.Append(nil, binary.BigEndian, header{k, m.plan, m.process, m.attempt, m.round}) // fixed size
	message = append(message, body...)
	for to := range m.peers {
		if to != m.self && m.link != nil {
			m.link.Send(to, message, time.Time{})
		}
	}
	return message
}

func (m *mesh) receive(from int, message []byte) {
	var h header
	size, err := binary.Decode(message, binary.BigEndian, &h)
	m.mu.Lock()
	defer m.mu.Unlock()
	p, body := &m.peers[from], message[size:]
	if err != nil || len(body) > maxBody || h.Attempt > maxAttempt || slices.Contains(p.former, h.Process) ||
		len(p.former) > maxRestarts {
		return
	}
	m.notice(from, h)
	switch {
	case h.Kind == kindStopped || h.Kind == kindFinished:
		p.left, p.lastWords = h.Kind, body
	case h.Kind == kindRound && h.Attempt == m.attempt && h.Round >= m.round && h.Round <= m.round+1 &&
		p.rounds[h.Round] == nil:
		p.rounds[h.Round] = body
	}
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

// notice follows a peer into a new process or attempt.
func (m *mesh) notice(from int, h header) {
	p, next := &m.peers[from], max(m.attempt, h.Attempt)
	if p.process != h.Process {
		if p.process != (process{}) {
			*p = peer{former: append(p.former, p.process), rounds: map[uint32][]byte{}}
			next = max(next, m.attempt+1)
		}
		p.process = h.Process
		if m.farewell != nil {
			m.link.Send(from, m.farewell, time.Time{})
		}
	}
	p.attempt = max(p.attempt, h.Attempt)
	if h.Plan != m.plan {
		p.otherPlan = &h.Plan
	}
	if next != m.attempt && m.farewell == nil {
		m.restarter = from
		m.begin(next)
	}
}

// restartedBy names the participant that ended the last attempt, or that first brought the news.
func (m *mesh) restartedBy() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.names[m.restarter]
}

// restart abandons an attempt, unless that has happened already.
func (m *mesh) restart(attempt uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.attempt == attempt {
		m.restarter = m.self
		m.begin(attempt + 1)
	}
}

// interruption returns what keeps a wait from ever ending, if anything.
func (m *mesh) interruption() error {
	for i, p := range m.peers {
		switch {
		case p.otherPlan != nil:
			return stopf("%s has %s %s, and %s has %s; all must use the same file",
				m.names[i], m.noun, p.otherPlan.Grouped(), m.names[m.self], m.plan.Grouped())
		case p.left == kindFinished:
			return &finishedError{i, p.lastWords}
		}
	}
	// Those who only pass a stop on give no reason.
	gaveReason := func(p peer) bool { return p.left == kindStopped && len(p.lastWords) > 0 }
	if i := slices.IndexFunc(m.peers, gaveReason); i >= 0 {
		return &stoppedError{fmt.Sprintf("%s stopped the ceremony, saying %.400q", m.names[i], m.peers[i].lastWords)}
	}
	return nil
}

// stoppedError is another participant's stopError.
type stoppedError struct{ report string }

func (e *stoppedError) Error() string { return e.report }

// await blocks until missing, which runs under the mutex, returns nobody or an error. Meanwhile it
// tells the user whom it waits for.
func (m *mesh) await(ctx context.Context, missing func() ([]int, error)) error {
	const quiet, repeat = 2 * time.Second, time.Minute
	ticker := time.NewTicker(time.Second / 4)
	defer ticker.Stop()
	start := time.Now()
	told, toldAt := "", start
	for {
		m.mu.Lock()
		late, err := missing()
		if len(late) > 0 && err == nil {
			err = m.interruption()
		}
		m.mu.Unlock()
		if len(late) == 0 || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-m.changed:
		case now := <-ticker.C:
			who := m.describe(late)
			if now.Sub(start) >= m.timeout {
				return fmt.Errorf("gave up after waiting %s for %s; run this again when all are ready", m.timeout, who)
			}
			if since := now.Sub(toldAt); since >= repeat || since >= quiet && who != told {
				m.say("Waiting for " + who + ".")
				told, toldAt = who, now
			}
		}
	}
}

func (m *mesh) describe(participants []int) string {
	var parts []string
	for _, status := range m.link.Peers() {
		switch name := m.names[status.Operator]; {
		case !slices.Contains(participants, status.Operator):
		case status.OtherCluster:
			parts = append(parts, name+" (a node that is not in this ceremony runs at its address)")
		case !status.Up && status.Problem != "":
			parts = append(parts, name+" ("+status.Problem+")")
		default:
			parts = append(parts, name)
		}
	}
	return strings.Join(parts, ", ")
}

// leave sends a last message, and repeats it to whoever restarts, until the others have left too or
// linger has passed. It returns those that have not.
func (m *mesh) leave(ctx context.Context, k kind, body []byte, linger time.Duration) (staying []int) {
	m.mu.Lock()
	m.farewell = m.sendAll(k, body)
	m.mu.Unlock()
	waiting, cancel := context.WithTimeout(ctx, linger)
	defer cancel()
	for {
		staying = nil
		m.mu.Lock()
		for i, p := range m.peers {
			if i != m.self && p.left == 0 {
				staying = append(staying, i)
			}
		}
		m.mu.Unlock()
		if len(staying) == 0 || waiting.Err() != nil {
			break
		}
		select {
		case <-m.changed:
		case <-waiting.Done():
		}
	}
	flushing, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_ = m.link.Flush(flushing) // whoever has gone has no need of it
	return staying
}
