package p2p

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	ma "github.com/multiformats/go-multiaddr"
)

// Relay names a circuit relay and one of its addresses.
type Relay struct {
	id      peer.ID
	address Address
}

// ParseRelay reads ID@HOST:PORT, or a multiaddr that ends in /p2p/ID.
func ParseRelay(text string) (Relay, error) {
	id, address, found := strings.Cut(text, "@")
	if !found {
		address, id, found = strings.Cut(text, "/p2p/")
	}
	if !found {
		return Relay{}, fmt.Errorf("relay %.80q does not say which identity it has; write it as ID@HOST:PORT, "+
			"as dvnode relay prints it", text)
	}
	var r Relay
	var err error
	if id = strings.TrimSpace(id); len(id) <= maxAddressLength {
		r.id, _ = peer.Decode(id)
	}
	if r.id == "" {
		return Relay{}, fmt.Errorf("relay %.80q has a damaged ID; copy it again as dvnode relay prints it, "+
			"keeping the letters' case", text)
	}
	if strings.HasPrefix(address, "HOST:") {
		return Relay{},
			fmt.Errorf("relay %.80q is incomplete; write the relay's IP address or DNS name in place of HOST", text)
	}
	r.address, err = ParseAddress(address)
	return r, err
}

// String returns ID@HOST:PORT.
func (r Relay) String() string { return r.id.String() + "@" + r.address.String() }

// RelayConfig configures a RelayServer.
type RelayConfig struct {
	Identity *Identity
	// Operators are the only ones that may connect.
	Operators []PublicIdentity
	Listen    []Address
	Logger    *slog.Logger
}

// RelayServer is a libp2p circuit relay, version 2, without limits on a circuit's time or bytes.
type RelayServer struct {
	host    *host.Host
	service *relay.Relay
	bound   []Address
}

// NewRelayServer starts a relay.
func NewRelayServer(config RelayConfig) (*RelayServer, error) {
	if slices.Contains(config.Operators, config.Identity.Public()) {
		return nil, errors.New("a relay cannot use an operator's identity; give it a data directory of its own")
	}
	policy := &relayPolicy{logger: config.Logger, reserved: make(map[peer.ID]ma.Multiaddr)}
	for _, operator := range config.Operators {
		id, err := operator.peerID()
		if err != nil {
			return nil, err
		}
		policy.operators = append(policy.operators, id)
	}
	h, err := host.New(host.Options{
		Key: config.Identity.signing, Peers: policy.operators,
		Addresses: func(peer.ID) []ma.Multiaddr { return nil },
		Refused:   func() { config.Logger.Debug("refused a peer that is no operator") },
	})
	if err != nil {
		return nil, err
	}
	policy.host = h
	ping.NewPingService(h)
	resources := relay.DefaultResources()
	resources.Limit, resources.BufferSize, resources.MaxCircuits = nil, 32<<10, 16+4*len(config.Operators)
	resources.MaxReservations, resources.MaxReservationsPerIP, resources.MaxReservationsPerASN = math.MaxInt,
		math.MaxInt, math.MaxInt
	s := &RelayServer{host: h}
	if s.service, err = relay.New(h, relay.WithResources(resources), relay.WithACL(policy)); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	if s.bound, err = listen(h, config.Listen); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

// ID returns what stands before the @ when operators name this relay.
func (s *RelayServer) ID() string { return s.host.ID().String() }

// Addresses returns where the relay listens, with port 0 replaced by the port it got.
func (s *RelayServer) Addresses() []Address { return slices.Clone(s.bound) }

// Close stops the relay.
func (s *RelayServer) Close() error { return errors.Join(s.service.Close(), s.host.Close()) }

// relayPolicy refuses nothing, since only operators get past the gater.
type relayPolicy struct {
	host      *host.Host
	operators []peer.ID
	logger    *slog.Logger

	mu       sync.Mutex
	reserved map[peer.ID]ma.Multiaddr // where each operator last reserved from
}

func (*relayPolicy) AllowConnect(peer.ID, ma.Multiaddr, peer.ID) bool { return true }

// AllowReserve closes the connection that an operator has left behind, by a restart or a
// change of address. The relay would go on opening circuits over it.
func (p *relayPolicy) AllowReserve(id peer.ID, from ma.Multiaddr) bool {
	p.mu.Lock()
	before := p.reserved[id]
	p.reserved[id] = from
	p.mu.Unlock()
	if from.Equal(before) {
		return true
	}
	for _, conn := range p.host.Network().ConnsToPeer(id) {
		if conn.RemoteMultiaddr().Equal(before) {
			_ = conn.Close()
		}
	}
	p.logger.Info("An operator is reachable through this relay",
		"operator", slices.Index(p.operators, id), "from", from)
	return true
}
