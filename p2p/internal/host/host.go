// Package host assembles a libp2p host from the few parts that a closed cluster
// needs: TCP with Noise and yamux, QUIC, and the client of a circuit relay.
// libp2p.New would also link WebRTC, WebTransport, WebSocket and a dependency
// injector, all of which cost resident memory.
package host

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
)

// HandshakeTimeout leaves room for several round trips of some seconds each.
const HandshakeTimeout = 15 * time.Second

// Options configures a Host.
type Options struct {
	Key ed25519.PrivateKey
	// Peers are the only ones that may connect or be dialled.
	Peers []peer.ID
	// Refused is called for each stranger that is turned away.
	Refused func()
	// Addresses gives the only addresses that a peer is dialled at.
	Addresses func(peer.ID) []ma.Multiaddr
	// DialFailed hears of each failed attempt within Persist.
	DialFailed func(peer.ID, ma.Multiaddr, error)
	// Stagger is how long Persist waits for an attempt before it starts another beside it.
	Stagger time.Duration
	// Circuits lets the host dial and be dialled through relays.
	Circuits bool
	// Window, if set, replaces streamWindow on TCP.
	Window uint32
}

// Host is a libp2p host that listens nowhere until Listen is called.
type Host struct {
	*basichost.BasicHost
	// Noise secures a stream that runs through another peer.
	Noise sec.SecureTransport

	swarm    *swarm.Swarm
	quic     *quicreuse.ConnManager
	overQUIC transport.Transport
	redialer *redialer
	closing  sync.Once
}

// PeerID returns the libp2p name of a key.
func PeerID(key ed25519.PublicKey) (peer.ID, error) {
	public, err := crypto.UnmarshalEd25519PublicKey(key)
	if err != nil {
		return "", err
	}
	return peer.IDFromPublicKey(public)
}

// New starts a host.
func New(options Options) (*Host, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(options.Key)
	if err != nil {
		return nil, err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	store, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(store.AddPrivKey(id, key), store.AddPubKey(id, key.GetPublic())); err != nil {
		return nil, errors.Join(err, store.Close())
	}
	resources, err := newResourceManager(len(options.Peers))
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	bus, gate := eventbus.NewBus(), &gater{options.Peers, options.Refused}
	h := &Host{redialer: &redialer{stagger: options.Stagger, failed: options.DialFailed}}
	h.swarm, err = swarm.NewSwarm(id, addressBook{store, options.Addresses}, bus,
		swarm.WithConnectionGater(gate), swarm.WithResourceManager(resources), swarm.WithDialRanker(h.redialer.rank),
		swarm.WithDialTimeout(HandshakeTimeout), swarm.WithDialTimeoutLocal(HandshakeTimeout),
		// Failed dials to one dead operator must not switch off UDP or IPv6 for the rest.
		swarm.WithUDPBlackHoleSuccessCounter(nil), swarm.WithIPv6BlackHoleSuccessCounter(nil))
	if err != nil {
		return nil, errors.Join(err, resources.Close(), store.Close())
	}
	h.BasicHost, err = basichost.NewHost(h.swarm, &basichost.HostOpts{
		EventBus:                bus,
		UserAgent:               "dvnode",
		DisableSignedPeerRecord: true,
		AddrsFactory:            func([]ma.Multiaddr) []ma.Multiaddr { return nil },
	})
	if err != nil {
		return nil, errors.Join(err, h.swarm.Close(), resources.Close(), store.Close())
	}
	h.Start()
	if err := h.addTransports(key, gate, options); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) addTransports(key crypto.PrivKey, gate *gater, options Options) (err error) {
	resources := h.swarm.ResourceManager()
	muxer := *yamux.DefaultTransport
	muxer.MaxStreamWindowSize = cmp.Or(options.Window, streamWindow)
	muxer.MaxMessageSize = noise.MaxPlaintextLength // the default needs a second record for its last 17 bytes
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer}}
	if h.Noise, err = noise.New(noise.ID, key, muxers); err != nil {
		return err
	}
	upgrade, err := upgrader.New([]sec.SecureTransport{h.Noise}, muxers, nil, resources, gate)
	if err != nil {
		return err
	}
	// With SO_REUSEPORT a second node could take the same port unnoticed.
	overTCP, err := tcp.NewTCPTransport(upgrade, resources, nil, tcp.DisableReuseport())
	if err != nil {
		return err
	}
	if err := h.startQUIC(key, gate); err != nil {
		return err
	}
	err = errors.Join(h.swarm.AddTransport(persistent{overTCP, h.redialer}),
		h.swarm.AddTransport(persistent{secondBest{h.overQUIC}, h.redialer}))
	if err != nil || !options.Circuits {
		return err
	}
	overRelay, err := client.New(h, upgrade)
	if err != nil {
		return err
	}
	if err := h.swarm.AddTransport(persistentCircuit{overRelay, h.redialer}); err != nil {
		return err
	}
	overRelay.Start()
	return h.swarm.Listen(ma.StringCast("/p2p-circuit"))
}

// Listen listens at an address and returns it as bound.
func (h *Host) Listen(address ma.Multiaddr) (ma.Multiaddr, error) {
	before := h.swarm.ListenAddresses()
	if err := h.swarm.AddListenAddr(address); err != nil {
		return nil, err
	}
	for _, bound := range h.swarm.ListenAddresses() {
		if !ma.Contains(before, bound) {
			return bound, nil
		}
	}
	return nil, net.ErrClosed
}

// Dial returns a connection to the peer, an existing one if there is any. It ignores
// libp2p's backoff, which would keep a restarted operator out for minutes.
func (h *Host) Dial(ctx context.Context, id peer.ID) (network.Conn, error) {
	h.swarm.Backoff().Clear(id)
	return h.swarm.DialPeer(ctx, id)
}

// Improve dials the peer although there is a connection, unless that is by TCP.
func (h *Host) Improve(ctx context.Context, id peer.ID) (network.Conn, error) {
	return h.Dial(network.WithForceDirectDial(ctx, "a better route"), id)
}

// Persist is Dial that tries each address again and again, for up to HandshakeTimeout.
func (h *Host) Persist(ctx context.Context, id peer.ID) (network.Conn, error) {
	// The swarm hands transports a context without the caller's values.
	h.redialer.wanted.Store(id, nil)
	defer h.redialer.wanted.Delete(id)
	ctx, cancel := context.WithTimeout(ctx, HandshakeTimeout)
	defer cancel()
	return h.Dial(ctx, id)
}

// Close closes every connection and frees the ports.
func (h *Host) Close() (err error) {
	h.closing.Do(func() {
		if err = h.BasicHost.Close(); h.quic != nil {
			err = errors.Join(err, h.quic.Close())
		}
	})
	return err
}
