package peering

import (
	"context"
	"time"

	"github.com/alea-dv/dvnode/p2p"
)

// Network is the part of a [p2p.Network] that nodes and commands use.
type Network interface {
	Send(to int, payload []byte, expires time.Time)
	SendUrgent(to int, payload []byte, expires time.Time)
	SendBulk(to int, payload []byte, expires time.Time)
	Publish(payload []byte) error
	Flush(ctx context.Context) error
	Up(operator int) bool
	Peers() []p2p.PeerStatus
	Relays() []p2p.RelayStatus
	Addresses() []p2p.Address
	Strangers() uint64
	Close() error
}

// Transport takes the place of package p2p, in tests that run a cluster in memory.
type Transport interface {
	Join(config p2p.Config) (Network, error)
	Probe(config p2p.Config) []p2p.PeerStatus
}

type transportKey struct{}

// With returns a context under which [Join] and [Probe] use the transport.
func With(ctx context.Context, transport Transport) context.Context {
	return context.WithValue(ctx, transportKey{}, transport)
}

// Join is [p2p.New]. The network lasts until it is closed, whatever becomes of ctx.
func Join(ctx context.Context, config p2p.Config) (Network, error) {
	if transport, ok := ctx.Value(transportKey{}).(Transport); ok {
		return transport.Join(config)
	}
	network, err := p2p.New(config)
	if err != nil {
		return nil, err
	}
	return network, nil
}

// Probe is [p2p.Probe].
func Probe(ctx context.Context, config p2p.Config) ([]p2p.PeerStatus, []p2p.RelayStatus, error) {
	if transport, ok := ctx.Value(transportKey{}).(Transport); ok {
		return transport.Probe(config), nil, nil
	}
	return p2p.Probe(ctx, config)
}
