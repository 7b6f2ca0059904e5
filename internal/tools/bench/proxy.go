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
	stop     context.CancelFunc
	running  sync.WaitGroup
}

func startProxy(target string, delay time.Duration) (*proxy, error) {
	listener, err := net.Listen("tcp", loopback+":0")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &proxy{listener: listener, target: target, delay: delay, stop: stop}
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
	for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
		line := make(chan chunk, chunksInFlight)
		p.running.Go(func() { p.read(ctx, ends[0], line) })
		p.running.Go(func() { write(ctx, ends[1], line); hangUp() })
	}
	<-ctx.Done()
}

type chunk struct {
	due  time.Time
	data []byte
}

func (p *proxy) read(ctx context.Context, from net.Conn, line chan<- chunk) {
	defer close(line)
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		select {
		case line <- chunk{time.Now().Add(p.delay), bytes.Clone(buffer[:n])}:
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
