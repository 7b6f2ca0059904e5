package memnet

import (
	"bytes"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
)

// conn is one end of a connection. A write never waits for the reader. The net's mutex guards it.
type conn struct {
	owner   *Process
	peer    *conn
	address netip.AddrPort
	changed *sync.Cond

	received        bytes.Buffer
	readBy, writeBy time.Time
	closed          bool
}

func (p *Process) newConn(address netip.AddrPort) *conn {
	c := &conn{owner: p, address: address, changed: sync.NewCond(&p.net.mu)}
	p.conns[c] = true
	return c
}

// await waits, with the mutex held, until the owner runs and ready holds.
func (c *conn) await(deadline *time.Time, ready func() bool) error {
	for {
		switch {
		case c.closed:
			return net.ErrClosed
		case !deadline.IsZero() && !time.Now().Before(*deadline):
			return os.ErrDeadlineExceeded
		case !c.owner.frozen && ready():
			return nil
		case deadline.IsZero():
			c.changed.Wait()
		default:
			timer := time.AfterFunc(time.Until(*deadline), func() { c.change(func() {}) })
			c.changed.Wait()
			timer.Stop()
		}
	}
}

func (c *conn) change(f func()) {
	c.changed.L.Lock()
	defer c.changed.L.Unlock()
	f()
	c.changed.Broadcast()
}

func (c *conn) Read(p []byte) (int, error) {
	c.changed.L.Lock()
	defer c.changed.L.Unlock()
	if err := c.await(&c.readBy, func() bool { return c.received.Len() > 0 || c.peer.closed }); err != nil {
		return 0, &net.OpError{Op: "read", Net: "tcp", Addr: c.RemoteAddr(), Err: err}
	}
	if c.received.Len() == 0 {
		return 0, io.EOF
	}
	return c.received.Read(p)
}

func (c *conn) Write(p []byte) (int, error) {
	c.changed.L.Lock()
	defer c.changed.L.Unlock()
	if err := c.await(&c.writeBy, func() bool { return true }); err != nil {
		return 0, &net.OpError{Op: "write", Net: "tcp", Addr: c.RemoteAddr(), Err: err}
	}
	if c.peer.closed {
		return 0, failure("write", c.address, syscall.EPIPE)
	}
	c.peer.changed.Broadcast()
	return c.peer.received.Write(p)
}

func (c *conn) Close() error {
	c.change(c.close)
	return nil
}

func (c *conn) close() {
	c.closed = true
	delete(c.owner.conns, c)
	c.changed.Broadcast()
	c.peer.changed.Broadcast()
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.address) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.address) }

func (c *conn) SetDeadline(t time.Time) error {
	c.change(func() { c.readBy, c.writeBy = t, t })
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.change(func() { c.readBy = t })
	return nil
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.change(func() { c.writeBy = t })
	return nil
}
