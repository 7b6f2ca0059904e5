package p2p

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// closeTicks is how long Close waits for peers to take the last acknowledgements.
const closeTicks = 10

// Network is one operator's links to all the others. Its methods may be called concurrently.
type Network struct {
	config      Config
	incarnation uint64
	tick        time.Duration
	host        *host.Host
	bound       []Address
	links       []*link // by operator; nil for this one
	byID        map[peer.ID]*link
	relays      []*relayClient
	puncher     *puncher
	gossip      *gossip
	verifier    verifier
	reach       atomic.Pointer[string] // a bit for each operator with a working connection
	strangers   atomic.Uint64
	// settling counts down ticks from the last time that an operator was first met. Until then
	// the others are probably in mid-handshake, and detours to them would only add to the rush.
	settling atomic.Int64

	ctx     context.Context
	cancel  context.CancelFunc
	spawnMu sync.Mutex // orders spawn and cancel
	running sync.WaitGroup
	closing sync.Once
}

// New listens, and dials the other operators until Close. It does not wait for them.
func New(config Config) (*Network, error) {
	n, err := assemble(config)
	if err != nil {
		return nil, err
	}
	if err := n.start(); err != nil {
		_ = n.Close()
		return nil, err
	}
	return n, nil
}

// assemble builds a network that does nothing yet.
func assemble(config Config) (*Network, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	n := &Network{
		config: config, incarnation: rand.Uint64(),
		// Beyond 13 operators the pace slows, so that a node's upkeep stays the same.
		tick:  100 * time.Millisecond * time.Duration(max(13, len(config.Operators))) / 13,
		links: make([]*link, len(config.Operators)), byID: make(map[peer.ID]*link),
	}
	n.reach.Store(new(""))
	var peers []peer.ID
	for operator := range config.Operators {
		if operator == config.Self {
			continue
		}
		l, err := newLink(n, operator)
		if err != nil {
			return nil, fmt.Errorf("operator %d: %w", operator, err)
		}
		n.links[operator], n.byID[l.id], peers = l, l, append(peers, l.id)
	}
	n.relays = newRelayClients(n)
	for _, r := range n.relays {
		if self, _ := config.Identity.public.peerID(); r.id == self || n.byID[r.id] != nil {
			return nil, fmt.Errorf("relay %s has an operator's identity; give the relay a data directory of its own",
				r.at[0])
		}
		peers = append(peers, r.id)
	}
	var err error
	n.host, err = host.New(host.Options{
		Key: config.Identity.signing, Peers: peers, Addresses: n.addressesOf, Circuits: len(n.relays) > 0,
		Refused: func() { n.strangers.Add(1) }, Stagger: n.heartbeatInterval(),
		DialFailed: n.dialFailed, Window: config.Window,
	})
	if err != nil {
		return nil, err
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	return n, nil
}

func (n *Network) start() (err error) {
	n.handle(linkProtocol, func(l *link, p pipe) error { return l.accept(sessionOn(p.stream.Conn()), p) })
	n.handle(carryProtocol, (*link).acceptCarry)
	n.host.Network().Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, conn network.Conn) {
		if l := n.byID[conn.RemotePeer()]; l != nil {
			signal(l.changed)
		}
	}})
	if err := n.startGossip(); err != nil {
		return err
	}
	if n.bound, err = listen(n.host, n.config.Listen); err != nil {
		return err
	}
	if len(n.relays) > 0 {
		if n.puncher, err = newPuncher(n); err != nil {
			return err
		}
	}
	for _, r := range n.relays {
		n.spawn(r.maintain)
	}
	for _, l := range n.byID {
		n.spawn(l.maintain)
	}
	n.spawn(n.keepTime)
	return nil
}

// spawn runs a goroutine that Close waits for. It reports false if it is too late for that.
func (n *Network) spawn(f func()) bool {
	n.spawnMu.Lock()
	defer n.spawnMu.Unlock()
	if n.ctx.Err() != nil {
		return false
	}
	n.running.Go(f)
	return true
}

