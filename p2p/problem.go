package p2p

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"syscall"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"
)

// Why a session ends or never begins, as the operator is told.
var (
	errSilent       = errors.New("it stopped answering")
	errShutDown     = errors.New("it shut down")
	errSuperseded   = errors.New("a better connection took over")
	errRejected     = errors.New("it hangs up at once, as it would if this operator were not in its cluster file")
	errOtherCluster = errors.New("it has another cluster file")
	errBadTag       = errors.New("a frame has a bad MAC or signature")
	errFlood        = errors.New("it sends too much")
)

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
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded), timeout != nil &&
		timeout.Timeout():
		return fmt.Sprintf("nothing answers at %s", place)
	case place != "its address":
		return fmt.Sprintf("%s hangs up during the handshake", place)
	}
	return closedByPeer
}

// rejection recognises a gater's work: it lets the handshake finish, and then hangs up.
func rejection(err error) error {
	if err != nil && explain(err) == closedByPeer {
		return errRejected
	}
	return err
}
