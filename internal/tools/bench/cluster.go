// Package bench measures consensus. All operators run in one process, with real cryptography, on
// real libp2p over loopback TCP. A proxy on each link adds a one-way delay.
package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	loopback = "127.0.0.1"
	// SlowDelay is added to the links of a slow operator.
	SlowDelay = 400 * time.Millisecond
	maxDelay  = 2 * time.Second
	linkLimit = 2 * time.Minute
)

// Setup describes the operators and their network. The last operators are the crashed ones. Before
// them come the silent ones, and before those the slow ones.
type Setup struct {
	Operators int           `json:"operators"`
	Delay     time.Duration `json:"delay_ns"`
	Crashed   int           `json:"crashed"`
	Slow      int           `json:"slow"`
	Auth      p2p.Auth      `json:"auth"`
	// Silent operators keep their links up and say nothing.
	Silent int `json:"silent,omitzero"`
	// Uplink caps what each operator sends to all peers together, in Mbit/s. 0 is no cap.
	Uplink int `json:"uplink_mbit,omitzero"`

	window uint32 // see p2p.Config
}

func (s Setup) live() int     { return s.Operators - s.Crashed }
func (s Setup) speaking() int { return s.live() - s.Silent }
func (s Setup) healthy() int  { return s.speaking() - s.Slow }

func (s Setup) check() error {
	faults := quorum.Group(s.Operators).Faults()
	return cmp.Or(
		within("operators", s.Operators, quorum.MinReplicas, quorum.MaxReplicas),
		within("delay", s.Delay, 0, maxDelay),
		within("crashed", s.Crashed, 0, faults),
		within("slow", s.Slow, 0, s.live()-1),
	)
}

func within[T int | time.Duration](flag string, value, least, most T) error {
	if value < least || value > most {
		return fmt.Errorf("--%s must be from %v to %v here, not %v", flag, least, most, value)
	}
	return nil
}

func (s Setup) delay(a, b int) time.Duration {
	slow := func(i int) bool { return i >= s.healthy() && i < s.speaking() }
	if slow(a) || slow(b) {
		return s.Delay + SlowDelay
	}
	return s.Delay
}

// cluster is the operators' keys and links.
type cluster struct {
	Setup
	keys     []*tbls.ConsensusKey
	networks []*p2p.Network
	proxies  []*proxy
	uplinks  []uplink // by operator
}

// startCluster returns once every pair of operators, those that are to crash included, has a direct link.
func startCluster(ctx context.Context, setup Setup, receive func(to, from int, payload []byte)) (*cluster, error) {
	c := &cluster{Setup: setup, uplinks: make([]uplink, setup.Operators)}
	for i := range c.uplinks {
		c.uplinks[i].mbit = setup.Uplink
	}
	err := c.start(receive)
	if err == nil {
		err = c.await(ctx, c.Operators, func(peer p2p.PeerStatus) bool { return peer.Route == "tcp" })
	}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *cluster) start(receive func(to, from int, payload []byte)) (err error) {
	if c.keys, err = tbls.DealConsensusKeys(c.Operators, tbls.Quorum(c.Operators)); err != nil {
		return err
	}
	anyPort, err := p2p.ParseListenAddress(tcp(0))
	if err != nil {
		return err
	}
	identities, operators := make([]*p2p.Identity, c.Operators), make([]p2p.Operator, c.Operators)
	for i := range identities {
		if identities[i], err = p2p.GenerateIdentity(); err != nil {
			return err
		}
		operators[i] = p2p.Operator{Identity: identities[i].Public(), Pinned: true}
	}
	// Each dials those before it, and knows no other address, so nothing gets round a proxy.
	for i := range operators {
		known := slices.Clone(operators)
		for j := range i {
			address, err := c.route(i, j)
			if err != nil {
				return err
			}
			known[j].Addresses = []p2p.Address{address}
		}
		network, err := p2p.New(p2p.Config{
			Self: i, Identity: identities[i], Operators: known, Auth: c.Auth, Listen: []p2p.Address{anyPort},
			Receive: func(from int, payload []byte) { receive(i, from, payload) }, Window: c.window,
		})
		if err != nil {
			return err
		}
		c.networks = append(c.networks, network)
	}
	return nil
}

func tcp(port int) string { return fmt.Sprintf("/ip4/%s/tcp/%d", loopback, port) }

func (c *cluster) route(from, to int) (p2p.Address, error) {
	direct := c.networks[to].Addresses()[0]
	if c.delay(from, to) == 0 && c.Uplink == 0 {
		return direct, nil
	}
	target := fmt.Sprintf("%s:%d", loopback, direct.Port())
	p, err := startProxy(target, c.delay(from, to), [2]*uplink{&c.uplinks[from], &c.uplinks[to]})
	if err != nil {
		return direct, err
	}
	c.proxies = append(c.proxies, p)
	return p2p.ParseAddress(tcp(p.port()))
}

// await waits until the first so many operators see every peer as wanted.
func (c *cluster) await(ctx context.Context, operators int, wanted func(p2p.PeerStatus) bool) error {
	deadline := time.Now().Add(linkLimit)
	for i, network := range c.networks[:operators] {
		for {
			peers := network.Peers()
			late := slices.IndexFunc(peers, func(peer p2p.PeerStatus) bool { return !wanted(peer) })
			if late < 0 {
				break
			}
			if time.Now().After(deadline) {
				return fmt.Errorf("the link from operator %d to %d has not settled in %v (%s); "+
					"try fewer operators or a shorter delay",
					i, peers[late].Operator, linkLimit, peers[late].Problem)
			}
			if err := sleep(ctx, 10*time.Millisecond); err != nil {
				return err
			}
		}
	}
	return nil
}

// crash ends the operators that are to crash, and waits until the others know.
func (c *cluster) crash(ctx context.Context) error {
	closeAll(c.networks[c.live():])
	return c.await(ctx, c.live(), func(peer p2p.PeerStatus) bool { return peer.Up == (peer.Operator < c.live()) })
}

func (c *cluster) close() {
	closeAll(c.networks)
	for _, p := range c.proxies {
		p.close()
	}
}

func closeAll(networks []*p2p.Network) {
	var closing sync.WaitGroup
	for _, network := range networks {
		closing.Go(func() { _ = network.Close() })
	}
	closing.Wait()
}
