package p2p

import (
	"bytes"
	"context"
	"flag"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	QuietLibraries()
	_ = flag.Set("test.parallel", "6") // These tests mostly wait. The command line still has the last word.
	goleak.VerifyTestMain(m)
}

const waitLimit = 60 * time.Second

var never time.Time

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(waitLimit); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func testIdentity(i int) *Identity { return must(NewIdentity(bytes.Repeat([]byte{byte(i)}, seedSize))) }

func anyPort() []Address { return []Address{must(ParseListenAddress("127.0.0.1:0"))} }

// A node is a Network with a record of what it received.
type node struct {
	*Network
	mu       sync.Mutex
	received map[int][][]byte
	gossiped map[int][][]byte
}

func (n *node) from(operator int) [][]byte {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.received[operator])
}

func (n *node) gossipFrom(operator int) [][]byte {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.gossiped[operator])
}

func (n *node) peer(operator int) PeerStatus { return n.links[operator].describe() }

func (n *node) queued(operator int) int {
	l := n.links[operator]
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.queues[control].entries) + len(l.queues[bulk].entries)
}

func (l *link) sessionsNow() []*session {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.sessions)
}

// kill drops the node's connections without a goodbye.
func (n *node) kill() {
	_ = n.host.Network().Close()
	_ = n.Close()
}

// A cluster's operators know no addresses until they are told.
type cluster struct {
	t       testing.TB
	configs []Config
	nodes   []*node
	proxies map[[2]int]*proxy // by who dials whom
	// patient nodes take over a minute to give up on a session, however slow the machine.
	patient bool
}

func newCluster(t testing.TB, size int) *cluster {
	c := &cluster{t: t, nodes: make([]*node, size), proxies: make(map[[2]int]*proxy)}
	var operators []Operator
	for i := range size {
		operators = append(operators, Operator{Identity: testIdentity(i).Public()})
	}
	for i := range size {
		config := Config{
			Cluster: [32]byte{1}, Self: i, Identity: testIdentity(i), Operators: slices.Clone(operators),
			Listen: anyPort(), Version: "v1",
		}
		if os.Getenv("P2P_LOG") != "" {
			config.Logger = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelDebug})).
				With("self", i)
		}
		c.configs = append(c.configs, config)
	}
	return c
}

func (c *cluster) start(i int) *node {
	c.t.Helper()
	n := &node{received: make(map[int][][]byte), gossiped: make(map[int][][]byte)}
	record := func(into map[int][][]byte) func(int, []byte) {
		return func(from int, payload []byte) {
			n.mu.Lock()
			defer n.mu.Unlock()
			into[from] = append(into[from], payload)
		}
	}
	config := c.configs[i]
	if config.ReceiveGossip = record(n.gossiped); config.Receive == nil {
		config.Receive = record(n.received)
	}
	if n.Network = must(assemble(config)); c.patient {
		n.tick *= 20
	}
	c.t.Cleanup(n.kill)
	if err := n.start(); err != nil {
		c.t.Fatal(err)
	}
	c.nodes[i] = n
	return n
}

// unstarted returns an operator that can dial, and does nothing by itself.
func (c *cluster) unstarted(i int) *Network {
	n := must(assemble(c.configs[i]))
	c.t.Cleanup(func() { _ = n.Close() })
	return n
}

// offline returns one of three operators without a host, for tests in virtual time.
func offline(t *testing.T, self int, auth Auth) *Network {
	n := &Network{
		config: newCluster(t, 3).configs[self], tick: 100 * time.Millisecond, ctx: t.Context(), links: make([]*link, 3),
	}
	n.config.Auth = auth
	if err := n.config.complete(); err != nil {
		t.Fatal(err)
	}
	n.reach.Store(new(""))
	for _, other := range []int{(self + 1) % 3, (self + 2) % 3} {
		n.links[other] = must(newLink(n, other))
	}
	return n
}

// introduce gives an operator the addresses of all others that run.
func (c *cluster) introduce(i int) {
	for j, other := range c.nodes {
		if other != nil {
			c.nodes[i].setAddresses(j, other.Addresses())
		}
	}
}

func (c *cluster) startAll() []*node {
	for i := range c.nodes {
		c.start(i)
	}
	for i := range c.nodes {
		c.introduce(i)
	}
	return c.nodes
}

func (c *cluster) startBehindProxies() []*node {
	for i := range c.nodes {
		c.start(i)
	}
	for i, from := range c.nodes {
		for j, to := range c.nodes {
			if i != j {
				c.proxies[[2]int{i, j}] = newProxy(c.t, to.Addresses()[0])
				from.setAddresses(j, []Address{c.proxies[[2]int{i, j}].address})
			}
		}
	}
	c.waitForRoute(host.TCP)
	return c.nodes
}

// cut silently holds back everything that one operator sends to another, or lets it flow again.
func (c *cluster) cut(from, to int, cut bool) {
	c.proxies[[2]int{from, to}].cut[0].Store(cut)
	c.proxies[[2]int{to, from}].cut[1].Store(cut)
}

// waitForRoute waits until each link has settled on one session with this route.
func (c *cluster) waitForRoute(route host.Route) {
	c.t.Helper()
	for _, n := range c.nodes {
		for _, l := range n.byID {
			eventually(c.t, "every link is "+route.String(), func() bool {
				l.mu.Lock()
				defer l.mu.Unlock()
				return len(l.sessions) == 1 && l.sessions[0].route == route && l.sessions[0].healthy()
			})
		}
	}
}

// A proxy forwards TCP, and can hold back either direction or break its connections.
type proxy struct {
	address Address
	cut     [2]atomic.Bool // towards the target, and back
	severed atomic.Int64   // connections from before the last increment are dropped
}

func newProxy(t testing.TB, target Address) *proxy {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	p := &proxy{address: must(ParseAddress(listener.Addr().String()))}
	p.address.quic = false
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(func() { cancel(); _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target.String())
			if err != nil {
				_ = near.Close()
				continue
			}
			go p.forward(ctx, far, near, &p.cut[0])
			go p.forward(ctx, near, far, &p.cut[1])
		}
	}()
	return p
}

func (p *proxy) forward(ctx context.Context, to, from net.Conn, cut *atomic.Bool) {
	defer to.Close()
	defer context.AfterFunc(ctx, func() { _ = from.Close() })()
	buffer, generation := make([]byte, 64<<10), p.severed.Load()
	for {
		n, err := from.Read(buffer)
		for cut.Load() && ctx.Err() == nil {
			time.Sleep(20 * time.Millisecond)
		}
		if err != nil || p.severed.Load() != generation {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}

// setAddresses replaces another operator's addresses and pins them. An open connection stays.
func (n *Network) setAddresses(operator int, addresses []Address) {
	if l := n.link(operator); l != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.configured, l.pinned = slices.Clone(addresses), true
		l.stopDial()
	}
}
