package p2p

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	punchTimeout = 3 * time.Second
	observePause = 20 * time.Second // routers forget an idle UDP port after about 30 s
)

// A puncher turns relayed connections into QUIC ones with libp2p's DCUtR. It takes this
// node's public address from its relays; libp2p by itself wants four witnesses.
type puncher struct {
	net      *Network
	service  *holepunch.Service
	observed atomic.Pointer[[]ma.Multiaddr]
	ready    atomic.Bool // the service has seen an address, and so no longer blocks its callers
}

func newPuncher(n *Network) (*puncher, error) {
	p := &puncher{net: n}
	p.observed.Store(new([]ma.Multiaddr))
	var err error
	p.service, err = holepunch.NewService(n.host, n.host.IDService(), p.addresses,
		holepunch.WithAddrFilter(p), holepunch.DirectDialTimeout(punchTimeout))
	if err != nil {
		return nil, err
	}
	n.spawn(p.watch)
	return p, nil
}

// watch keeps the public address fresh while any link could use it.
func (p *puncher) watch() {
	for n := p.net; n.ctx.Err() == nil; sleep(n.ctx, stallTicks*n.tick) {
		if !slices.ContainsFunc(n.Peers(), func(peer PeerStatus) bool { return peer.Route == host.Relayed.String() }) {
			continue
		}
		var observed []ma.Multiaddr
		for _, r := range n.relays {
			if address := r.observe(); address != nil {
				observed = append(observed, address)
			}
		}
		if len(observed) > 0 {
			p.observed.Store(&observed)
			sleep(n.ctx, observePause)
		}
	}
}

func (p *puncher) addresses() []ma.Multiaddr {
	observed := slices.Clone(*p.observed.Load())
	p.ready.Store(len(observed) > 0)
	return observed
}

// FilterLocal implements holepunch.AddrFilter.
func (*puncher) FilterLocal(_ peer.ID, addresses []ma.Multiaddr) []ma.Multiaddr { return addresses }

// FilterRemote lets the peer be dialled at the addresses that it offers.
func (p *puncher) FilterRemote(id peer.ID, addresses []ma.Multiaddr) []ma.Multiaddr {
	l := p.net.byID[id]
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pinned {
		return nil
	}
	addresses = slices.DeleteFunc(addresses, func(a ma.Multiaddr) bool { return host.RouteOf(a) != host.QUIC })
	l.punched = addresses[:min(len(addresses), maxAnnounced)]
	return slices.Clone(l.punched)
}

// punch tries again for a relayed link. The protocol lets only the side that was dialled begin.
func (p *puncher) punch(l *link) {
	if conn := l.direct(); p != nil && p.ready.Load() && conn != nil && conn.Stat().Direction == network.DirInbound {
		if err := p.service.DirectConnect(l.id); err != nil {
			p.net.config.Logger.Debug("hole punching failed", "operator", l.operator, "error", err)
		}
	}
}

func (p *puncher) close() error {
	if p == nil {
		return nil
	}
	return p.service.Close()
}
