package bench

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"
)

// chunksInFlight bounds what a proxy holds for one direction of a connection.
const chunksInFlight = 4096

// proxy forwards TCP connections, and holds everything back for a fixed time in each direction.
type proxy struct {
	listener net.Listener
	target   string
	delay    time.Duration
	uplinks  [2]*uplink // the caller's and the target's
	stop     context.CancelFunc
	running  sync.WaitGroup
}

func startProxy(target string, delay time.Duration, uplinks [2]*uplink) (*proxy, error) {
	listener, err := net.Listen("tcp", loopback+":0")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &proxy{listener: listener, target: target, delay: delay, uplinks: uplinks, stop: stop}
	p.running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.serve(ctx, near) })
		}
	})
	return p, nil
}

func (p *proxy) port() int { return p.listener.Addr().(*net.TCPAddr).Port }

func (p *proxy) close() {
	p.stop()
	_ = p.listener.Close()
	p.running.Wait()
}

func (p *proxy) serve(ctx context.Context, near net.Conn) {
	defer near.Close()
	far, err := net.Dial("tcp", p.target)
	if err != nil {
		return
	}
	defer far.Close()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	for i, ends := range [][2]net.Conn{{near, far}, {far, near}} {
		line := make(chan chunk, chunksInFlight)
		p.running.Go(func() { p.read(ctx, ends[0], p.uplinks[i], line) })
		p.running.Go(func() { write(ctx, ends[1], line); hangUp() })
	}
	<-ctx.Done()
}

const (
	// burst is how much one connection sends before the others on its uplink have a turn: three packets.
	burst = 3 * 1460
	// uplinkQueue is how far ahead a connection may queue, so that a late timer leaves no uplink idle.
	uplinkQueue = 2 * time.Millisecond
)

// uplink is the line that all of an operator's connections share.
type uplink struct {
	mbit int // 0 is no cap

	mu   sync.Mutex
	free time.Time // when all that is queued will have left
}

// pass queues so many bytes, and returns when the last of them leaves.
func (u *uplink) pass(ctx context.Context, bytes int) time.Time {
	now := time.Now()
	if u.mbit == 0 {
		return now
	}
	u.mu.Lock()
	if u.free.Before(now) {
		u.free = now
	}
	u.free = u.free.Add(time.Duration(8*bytes) * time.Microsecond / time.Duration(u.mbit))
	leaves := u.free
	u.mu.Unlock()
	_ = sleep(ctx, time.Until(leaves)-uplinkQueue) // The caller notices the end of ctx.
	return leaves
}

type chunk struct {
	due  time.Time
	data []byte
}

func (p *proxy) read(ctx context.Context, from net.Conn, up *uplink, line chan<- chunk) {
	defer close(line)
	buffer := make([]byte, 64<<10)
	if up.mbit > 0 {
		buffer = buffer[:burst]
	}
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		select {
		case line <- chunk{up.pass(ctx, n).Add(p.delay), bytes.Clone(buffer[:n])}:
		case <-ctx.Done():
			return
		}
	}
}

func write(ctx context.Context, to net.Conn, line <-chan chunk) {
	for c := range line {
		if sleep(ctx, time.Until(c.due)) != nil {
			return
		}
		if _, err := to.Write(c.data); err != nil {
			return
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}
