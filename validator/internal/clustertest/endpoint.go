package clustertest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/p2p"
)

// The lanes of a link, each of which keeps its own order.
const (
	controlLane = iota
	bulkLane
	gossipLane
	lanes
)

const (
	maxControlPayload = 32 << 10
	maxPayload        = 16 << 20
)

// endpoint is one process's place in the Network, in that of a [p2p.Network]. The network's mutex guards it.
type endpoint struct {
	network  *Network
	config   p2p.Config
	identity p2p.PublicIdentity
	peers    []*peer // all operators but this one
	frozen   bool
	closed   chan struct{}
	busy     sync.WaitGroup // counts its own goroutines, and deliveries to it
}

// peer is what an endpoint keeps about another operator.
type peer struct {
	operator int
	identity p2p.PublicIdentity
	random   *rand.Rand
	lanes    [lanes]lane

	remote, via *endpoint // nil if it is not online, or there is no route
	// Messages go from flowsAt, and until downAt a stalled link still counts as up.
	flowsAt, downAt time.Time

	heard     time.Time
	heartbeat []byte
	version   string
}

type lane struct {
	queue   []parcel
	freeAt  time.Time
	changed chan struct{}
}

type parcel struct {
	payload      []byte
	due, expires time.Time
}

func (n *Network) join(config p2p.Config) (*endpoint, error) {
	e := &endpoint{network: n, config: config, identity: config.Identity.Public(), closed: make(chan struct{})}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.find(e.identity) != nil {
		return nil, errors.New("another process is online under this identity")
	}
	n.joins++
	for operator, o := range config.Operators {
		if operator == config.Self {
			continue
		}
		random := rand.New(rand.NewPCG(n.seed, n.joins<<8|uint64(operator)))
		p := &peer{operator: operator, identity: o.Identity, random: random}
		for kind := range p.lanes {
			p.lanes[kind].changed = make(chan struct{}, 1)
			e.busy.Go(func() { e.pump(p, kind) })
		}
		e.peers = append(e.peers, p)
	}
	n.online = append(n.online, e)
	n.reroute()
	return e, nil
}

// probe describes the other operators as one would find them who dialled now.
func (n *Network) probe(config p2p.Config) (peers []p2p.PeerStatus) {
	e := &endpoint{network: n, config: config, identity: config.Identity.Public()}
	n.mu.Lock()
	defer n.mu.Unlock()
	for operator, o := range config.Operators {
		p := &peer{operator: operator, identity: o.Identity, remote: n.find(o.Identity)}
		if e.peers = []*peer{p}; p.remote != nil && n.direct(e, p.remote) {
			p.via = p.remote
		}
		if operator != config.Self {
			peers = append(peers, e.describe(p))
		}
	}
	return peers
}

// Close loses what has not arrived yet.
func (e *endpoint) Close() error {
	e.leave()
	e.busy.Wait()
	return nil
}

func (e *endpoint) leave() {
	n := e.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if i := slices.Index(n.online, e); i >= 0 {
		n.online = slices.Delete(n.online, i, i+1)
		for _, p := range e.peers {
			p.remote, p.via, p.downAt = nil, nil, time.Time{}
		}
		close(e.closed)
		n.reroute()
	}
}

func (e *endpoint) freeze(frozen bool) {
	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	e.frozen = frozen
	e.network.reroute()
}

func (e *endpoint) peerFor(other *endpoint) *peer {
	if i := slices.IndexFunc(e.peers, func(p *peer) bool { return p.identity == other.identity }); i >= 0 {
		return e.peers[i]
	}
	return nil
}

func (e *endpoint) peer(operator int) *peer {
	if i := slices.IndexFunc(e.peers, func(p *peer) bool { return p.operator == operator }); i >= 0 {
		return e.peers[i]
	}
	return nil
}

func (p *peer) flows() bool { return p.via != nil && !time.Now().Before(p.flowsAt) }
func (p *peer) up() bool    { return p.flows() || time.Now().Before(p.downAt) }

func (p *peer) wake() {
	for kind := range p.lanes {
		p.lanes[kind].wake()
	}
}

func (l *lane) wake() {
	select {
	case l.changed <- struct{}{}:
	default:
	}
}

func (e *endpoint) Send(to int, payload []byte, expires time.Time) {
	if len(payload) > maxControlPayload {
		e.SendBulk(to, payload, expires)
	} else {
		e.SendUrgent(to, payload, expires)
	}
}

func (e *endpoint) SendUrgent(to int, payload []byte, expires time.Time) {
	e.post(controlLane, to, payload, expires)
}

func (e *endpoint) SendBulk(to int, payload []byte, expires time.Time) {
	e.post(bulkLane, to, payload, expires)
}

func (e *endpoint) Publish(payload []byte) error {
	if len(payload) > p2p.MaxGossip {
		return fmt.Errorf("%d bytes are too many to gossip", len(payload))
	}
	for _, p := range e.peers {
		e.post(gossipLane, p.operator, payload, time.Now().Add(heartbeatTime))
	}
	return nil
}

