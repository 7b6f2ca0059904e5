// Package memnet is TCP in memory, for tests under testing/synctest, where a real socket stops the clock.
package memnet

import (
	"context"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
)

const firstFreePort = 49152

// Net is a set of ports. Its zero value is ready for use.
type Net struct {
	mu        sync.Mutex
	listeners map[netip.AddrPort]*listener
	ports     uint16 // handed out so far
}

// Process owns sockets, which stall while it is frozen and close when it is killed.
type Process struct {
	net *Net

	// The net's mutex guards these.
	frozen, dead bool
	conns        map[*conn]bool
}

// NewProcess returns a process without sockets.
func (n *Net) NewProcess() *Process { return &Process{net: n, conns: map[*conn]bool{}} }

// Freeze stalls, or resumes, every read and write. As in a kernel, peers can still connect and send.
func (p *Process) Freeze(frozen bool) {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	p.frozen = frozen
	for c := range p.conns {
		c.changed.Broadcast()
	}
}

// Kill closes the process's sockets, and refuses it new ones.
func (p *Process) Kill() {
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	p.dead = true
	for c := range p.conns {
		c.close()
	}
	for _, l := range p.net.listeners {
		if l.owner == p {
			l.close()
		}
	}
}

// Listen opens a port, written IP:PORT. Port 0 is any that is free.
func (p *Process) Listen(_ context.Context, network, address string) (net.Listener, error) {
	at, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: network, Err: err}
	}
	n := p.net
	n.mu.Lock()
	defer n.mu.Unlock()
	if at.Port() == 0 {
		at = netip.AddrPortFrom(at.Addr(), firstFreePort+n.ports)
		n.ports++
	}
	if n.listeners[at] != nil || p.dead {
		return nil, failure("listen", at, syscall.EADDRINUSE)
	}
	if n.listeners == nil {
		n.listeners = map[netip.AddrPort]*listener{}
	}
	n.listeners[at] = &listener{owner: p, address: at, changed: sync.NewCond(&n.mu)}
	return n.listeners[at], nil
}

// DialContext connects at once, or is refused.
func (p *Process) DialContext(_ context.Context, _, address string) (net.Conn, error) {
	at, _ := netip.ParseAddrPort(address) // Nothing listens at a name.
	p.net.mu.Lock()
	defer p.net.mu.Unlock()
	l := p.net.listeners[at]
	if l == nil || p.dead {
		return nil, failure("dial", at, syscall.ECONNREFUSED)
	}
	near, far := p.newConn(at), l.owner.newConn(at)
	near.peer, far.peer = far, near
	l.waiting = append(l.waiting, far)
	l.changed.Signal()
	return near, nil
}

func failure(op string, at netip.AddrPort, cause syscall.Errno) error {
	return &net.OpError{Op: op, Net: "tcp", Addr: net.TCPAddrFromAddrPort(at), Err: os.NewSyscallError(op, cause)}
}

type listener struct {
	owner   *Process
	address netip.AddrPort
	changed *sync.Cond
	waiting []*conn
	closed  bool
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.address) }

func (l *listener) Accept() (net.Conn, error) {
	l.changed.L.Lock()
	defer l.changed.L.Unlock()
	for len(l.waiting) == 0 {
		if l.closed {
			return nil, net.ErrClosed
		}
		l.changed.Wait()
	}
	c := l.waiting[0]
	l.waiting = l.waiting[1:]
	return c, nil
}

func (l *listener) Close() error {
	l.changed.L.Lock()
	defer l.changed.L.Unlock()
	l.close()
	return nil
}

func (l *listener) close() {
	if l.closed {
		return
	}
	for _, c := range l.waiting {
		c.close()
	}
	l.closed, l.waiting = true, nil
	delete(l.owner.net.listeners, l.address)
	l.changed.Broadcast()
}
