package p2p

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
	"github.com/libp2p/go-libp2p/core/network"
)

func sessionOn(conn network.Conn) *session {
	return &session{conn: conn, route: host.RouteOf(conn.RemoteMultiaddr())}
}

func (n *Network) hello(purpose wire.Hello_Purpose, s *session) *wire.Hello {
	hello := &wire.Hello{Purpose: purpose, Cluster: n.config.Cluster[:], Incarnation: n.incarnation, Session: s.id}
	if purpose != wire.Hello_BULK {
		hello.About, hello.LargeControl = n.about(), true
		hello.Clock = s.clock.stamp(n.config.now())
	}
	return hello
}

// greet sends a hello and takes in the answer.
func (l *link) greet(p pipe, purpose wire.Hello_Purpose, s *session) (*wire.Hello, error) {
	answer := new(wire.Hello)
	if err := wire.Write(p, l.net.hello(purpose, s)); err != nil {
		return nil, err
	}
	if err := wire.Read(p, answer); err != nil {
		return nil, err
	}
	s.clock.observe(answer.Clock, l.net.config.now())
	return answer, l.meet(answer)
}

// meet records what a peer's hello says, and refuses one of another cluster.
func (l *link) meet(hello *wire.Hello) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !bytes.Equal(hello.Cluster, l.net.config.Cluster[:]) {
		l.status.Version, l.status.Status = printable(hello.About.GetVersion()), nil
		return errOtherCluster
	}
	l.setLargeControl(hello.LargeControl)
	return l.learn(hello.About)
}

// open starts a session whose streams come from openPipe, and leaves it running.
func (l *link) open(s *session, openPipe func() (pipe, error)) error {
	s.ours, s.id = true, rand.Uint64()
	p, err := openPipe()
	if err != nil {
		return err
	}
	answer, err := l.greet(p, wire.Hello_CONTROL, s)
	if err != nil {
		_ = p.stream.Reset()
		l.count(err)
		return err
	}
	l.adopt(s, answer.Incarnation)
	l.net.spawn(func() { l.run(s, p) })
	l.net.spawn(func() {
		p, err := openPipe()
		if err == nil {
			defer func() { _ = p.stream.Reset() }()
			err = wire.Write(p, l.net.hello(wire.Hello_BULK, s))
		}
		if err != nil {
			s.end(err)
			return
		}
		s.serve(bulk, p)
	})
	return nil
}

// accept serves a stream that the peer opened. s holds its route.
func (l *link) accept(s *session, p pipe) error {
	if err := l.spend(l.net.ctx, l.allowance.hellos, 1); err != nil {
		return err
	}
	hello := new(wire.Hello)
	if err := wire.Read(p, hello); err != nil {
		return err
	}
	if hello.Purpose == wire.Hello_BULK {
		if s = l.session(hello.Session); s != nil && !s.ours && !s.joined.Swap(true) {
			s.serve(bulk, p)
		}
		return nil
	}
	s.id = hello.Session
	s.clock.observe(hello.Clock, l.net.config.now())
	answer := l.net.hello(hello.Purpose, s)
	var refusal error
	if hello.Purpose == wire.Hello_CONTROL {
		if refusal = l.meet(hello); refusal == nil {
			l.adopt(s, hello.Incarnation) // before the answer, on which the bulk stream follows
			if err := wire.Write(p, answer); err != nil {
				s.end(err)
			}
			l.run(s, p)
			return nil
		}
		l.fail(refusal)
	}
	// A probe gets the answer alone, and so does a purpose that only a later release knows.
	if wire.Write(p, answer) == nil {
		_, _ = io.CopyN(io.Discard, p, 1) // a reset from this side could overtake the answer
	}
	return refusal
}

func (l *link) session(id uint64) *session {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.IndexFunc(l.sessions, func(s *session) bool { return s.id == id }); i >= 0 {
		return l.sessions[i]
	}
	return nil
}

func (n *Network) about() *wire.About {
	about := &wire.About{Version: n.config.Version}
	if status := n.config.Status(); len(status) <= maxStatus {
		about.Status = status
	}
	for _, address := range n.config.Announce {
		about.Addresses = append(about.Addresses, address.String())
	}
	return about
}

// learn records what the peer says of itself. The caller holds the mutex.
func (l *link) learn(about *wire.About) error {
	if len(about.GetStatus()) > maxStatus || len(about.GetAddresses()) > maxAnnounced {
		return wire.ErrTooLarge
	}
	l.status.Version, l.status.Status = printable(about.GetVersion()), about.GetStatus()
	var announced []Address
	for _, text := range about.GetAddresses() {
		if address, err := ParseAddress(text); err == nil { // a later release may know more kinds
			announced = append(announced, address)
		}
	}
	if !slices.Equal(announced, l.announced) {
		l.announced = announced
		// A burst of dials to an honest operator's address would trip its limit on this node.
		l.moving.Do(l.stopDial)
	}
	return nil
}

func printable(version string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, version[:min(len(version), maxVersion)])
}