func (n *Network) keepTime() {
	ticker := time.NewTicker(n.tick)
	defer ticker.Stop()
	for count := 1; ; count++ {
		select {
		case <-ticker.C:
		case <-n.ctx.Done():
			return
		}
		reach := make([]byte, (len(n.links)+7)/8)
		for _, l := range n.byID {
			if l.direct() != nil {
				reach[l.operator/8] |= 1 << (l.operator % 8)
			}
		}
		n.reach.Store(new(string(reach)))
		settled := n.settling.Add(-1) < 0
		for _, l := range n.byID {
			if l.tick(count); (settled || l.met.Load()) && l.direct() == nil {
				l.findDetours()
			}
		}
	}
}

// link returns nil unless the number is another operator's.
func (n *Network) link(operator int) *link {
	if operator < 0 || operator >= len(n.links) {
		return nil
	}
	return n.links[operator]
}

// Send queues a message for another operator, and never blocks. The message is sent
// again over every new connection until it is acknowledged, it expires (the zero
// time never does), or newer ones push it out of a full queue. Messages of up to
// 32 KiB keep their order, and so do larger ones, but the small overtake the large.
//
// The payload has at most 16 MiB, may be shared between calls, and must not be changed afterwards.
func (n *Network) Send(to int, payload []byte, expires time.Time) {
	if len(payload) > maxControlPayload {
		n.SendBulk(to, payload, expires)
	} else {
		n.SendUrgent(to, payload, expires)
	}
}

// SendUrgent is [Network.Send] for a message that must not wait behind bulk, such as a vote or partial
// signatures. Only one past 512 KiB goes as bulk, or past 60 KiB if the peer's release takes no more.
func (n *Network) SendUrgent(to int, payload []byte, expires time.Time) {
	n.send(to, control, payload, expires)
}

// SendBulk is [Network.Send] for a message that urgent ones may overtake, however small it is.
func (n *Network) SendBulk(to int, payload []byte, expires time.Time) {
	n.send(to, bulk, payload, expires)
}

func (n *Network) send(to int, lane lane, payload []byte, expires time.Time) {
	l := n.link(to)
	if l == nil || len(payload) > maxPayload {
		n.config.Logger.Error("message not sent: it is too large, or for no other operator",
			"to", to, "bytes", len(payload))
		return
	}
	l.send(lane, payload, expires)
}

// Up reports whether there is a link to an operator, by any route. It is true for this one.
func (n *Network) Up(to int) bool {
	l := n.link(to)
	return to == n.config.Self || l != nil && l.up.Load()
}

// Publish gossips a message to the other operators. Delivery is not guaranteed, and
// more than 512 KiB or 60 messages a second are refused, so repeat what matters.
func (n *Network) Publish(payload []byte) error {
	if len(payload) > MaxGossip {
		return fmt.Errorf("%d bytes are too many to gossip; the limit is %d", len(payload), MaxGossip)
	}
	return n.gossip.publish(&wire.Gossip{Content: &wire.Gossip_Payload{Payload: payload}})
}

// Flush waits until every operator has acknowledged the last messages sent to it.
// The error names those that have not, when ctx ends or their messages have expired.
func (n *Network) Flush(ctx context.Context) error {
	for {
		var missing []int
		worthWaiting := false
		for _, l := range n.byID {
			if done, possible := l.flushed(); !done {
				missing, worthWaiting = append(missing, l.operator), worthWaiting || possible
			}
		}
		if len(missing) == 0 {
			return nil
		}
		if !worthWaiting || ctx.Err() != nil || n.ctx.Err() != nil {
			slices.Sort(missing)
			return fmt.Errorf("operators %v have not acknowledged the last messages", missing)
		}
		sleep(ctx, 10*time.Millisecond)
	}
}

// Addresses returns where the node listens, with port 0 replaced by the port it got.
func (n *Network) Addresses() []Address { return slices.Clone(n.bound) }

// Close acknowledges what has been received, and shuts down. Messages that are still
// queued are lost; call Flush first if they matter.
func (n *Network) Close() (err error) {
	n.closing.Do(func() {
		var sessions []*session
		for _, l := range n.byID {
			sessions = append(sessions, l.finish()...)
		}
		closing, cancel := context.WithTimeout(n.ctx, closeTicks*n.tick)
		defer cancel()
		for _, s := range sessions {
			select {
			case <-s.ctx.Done():
			case <-closing.Done():
			}
		}
		n.spawnMu.Lock()
		n.cancel()
		n.spawnMu.Unlock()
		err = errors.Join(n.puncher.close(), n.host.Close())
		n.running.Wait()
	})
	return err
}
