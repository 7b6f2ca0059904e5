package host

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	ma "github.com/multiformats/go-multiaddr"
)

// rank gives TCP a head start. The swarm dials eight addresses of a peer at a time,
// and persistent dials do not make way, so it picks eight at random.
func (r *redialer) rank(addresses []ma.Multiaddr) []network.AddrDelay {
	delay := [...]time.Duration{TCP: 0, Relayed: 300 * time.Millisecond, QUIC: min(3*r.stagger, HandshakeTimeout*2/3)}
	room := [...]int{TCP: 4, Relayed: 2, QUIC: 2}
	var ranked []network.AddrDelay
	for _, i := range rand.Perm(len(addresses)) {
		if route := RouteOf(addresses[i]); room[route] > 0 {
			room[route]--
			ranked = append(ranked, network.AddrDelay{Addr: addresses[i], Delay: delay[route]})
		}
	}
	return ranked
}

// A redialer retries below the swarm, which tries an address only once for as long
// as any other address of the same peer is still being tried.
type redialer struct {
	stagger time.Duration
	failed  func(peer.ID, ma.Multiaddr, error)
	wanted  sync.Map // of the peer.IDs within Persist
}

const minPause, maxPause = 50 * time.Millisecond, 500 * time.Millisecond

func (r *redialer) dial(ctx context.Context, via transport.Transport, address ma.Multiaddr, id peer.ID,
) (transport.CapableConn, error) {
	punching, _ := network.GetForceDirectDial(ctx)
	if _, wanted := r.wanted.Load(id); !wanted || punching {
		return via.Dial(ctx, address, id)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	connected, failed := make(chan transport.CapableConn), make(chan error)
	attempt := func() {
		conn, err := via.Dial(ctx, address, id)
		if err != nil {
			select {
			case failed <- err:
			case <-ctx.Done():
			}
			return
		}
		select {
		case connected <- conn:
		case <-ctx.Done():
			_ = conn.Close()
		}
	}
	stagger := r.stagger
	if RouteOf(address) != TCP {
		stagger = HandshakeTimeout // these time out or repeat their first packet by themselves
	}
	next, pause := time.NewTimer(0), minPause
	defer next.Stop()
	for {
		select {
		case <-next.C:
			// An attempt begun while packets were dropped may hang long after they flow again.
			next.Reset(stagger)
			go attempt()
		case err := <-failed:
			r.failed(id, address, err)
			next.Reset(pause)
			pause = min(2*pause, maxPause)
		case conn := <-connected:
			return conn, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

type persistent struct {
	transport.Transport
	redialer *redialer
}

func (p persistent) Dial(ctx context.Context, address ma.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	return p.redialer.dial(ctx, p.Transport, address, id)
}

// persistentCircuit keeps the relay client's other methods, which the swarm looks for.
type persistentCircuit struct {
	*client.Client
	redialer *redialer
}

func (p persistentCircuit) Dial(ctx context.Context, address ma.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	return p.redialer.dial(ctx, p.Client, address, id)
}
