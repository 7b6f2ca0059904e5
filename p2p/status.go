package p2p

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"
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

func (n *Network) about() *wire.About {
	about := &wire.About{Version: n.config.Version}
	if status := n.config.Status(); len(status) <= maxStatus {
		about.Status = status
	}
	for _, address := range n.config.Announce {
		about.Addresses = append(about.Addresses, address.String())
	}
	return about
}

// learn records what the peer says of itself. The caller holds the mutex.
func (l *link) learn(about *wire.About) error {
	if len(about.GetStatus()) > maxStatus || len(about.GetAddresses()) > maxAnnounced {
		return wire.ErrTooLarge
	}
	l.status.Version, l.status.Status = printable(about.GetVersion()), about.GetStatus()
	var announced []Address
	for _, text := range about.GetAddresses() {
		if address, err := ParseAddress(text); err == nil { // a later release may know more kinds
			announced = append(announced, address)
		}
	}
	if !slices.Equal(announced, l.announced) {
		l.announced = announced
		l.stopDial()
	}
	return nil
}

func printable(version string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, version[:min(len(version), maxVersion)])
}

// count counts an error if it is a refusal of something that the peer sent.
func (l *link) count(err error) {
	if err == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if reason := reasonFor(err); reason != "" {
		l.status.Refused[reason]++
	}
}

func reasonFor(err error) string {
	for reason, refusal := range refusals() {
		if errors.Is(err, refusal) {
			return reason
		}
	}
	return ""
}

// refusals names the errors that are a peer's fault.
func refusals() map[string]error {
	return map[string]error{
		"bad_auth": errBadTag, "other_cluster": errOtherCluster, "flood": errFlood,
		"too_large": wire.ErrTooLarge, "malformed": wire.ErrMalformed,
	}
}

// fail records why the peer cannot be reached.
func (l *link) fail(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.status.Problem = explain(err)
	l.status.OtherCluster = errors.Is(err, errOtherCluster) || errors.As(err, new(sec.ErrPeerIDMismatch))
}

const (
	notYetAnswered = "it has not answered yet"
	closedByPeer   = "it closed the connection"
)

// explain puts a failure into plain words, none of which a peer has chosen.
func explain(err error) string {
	if dial, ok := errors.AsType[*swarm.DialError](err); ok && len(dial.DialErrors) > 0 {
		best := slices.MinFunc(dial.DialErrors, func(a, b swarm.TransportError) int {
			return int(host.RouteOf(a.Address) - host.RouteOf(b.Address))
		})
		err = &best
	}
	place := "its address"
	if failure, ok := errors.AsType[*swarm.TransportError](err); ok {
		if host.RouteOf(failure.Address) == host.Relayed {
			return "it is not connected to the relay"
		}
		if _, hostPort, err := manet.DialArgs(failure.Address); err == nil {
			place = hostPort
		}
	}
	timeout, _ := errors.AsType[net.Error](err)
	switch {
	case reasonFor(err) != "", errors.Is(err, errSilent), errors.Is(err, errShutDown), errors.Is(err, errRejected):
		return err.Error()
	case errors.As(err, new(sec.ErrPeerIDMismatch)):
		return fmt.Sprintf("a node with another identity answers at %s", place)
	case errors.As(err, new(multistream.ErrNotSupported[protocol.ID])):
		return "it does not speak this version's protocol"
	case errors.Is(err, swarm.ErrNoAddresses):
		return "no address is known for it"
	case errors.Is(err, swarm.ErrDialToSelf):
		return fmt.Sprintf("%s is this node's own address", place)
	case errors.Is(err, swarm.ErrNoGoodAddresses):
		return "its DNS name does not resolve"
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Sprintf("nothing listens at %s", place)
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH):
		return fmt.Sprintf("there is no route to %s", place)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded), timeout != nil && timeout.Timeout():
		return fmt.Sprintf("nothing answers at %s", place)
	case place != "its address":
		return fmt.Sprintf("%s hangs up during the handshake", place)
	}
	return closedByPeer
}
