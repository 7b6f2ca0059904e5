package clustertest

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/p2p"
)

// The timings of package p2p, as its callers see them.
const (
	connectTime   = 200 * time.Millisecond // from a way opening until messages take it
	detourTime    = 600 * time.Millisecond // from a link stalling until a third operator carries it
	silenceTime   = 4 * time.Second        // from a link stalling until it counts as down
	heartbeatTime = time.Second
	// A lost packet holds up a TCP stream for about this long.
	retransmission = 200 * time.Millisecond
)

// Link is the quality of the way from one operator to another.
type Link struct {
	// Each message takes Delay, and up to Jitter more.
	Delay, Jitter time.Duration
	// Loss is the part of the messages that lose a packet. They come late, and hold up those behind them.
	Loss float64
	// Mbit is the link's rate, or 0 for no limit.
	Mbit int
	// Cut makes the link silent. Messages wait, and go round it through a third operator if they can.
	Cut bool
}

// Message is a payload on its way between two operators, who are named by their number in the cluster.
type Message struct {
	From, To int
	// Payload is shared with the sender, so change only a copy.
	Payload []byte
	// Gossip tells what was published from what was sent.
	Gossip bool
	// Delay is added to the link's. The message then holds up no other.
	Delay time.Duration
}

// Network joins operators in memory, and keeps the promises of package p2p: messages come once and in
// order unless they expire, the small overtake the large, gossip may be lost, and a third operator
// carries what a broken link cannot.
type Network struct {
	seed  uint64
	usual Link

	mu        sync.Mutex
	links     map[way]Link // where they are not the usual
	online    []*endpoint
	joins     uint64
	intercept func(*Message) bool
}

type way struct{ from, to p2p.PublicIdentity }

func newNetwork(seed uint64, usual Link) *Network {
	return &Network{seed: seed, usual: usual, links: map[way]Link{}}
}

// Change alters the link from one operator to another.
func (n *Network) Change(from, to *Operator, change func(*Link)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	w := way{from.identity.Public(), to.identity.Public()}
	link := n.link(w)
	change(&link)
	n.links[w] = link
	n.reroute()
}

// Between alters the links, both ways, between each of some operators and each of the others.
func (n *Network) Between(some, others []*Operator, change func(*Link)) {
	for _, a := range some {
		for _, b := range others {
			n.Change(a, b, change)
			n.Change(b, a, change)
		}
	}
}

// Partition cuts every link between some operators and the others.
func (n *Network) Partition(some, others []*Operator) (heal func()) {
	n.Between(some, others, func(l *Link) { l.Cut = true })
	return func() { n.Between(some, others, func(l *Link) { l.Cut = false }) }
}

// Strand leaves every connection silent for good while new ones work, as when a NAT forgets them.
func (n *Network) Strand() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, e := range n.online {
		for _, p := range e.peers {
			p.downAt = time.Now().Add(silenceTime)
			p.flowsAt = p.downAt.Add(connectTime)
		}
	}
}

// Intercept shows f every message as it is sent, in place of any earlier f. It may change the message,
// or return false to drop it. It is called from many goroutines and must not block. Nil ends it.
func (n *Network) Intercept(f func(*Message) (deliver bool)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.intercept = f
}

func (n *Network) link(w way) Link {
	if link, ok := n.links[w]; ok {
		return link
	}
	return n.usual
}

func (n *Network) find(identity p2p.PublicIdentity) *endpoint {
	if i := slices.IndexFunc(n.online, func(e *endpoint) bool { return e.identity == identity }); i >= 0 {
		return n.online[i]
	}
	return nil
}

// direct reports whether two endpoints can hold a connection, which takes both ways.
func (n *Network) direct(a, b *endpoint) bool {
	return !a.frozen && !b.frozen && a.config.Cluster == b.config.Cluster && a.peerFor(b) != nil &&
		b.peerFor(a) != nil &&
		!n.link(way{a.identity, b.identity}).Cut && !n.link(way{b.identity, a.identity}).Cut
}

// route returns whom the messages from a to b go to first: b, a carrier, or nobody.
func (n *Network) route(a, b *endpoint) *endpoint {
	if b == nil || n.direct(a, b) {
		return b
	}
	for _, carrier := range n.online {
		if n.direct(a, carrier) && n.direct(carrier, b) {
			return carrier
		}
	}
	return nil
}

// reroute follows a change of the links, or of who is online.
func (n *Network) reroute() {
	now := time.Now()
	for _, e := range n.online {
		for _, p := range e.peers {
			remote := n.find(p.identity)
			via := n.route(e, remote)
			switch {
			case remote != p.remote: // A process that ends closes its sockets, which is noticed at once.
				p.downAt, p.flowsAt = now, now.Add(connectTime)
			case via == p.via:
				continue
			case p.via == nil:
				p.flowsAt = now.Add(connectTime)
			case via != remote:
				p.downAt, p.flowsAt = now.Add(silenceTime), now.Add(detourTime)
			}
			p.remote, p.via = remote, via
			p.wake()
		}
	}
}

// travel draws how long a message takes from one endpoint to the next, and how long it occupies the link.
func (n *Network) travel(from, to p2p.PublicIdentity, size int, random *rand.Rand) (delay, busy time.Duration) {
	link := n.link(way{from, to})
	delay = link.Delay + time.Duration(random.Float64()*float64(link.Jitter))
	if random.Float64() < link.Loss {
		delay += retransmission
	}
	if link.Mbit > 0 {
		busy = time.Duration(8*size) * time.Microsecond / time.Duration(link.Mbit)
	}
	return delay, busy
}
