package p2p

import (
	"context"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
)

// A link whose connection is down runs through other operators. A carrier joins two
// streams, and the two ends run Noise inside, so it can only delay what it carries.
// More are used at once than can be faulty, so that they cannot even do that.
func (n *Network) maxCarriers() int { return max(3, (len(n.links)-1)/3+1) }

var errNoCarrier = errors.New("the carrier has no connection")

// findDetours tries the operators that say they can reach the peer.
func (l *link) findDetours() {
	n := l.net
	for _, via := range rand.Perm(len(n.links)) {
		carrier := n.links[via]
		if carrier == nil || !carrier.reaches(l.operator) || carrier.direct() == nil || !l.claimDetour(via) {
			continue
		}
		n.spawn(func() {
			s := &session{route: host.Carried, via: via}
			if err := l.open(s, func() (pipe, error) { return l.tunnel(carrier) }); err == nil {
				<-s.ctx.Done()
			}
			sleep(n.ctx, stallTicks*n.tick)
			l.mu.Lock()
			defer l.mu.Unlock()
			delete(l.detours, via)
		})
	}
}

func (l *link) reaches(operator int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return operator/8 < len(l.reach) && l.reach[operator/8]>>(operator%8)&1 == 1
}

func (l *link) claimDetour(via int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	carriers := maps.Clone(l.detours)
	for _, s := range l.sessions {
		if s.route == host.Carried {
			carriers[s.via] = true
		}
	}
	if carriers[via] || len(carriers) >= l.net.maxCarriers() {
		return false
	}
	l.detours[via] = true
	return true
}

// tunnel opens a pipe to the peer through a carrier.
func (l *link) tunnel(carrier *link) (pipe, error) {
	p, err := carrier.openCarry(&wire.Carry{From: uint32(l.net.config.Self), To: uint32(l.operator)})
	if err != nil {
		return pipe{}, err
	}
	return l.secure(p, l.net.host.Noise.SecureOutbound)
}

func (l *link) openCarry(request *wire.Carry) (pipe, error) {
	conn := l.direct()
	if conn == nil {
		return pipe{}, errNoCarrier
	}
	p, err := l.net.openStream(conn, carryProtocol)
	if err != nil {
		return pipe{}, err
	}
	if err := wire.Write(p, request); err != nil {
		_ = p.stream.Reset()
		return pipe{}, err
	}
	return p, nil
}

// secure runs one side of a Noise handshake, which fails unless the peer is at the far end.
func (l *link) secure(p pipe, handshake func(context.Context, net.Conn, peer.ID) (sec.SecureConn, error),
) (pipe, error) {
	secured, err := handshake(l.net.ctx, streamConn{p.stream, p.ReadWriter}, l.id)
	if err != nil {
		_ = p.stream.Reset()
		return pipe{}, err
	}
	return pipe{secured, p.stream}, nil
}

// acceptCarry serves a stream as its carrier or as its far end.
func (l *link) acceptCarry(p pipe) error {
	n := l.net
	request := new(wire.Carry)
	if err := wire.Read(p, request); err != nil {
		return err
	}
	from, to := n.link(int(request.From)), n.link(int(request.To))
	switch {
	case l.direct() == nil: // its numbers mean nothing unless it has this cluster's file
		return nil
	case int(request.To) == n.config.Self && from != nil && from != l:
		l.allowance.carried[from.operator].admit(func() {
			if secured, err := from.secure(p, n.host.Noise.SecureInbound); err == nil {
				from.count(from.accept(&session{route: host.Carried, via: l.operator}, secured))
			}
		})
		return nil
	case from == l && to != nil && to != l:
		carriage := &l.allowance.carried[to.operator]
		carriage.admit(func() {
			if onward, err := to.openCarry(request); err == nil {
				n.spawn(func() { to.forward(p, onward, carriage) })
				l.forward(onward, p, carriage)
			}
		})
		return nil
	}
	return wire.ErrMalformed
}

// forward copies what the peer sends until either stream ends. The two ends watch for silence.
func (l *link) forward(to, from pipe, c *carriage) {
	if from.stream.SetDeadline(time.Time{}) == nil {
		_, _ = io.Copy(to, pacedReader{from, l, c.bytes})
	}
	_, _ = from.stream.Reset(), to.stream.Reset()
}

// streamConn passes a stream off as the net.Conn that Noise wants.
type streamConn struct {
	network.Stream
	data io.ReadWriter
}

func (c streamConn) Read(p []byte) (int, error)  { return c.data.Read(p) }
func (c streamConn) Write(p []byte) (int, error) { return c.data.Write(p) }
func (c streamConn) Close() error                { return c.Reset() }
func (streamConn) LocalAddr() net.Addr           { return &net.IPAddr{} }
func (streamConn) RemoteAddr() net.Addr          { return &net.IPAddr{} }
