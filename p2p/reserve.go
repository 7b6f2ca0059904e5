package p2p

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	relayPingPause   = time.Second
	relayPingTimeout = 4 * time.Second
)

// RelayStatus is what this node knows of one of its relays.
type RelayStatus struct {
	Relay   Relay
	Up      bool
	Problem string // why it is down, as a clause
}

// Relays describes the configured relays.
func (n *Network) Relays() []RelayStatus {
	var all []RelayStatus
	for _, r := range n.relays {
		all = append(all, *r.status.Load())
	}
	return all
}

// A relayClient keeps this node reachable through one relay.
type relayClient struct {
	net    *Network
	id     peer.ID
	at     []Address
	status atomic.Pointer[RelayStatus]
}

func newRelayClients(n *Network) []*relayClient {
	var clients []*relayClient
	for _, relay := range n.config.Relays {
		i := slices.IndexFunc(clients, func(r *relayClient) bool { return r.id == relay.id })
		if i < 0 {
			i, clients = len(clients), append(clients, &relayClient{net: n, id: relay.id})
			clients[i].status.Store(&RelayStatus{Relay: relay, Problem: notYetAnswered})
		}
		clients[i].at = append(clients[i].at, relay.address)
	}
	return clients
}

func (r *relayClient) circuit() ma.Multiaddr {
	return ma.StringCast("/p2p/" + r.id.String() + "/p2p-circuit")
}

// report records the relay's state, and acts on a change.
func (r *relayClient) report(err error) {
	status := RelayStatus{Relay: r.status.Load().Relay, Up: err == nil}
	if err != nil {
		status.Problem = explain(err)
	}
	switch before := r.status.Swap(&status); {
	case *before == status || r.net.ctx.Err() != nil:
	case status.Up:
		r.net.config.Logger.Info("relay is up", "relay", r.at[0])
		for _, l := range r.net.byID {
			l.redial()
		}
	case before.Up || before.Problem == notYetAnswered:
		r.net.config.Logger.Warn("relay is down; check that it runs and has this cluster's file",
			"relay", r.at[0], "cause", status.Problem)
	}
}

func (r *relayClient) maintain() {
	for n := r.net; n.ctx.Err() == nil; sleep(n.ctx, stallTicks*n.tick) {
		conn, err := n.host.Persist(n.ctx, r.id)
		if err == nil {
			r.report(r.stay())
			_ = conn.Close()
		} else if !errors.Is(err, context.DeadlineExceeded) { // or else dialFailed has said more
			r.report(err)
		}
	}
}

// stay holds a reservation for as long as the relay answers.
func (r *relayClient) stay() error {
	n := r.net
	var renew time.Time
	for ; ; sleep(n.ctx, relayPingPause) {
		if time.Now().After(renew) {
			ctx, cancel := context.WithTimeout(network.WithNoDial(n.ctx, "connected"), host.HandshakeTimeout)
			reservation, err := client.Reserve(ctx, n.host, peer.AddrInfo{ID: r.id})
			cancel()
			if err != nil {
				return rejection(err)
			}
			renew = time.Now().Add(time.Until(reservation.Expiration) / 2)
		}
		r.report(nil)
		if err := r.ping(); err != nil {
			return err
		}
	}
}

// ping finds a half-open connection, and keeps the NAT's mapping alive.
func (r *relayClient) ping() error {
	ctx, cancel := context.WithTimeout(network.WithNoDial(r.net.ctx, "connected"), relayPingTimeout)
	defer cancel()
	result, answered := <-ping.Ping(ctx, r.net.host, r.id)
	if !answered {
		return errSilent
	}
	return result.Error
}

// observe asks the relay for this node's public QUIC address, and returns nil if it cannot tell.
func (r *relayClient) observe() ma.Multiaddr {
	conns := r.net.host.Network().ConnsToPeer(r.id)
	i := slices.IndexFunc(r.at, func(a Address) bool { return a.quic })
	if len(conns) == 0 || i < 0 {
		return nil
	}
	ip := conns[0].RemoteMultiaddr()[0] // what its DNS name resolved to
	at := Address{family: ip.Protocol().Name, host: ip.Value(), port: r.at[i].port, quic: true}
	observed, err := r.net.host.Observe(r.net.ctx, at.multiaddrs()[0], r.id)
	if err != nil {
		r.net.config.Logger.Debug("relay cannot be reached by UDP, so no hole can be punched",
			"relay", r.at[0], "error", err)
	}
	return observed
}

func (r *relayClient) probe() {
	ctx, cancel := context.WithTimeout(r.net.ctx, probeTimeout)
	defer cancel()
	_, err := r.net.host.Dial(ctx, r.id)
	if err == nil {
		err = rejection(r.ping())
	}
	r.report(err)
}