func (e *endpoint) post(kind, to int, payload []byte, expires time.Time) {
	p, m := e.peer(to), Message{From: e.config.Self, To: to, Payload: payload, Gossip: kind == gossipLane}
	if p == nil || len(payload) > maxPayload {
		panic(fmt.Sprintf("package p2p would not send %d bytes from operator %d to %d", len(payload), m.From, to))
	}
	e.network.mu.Lock()
	intercept := e.network.intercept
	e.network.mu.Unlock()
	switch {
	case intercept != nil && !intercept(&m):
	case m.Delay > 0:
		time.AfterFunc(m.Delay, func() { e.enqueue(p, kind, m.Payload, expires) })
	default:
		e.enqueue(p, kind, m.Payload, expires)
	}
}

func (e *endpoint) enqueue(p *peer, kind int, payload []byte, expires time.Time) {
	n, now := e.network, time.Now()
	n.mu.Lock()
	defer n.mu.Unlock()
	l := &p.lanes[kind]
	for len(l.queue) > 0 && !p.flows() && l.queue[0].expired() {
		l.pop()
	}
	delay, busy := n.travel(e.identity, p.identity, len(payload), p.random)
	if p.via != p.remote {
		delay *= 2
	}
	l.freeAt = latest(l.freeAt, now).Add(busy)
	l.queue = append(l.queue, parcel{payload, l.freeAt.Add(delay), expires})
	if len(l.queue) == 1 {
		l.wake()
	}
}

func (p parcel) expired() bool { return !p.expires.IsZero() && time.Now().After(p.expires) }

func (l *lane) pop() parcel {
	first := l.queue[0]
	l.queue[0], l.queue = parcel{}, l.queue[1:]
	return first
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// pump delivers one lane's messages until the endpoint closes.
func (e *endpoint) pump(p *peer, kind int) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		deliver, wait := e.next(p, kind)
		if deliver != nil {
			deliver()
			continue
		}
		if timer.Stop(); wait > 0 {
			timer.Reset(wait)
		}
		select {
		case <-timer.C:
		case <-p.lanes[kind].changed:
		case <-e.closed:
			return
		}
	}
}

// next returns a delivery that is due, or how long until one is, or neither.
func (e *endpoint) next(p *peer, kind int) (deliver func(), wait time.Duration) {
	n, l := e.network, &p.lanes[kind]
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(l.queue) > 0 && p.via != nil {
		resumed := p.flowsAt.Add(n.link(way{e.identity, p.identity}).Delay)
		if wait := time.Until(latest(l.queue[0].due, resumed)); wait > 0 {
			return nil, wait
		}
		first, remote := l.pop(), p.remote
		receive := remote.config.Receive
		if kind == gossipLane {
			receive = remote.config.ReceiveGossip
		}
		// What left in time arrives even if it expires on the way.
		if receive == nil || first.expired() && resumed.After(first.due) {
			continue
		}
		remote.busy.Add(1)
		return func() {
			defer remote.busy.Done()
			receive(remote.peerFor(e).operator, slices.Clone(first.payload))
		}, 0
	}
	return nil, 0
}

func (e *endpoint) Up(operator int) bool {
	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	p := e.peer(operator)
	return operator == e.config.Self || p != nil && p.up()
}

func (e *endpoint) Flush(ctx context.Context) error {
	const poll = 10 * time.Millisecond
	for e.hasUnsent() {
		if ctx.Err() != nil {
			return errors.New("some operators have not acknowledged the last messages")
		}
		time.Sleep(poll)
	}
	return nil
}

func (e *endpoint) hasUnsent() bool {
	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	return slices.ContainsFunc(e.peers, func(p *peer) bool {
		return len(p.lanes[controlLane].queue)+len(p.lanes[bulkLane].queue) > 0
	})
}

func (e *endpoint) Peers() (peers []p2p.PeerStatus) {
	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	for _, p := range e.peers {
		peers = append(peers, e.describe(p))
	}
	return peers
}

func (e *endpoint) describe(p *peer) p2p.PeerStatus {
	if p.flows() && (time.Since(p.heard) >= heartbeatTime || p.heard.Before(p.flowsAt)) {
		p.heard, p.version, p.heartbeat = time.Now(), p.remote.config.Version, nil
		if p.remote.config.Status != nil {
			p.heartbeat = p.remote.config.Status()
		}
	}
	s := p2p.PeerStatus{Operator: p.operator, Up: p.up(), Version: p.version, Status: p.heartbeat}
	switch {
	case s.Up:
		s.Route = "tcp"
		s.RoundTrip = e.network.link(way{e.identity, p.identity}).Delay + e.network.link(way{p.identity, e.identity}).
			Delay
		if p.flows() && p.via != p.remote {
			s.Route, s.Problem = "carried", "it stopped answering"
		}
	case p.remote == nil:
		address := "its address"
		for _, a := range e.config.Operators[p.operator].Addresses {
			address = a.String()
		}
		s.Problem = "nothing listens at " + address
	case p.remote.config.Cluster != e.config.Cluster:
		s.Problem, s.OtherCluster = "it has another cluster file", true
	case p.via == nil:
		s.Problem = "it stopped answering"
	default:
		s.Problem = "it has not answered yet"
	}
	return s
}

func (e *endpoint) Addresses() []p2p.Address  { return e.config.Listen }
func (e *endpoint) Relays() []p2p.RelayStatus { return nil }
func (e *endpoint) Strangers() uint64         { return 0 }
