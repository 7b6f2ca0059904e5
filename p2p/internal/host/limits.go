package host

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
)

// streamWindow is what bulk data can hold in one stream's buffers, and put in front of a vote.
const streamWindow = 1 << 20

// maxStreams is how many a peer may open: its own, and four for each link that it carries.
func maxStreams(peers int) int { return 32 + 4*peers }

// gater admits known peers only.
type gater struct {
	peers   []peer.ID
	refused func()
}

func (g *gater) InterceptPeerDial(id peer.ID) bool            { return slices.Contains(g.peers, id) }
func (g *gater) InterceptAddrDial(peer.ID, ma.Multiaddr) bool { return true }
func (g *gater) InterceptAccept(network.ConnMultiaddrs) bool  { return true }

func (g *gater) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }

func (g *gater) InterceptSecured(_ network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	known := slices.Contains(g.peers, id)
	if !known {
		g.refused()
	}
	return known
}

// addressBook hides the addresses that libp2p collects by itself.
type addressBook struct {
	peerstore.Peerstore
	addresses func(peer.ID) []ma.Multiaddr
}

func (b addressBook) Addrs(id peer.ID) []ma.Multiaddr { return b.addresses(id) }

// newResourceManager limits what each peer, and all strangers together, can hold.
// There is no limit on the total, so one peer cannot use up another's share.
func newResourceManager(peers int) (network.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		Transient: rcmgr.ResourceLimits{ConnsInbound: rcmgr.LimitVal(128 + 4*peers)},
		PeerDefault: rcmgr.ResourceLimits{
			ConnsInbound:   16,
			StreamsInbound: rcmgr.LimitVal(maxStreams(peers)),
			Memory:         rcmgr.LimitVal64(32+2*peers) << 20,
		},
		// A relay counts a circuit against both of its ends, so one caller must not be able to fill that count.
		ProtocolPeer: map[protocol.ID]rcmgr.ResourceLimits{
			circuit.ProtoIDv2Hop: {StreamsInbound: rcmgr.LimitVal(8 + 2*peers)},
		},
	}
	// The defaults, 8 connections for an IP address and a new one every 5 s, would
	// shut out operators that share a router.
	perSource := 64 + 4*peers
	pace := rate.Limit{RPS: float64(20 + 2*peers), Burst: perSource}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: perSource}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: perSource}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: pace}},
			IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 56, Limit: pace}},
		}}))
}
