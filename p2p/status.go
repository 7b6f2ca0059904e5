package p2p

import (
	"maps"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
)

// PeerStatus is what this node knows of another operator.
type PeerStatus struct {
	Operator int
	Up       bool
	Route    string // while it is up: tcp, quic, relayed or carried
	// Problem says why the link is down or carried, as a clause such as "it has
	// another cluster file". Otherwise it is empty.
	Problem string
	// OtherCluster is set if the operator last answered with another cluster file,
	// or another identity answers at its address.
	OtherCluster bool

	RoundTrip   time.Duration
	ClockOffset time.Duration // positive if the peer's clock is ahead
	Version     string        // printable ASCII, chosen by the peer
	Status      []byte        // from the peer's Config.Status

	// Refused counts what was refused of the operator. It has every reason, as a metric's label.
	Refused map[string]uint64
	// Dropped counts the messages for the operator that a full queue gave up.
	Dropped uint64
}

// Peers describes the other operators, in order.
func (n *Network) Peers() []PeerStatus {
	var peers []PeerStatus
	for _, l := range n.links {
		if l != nil {
			peers = append(peers, l.describe())
		}
	}
	return peers
}

// Strangers counts the connections and gossip that were refused for coming from outside the cluster.
func (n *Network) Strangers() uint64 { return n.strangers.Load() }

func (l *link) describe() PeerStatus {
	l.mu.Lock()
	defer l.mu.Unlock()
	status := l.status
	status.Refused, status.Status = maps.Clone(status.Refused), slices.Clone(status.Status)
	status.Dropped = l.queues[control].dropped + l.queues[bulk].dropped
	if s := l.best(); s != nil {
		status.use(s)
	}
	return status
}

func (p *PeerStatus) use(s *session) {
	p.Up, p.Route, p.OtherCluster = true, s.route.String(), false
	if sample, known := s.clock.best(); known {
		p.RoundTrip, p.ClockOffset = sample.roundTrip, sample.offset
	}
	if s.route != host.Carried {
		p.Problem = ""
	}
}
