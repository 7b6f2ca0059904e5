package p2p

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
)

// Between attempts at a better route.
const minUpgradePause, maxUpgradePause = 3 * time.Second, 5 * time.Minute

// addressesOf lists all the addresses that a peer or relay may be dialled at.
func (n *Network) addressesOf(id peer.ID) []ma.Multiaddr {
	var all []ma.Multiaddr
	l := n.byID[id]
	for _, r := range n.relays {
		if r.id == id {
			return multiaddrs(r.at)
		} else if r.status.Load().Up {
			all = append(all, r.circuit())
		}
	}
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	all = append(all, multiaddrs(l.configured)...)
	if !l.pinned {
		all = slices.Concat(all, multiaddrs(l.announced), l.punched)
	}
	return slices.DeleteFunc(all, func(address ma.Multiaddr) bool { return !host.RouteOf(address).Beats(l.route()) })
}

func multiaddrs(addresses []Address) (all []ma.Multiaddr) {
	for _, address := range addresses {
		all = append(all, address.multiaddrs()...)
	}
	return all
}

// dialFailed records the failure of one address, unless a better kind of address tells more.
func (n *Network) dialFailed(id peer.ID, address ma.Multiaddr, err error) {
	if slices.ContainsFunc(n.addressesOf(id), func(other ma.Multiaddr) bool {
		return host.RouteOf(other) < host.RouteOf(address)
	}) {
		return
	}
	err = &swarm.TransportError{Address: address, Cause: err}
	if l := n.byID[id]; l != nil {
		l.fail(err)
	}
	for _, r := range n.relays {
		if r.id == id {
			r.report(err)
		}
	}
}

// maintain keeps a session open on the best connection that can be had.
func (l *link) maintain() {
	n := l.net
	upgradePause, pause := minUpgradePause, n.tick
	for n.ctx.Err() == nil {
		var upgrade <-chan time.Time
		switch ctx, route := l.prepareDial(); route {
		case host.NoRoute, host.Carried:
			if l.connect(ctx) {
				pause = n.tick
				sleep(n.ctx, pause) // or a peer that ends each session at once would keep us busy
			} else {
				sleep(ctx, pause)
				pause = min(2*pause, keepAliveTicks*n.tick)
			}
			continue
		case host.QUIC, host.Relayed:
			if conn := l.connBeating(route); conn != nil && l.openOn(conn) == nil {
				continue
			}
			upgrade = time.After(upgradePause)
		default:
			upgradePause = minUpgradePause
		}
		select {
		case <-upgrade:
			upgradePause = min(2*upgradePause, maxUpgradePause)
			l.upgrade()
		case <-l.changed:
		case <-n.ctx.Done():
		}
	}
}

// prepareDial returns the best route in use, and a context that ends as soon as a
// dial would be needless or out of date.
func (l *link) prepareDial() (context.Context, host.Route) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopDial()
	ctx, cancel := context.WithCancel(l.net.ctx)
	l.stopDial = cancel
	return ctx, l.route()
}

// route returns the best route that has a session. The caller holds the mutex.
func (l *link) route() (best host.Route) {
	for _, s := range l.sessions {
		if s.route.Beats(best) {
			best = s.route
		}
	}
	return best
}

// redial starts the dial again, with the addresses as they are now.
func (l *link) redial() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopDial()
}

func (l *link) connect(ctx context.Context) bool {
	conn, err := l.net.host.Persist(ctx, l.id)
	if err == nil {
		err = rejection(l.openOn(conn))
	}
	// Attempts that fail within Persist have been reported with their addresses.
	if err != nil && ctx.Err() == nil && !errors.Is(err, context.DeadlineExceeded) {
		l.fail(err)
	}
	return err == nil
}

func (l *link) openOn(conn network.Conn) error {
	err := l.open(sessionOn(conn), func() (pipe, error) { return l.net.openStream(conn, linkProtocol) })
	if os.IsTimeout(err) {
		_ = conn.Close()
	}
	return err
}

// connBeating returns a connection with a better route, or nil.
func (l *link) connBeating(route host.Route) network.Conn {
	for _, conn := range l.net.host.Network().ConnsToPeer(l.id) {
		if host.RouteOf(conn.RemoteMultiaddr()).Beats(route) {
			return conn
		}
	}
	return nil
}

// upgrade tries once more for a better connection.
func (l *link) upgrade() {
	l.net.puncher.punch(l)
	ctx, cancel := context.WithTimeout(l.net.ctx, punchTimeout)
	defer cancel()
	_, _ = l.net.host.Improve(ctx, l.id)
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
