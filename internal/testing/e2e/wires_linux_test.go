package e2e

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// A lost packet holds up a TCP stream for about this long.
	retransmission = 200 * time.Millisecond
	lossOneIn      = 10
)

// wire is the way that bytes take from one operator to another. Like a network under TCP, it
// never tells either end of a fault: bytes only come late, or not at all.
type wire struct {
	cut, lossy atomic.Bool
	// generation rises to strand the connections that exist, as when a NAT forgets them.
	generation atomic.Int64
}

// wireUp leads each operator's connections to each other one through a proxy.
func (r *run) wireUp() (wires [][]wire) {
	for range r.Nodes {
		wires = append(wires, make([]wire, len(r.Nodes)))
	}
	for from, dialer := range r.Nodes {
		for to, target := range r.Nodes {
			if from == to {
				continue
			}
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			check(r, err)
			_, port, _ := strings.Cut(listener.Addr().String(), ":")
			dialer.Flags = append(dialer.Flags, "--peer", fmt.Sprintf("%d=/ip4/127.0.0.1/tcp/%s", to, port))
			r.processes.Go(func() {
				<-r.ctx.Done()
				_ = listener.Close()
			})
			r.processes.Go(func() { r.proxy(listener, target.Listen, &wires[from][to], &wires[to][from]) })
		}
	}
	return wires
}

func (r *run) proxy(listener net.Listener, target string, out, back *wire) {
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		far, err := net.Dial("tcp", target)
		if err != nil {
			_ = near.Close()
			continue
		}
		r.processes.Go(func() { r.carry(out, near, far) })
		r.processes.Go(func() { r.carry(back, far, near) })
	}
}

func (r *run) carry(w *wire, from, to net.Conn) {
	born, buffer := w.generation.Load(), make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		for w.cut.Load() && r.ctx.Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		stranded := w.generation.Load() != born
		if err != nil {
			if stranded {
				_ = from.Close()
			} else {
				_ = to.Close()
			}
			return
		}
		if w.lossy.Load() && rand.IntN(lossOneIn) == 0 {
			time.Sleep(retransmission)
		}
		if !stranded {
			_, _ = to.Write(buffer[:n]) // the other direction's read ends the connection
		}
	}
}
