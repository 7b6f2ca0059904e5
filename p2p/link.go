package p2p

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	blst "github.com/supranational/blst/bindings/go"
	"golang.org/x/time/rate"
)

// maxTheirSessions bounds the memory that a peer can tie up in half-read frames.
func (n *Network) maxTheirSessions() int { return n.maxCarriers() + 2 }

// A link is all that this node keeps about one other operator.
type link struct {
	net       *Network
	operator  int
	id        peer.ID
	secret    []byte
	frameKey  *blst.P2Affine
	allowance allowance

	up, met    atomic.Bool       // met: it has been up
	changed    chan struct{}     // wakes the dialler
	delivering [lanes]sync.Mutex // keeps messages in order across sessions

	mu          sync.Mutex
	queues      [lanes]queue
	delivered   [lanes]uint64
	incarnation uint64 // the peer's
	sessions    []*session
	closing     bool
	// largeControl is set if the peer takes control frames past maxBatchBytes. The first release does not.
	largeControl bool

	configured, announced []Address
	pinned                bool
	punched               []ma.Multiaddr
	stopDial              context.CancelFunc
	moving                rate.Sometimes // how often an announcement may restart the dial

	reach   []byte       // whom the peer can carry to
	detours map[int]bool // the carriers that this node is using or trying

	newestGossip struct{ incarnation, count uint64 }
	status       PeerStatus
}

func newLink(n *Network, operator int) (*link, error) {
	o := n.config.Operators[operator]
	l := &link{
		net: n, operator: operator, frameKey: o.Identity.frameKey(), allowance: newAllowance(len(n.config.Operators)),
		changed: make(chan struct{}, 1), stopDial: func() {},
		configured: o.Addresses, pinned: o.Pinned, moving: rate.Sometimes{First: 2, Interval: host.HandshakeTimeout},
		detours: make(map[int]bool),
		status:  PeerStatus{Operator: operator, Problem: notYetAnswered, Refused: make(map[string]uint64)},
	}
	for reason := range refusals() {
		l.status.Refused[reason] = 0
	}
	for lane := range lanes {
		l.queues[lane].limit = lane.maxQueueBytes()
	}
	var idErr, secretErr error
	l.id, idErr = o.Identity.peerID()
	l.secret, secretErr = n.config.Identity.pairSecret(o.Identity)
	if idErr != nil || secretErr != nil || l.frameKey == nil {
		return nil, errDamagedIdentity
	}
	return l, nil
}

func (l *link) send(lane lane, payload []byte, expires time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(payload) > maxUrgentPayload || len(payload) > maxBatchBytes && !l.largeControl {
		lane = bulk
	}
	l.push(lane, payload, expires)
}

// setLargeControl notes what the peer takes. If it has gone back to an older release, what it would
// now refuse moves to the other lane. The caller holds the mutex.
func (l *link) setLargeControl(large bool) {
	if l.largeControl = large; !large {
		for _, e := range l.queues[control].removeLarger(maxBatchBytes) {
			l.push(bulk, e.payload, e.expires)
		}
	}
}

func (l *link) push(lane lane, payload []byte, expires time.Time) {
	l.queues[lane].push(payload, expires)
	for _, s := range l.sessions {
		signal(s.wake[lane])
	}
}

// adopt starts using a session whose hellos have been exchanged.
func (l *link) adopt(s *session, incarnation uint64) {
	s.link, s.frameDue, s.stampDue = l, true, true
	s.ctx, s.end = context.WithCancelCause(l.net.ctx)
	s.wake = [lanes]chan struct{}{make(chan struct{}, 1), make(chan struct{}, 1)}

	l.mu.Lock()
	defer l.mu.Unlock()
	if incarnation != l.incarnation {
		l.incarnation, l.delivered = incarnation, [lanes]uint64{}
		for _, old := range l.sessions {
			old.end(errSuperseded)
		}
	}
	l.sessions = append(l.sessions, s)
	theirs := 0
	for _, other := range slices.Backward(l.sessions) {
		if !other.ours {
			if theirs++; theirs > l.net.maxTheirSessions() {
				other.end(errSuperseded)
			}
		}
	}
	l.up.Store(true)
	if !l.met.Swap(true) && s.route != host.Carried {
		l.net.settling.Store(idleStallTicks)
	}
	l.status.OtherCluster = false
	if s.route != host.Carried {
		l.stopDial()
	}
	l.net.config.Logger.Debug("session opened", "operator", l.operator, "route", s.route)
}

// run serves an adopted session's control stream, and clears up after it.
func (l *link) run(s *session, p pipe) {
	// This does not wait for the reader, which Receive may be holding up.
	l.net.spawn(func() {
		<-s.ctx.Done()
		for _, conn := range l.remove(s) {
			_ = conn.Close()
		}
		signal(l.changed)
	})
	s.serve(control, p)
}

// remove forgets a session, and returns the connections that are now of no use.
func (l *link) remove(s *session) []network.Conn {
	conns := l.net.host.Network().ConnsToPeer(l.id)
	cause := context.Cause(s.ctx)
	l.net.config.Logger.Debug("session closed", "operator", l.operator, "route", s.route, "cause", cause)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.sessions = slices.DeleteFunc(l.sessions, func(other *session) bool { return other == s })
	l.up.Store(len(l.sessions) > 0)
	if s.route != host.Carried && !errors.Is(cause, errSuperseded) {
		l.status.Problem = explain(cause)
	}
	// A young connection may be about to get a session. But when one has gone silent, so
	// have the spare ones, and the next dial would be handed one of those.
	silent := s.route != host.Carried && errors.Is(cause, errSilent)
	return slices.DeleteFunc(conns, func(conn network.Conn) bool {
		return l.uses(conn) || !silent && conn != s.conn && time.Since(conn.Stat().Opened) < host.HandshakeTimeout
	})
}

func (l *link) uses(conn network.Conn) bool {
	return slices.ContainsFunc(l.sessions, func(s *session) bool { return s.conn == conn })
}

// best returns the best session, a working one if there is any, or nil.
func (l *link) best() (best *session) {
	for _, s := range l.sessions {
		if best == nil || best.stalled && !s.stalled || best.stalled == s.stalled && s.better(best) {
			best = s
		}
	}
	return best
}

// direct returns a working connection to the peer, or nil.
func (l *link) direct() network.Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s := l.best(); s != nil && !s.stalled {
		return s.conn
	}
	return nil
}

// tick looks after the queues and sessions.
func (l *link) tick(count int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if count%keepAliveTicks == 0 {
		for lane := range lanes {
			l.queues[lane].expire(l.net.config.now())
		}
	}
	for _, s := range l.sessions {
		s.tick(len(l.queues[control].entries)+len(l.queues[bulk].entries) > 0)
		replaces := func(other *session) bool {
			return other.healthy() && other.better(s) && (other.route != host.Carried || other.via == s.via)
		}
		if s.ours && slices.ContainsFunc(l.sessions, replaces) {
			s.end(errSuperseded)
		}
	}
}

// flushed reports whether every message so far was acknowledged, and if not, whether it still can be.
func (l *link) flushed() (done, possible bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	done, possible = true, true
	for lane := range lanes {
		if q := &l.queues[lane]; q.acked < q.last {
			q.expire(l.net.config.now())
			done = false
			possible = possible && len(q.entries) > 0
		}
	}
	return done, possible
}

// finish sends the last acknowledgements. The peer answers by ending the returned sessions.
func (l *link) finish() []*session {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closing = true
	for _, s := range l.sessions {
		s.prompt()
	}
	return slices.Clone(l.sessions)
}
