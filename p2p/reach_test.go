package p2p

import (
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
)

func TestEachKindOfAddress(t *testing.T) {
	for format, route := range map[string]host.Route{
		"localhost:%d": host.TCP, "[::1]:%d": host.TCP, "/ip4/127.0.0.1/udp/%d/quic-v1": host.QUIC,
		"/ip6/::1/udp/%d/quic-v1": host.QUIC,
	} {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			if strings.Contains(format, "::1") {
				listener, err := net.Listen("tcp", "[::1]:0")
				if err != nil {
					t.Skip("this machine has no IPv6")
				}
				_ = listener.Close()
			}
			c := newCluster(t, 2)
			c.configs[0].Listen = nil
			c.configs[1].Listen = []Address{must(ParseListenAddress(fmt.Sprintf(format, 0)))}
			c.start(0).setAddresses(1, []Address{
				must(ParseAddress(fmt.Sprintf(format, c.start(1).Addresses()[0].Port()))),
			})
			c.waitForRoute(route)
			block := random(1 << 20)
			c.nodes[1].Send(0, block, never)
			expect(t, c.nodes[0], 1, block)
		})
	}
}

func TestQUICServesUntilTCPDoes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	overQUIC := c.start(1).Addresses()[0]
	p := newProxy(t, overQUIC)
	p.cut[0].Store(true)
	overQUIC.tcp = false
	c.start(0).setAddresses(1, []Address{p.address, overQUIC})
	c.waitForRoute(host.QUIC)
	p.cut[0].Store(false)
	c.waitForRoute(host.TCP)
}

// Operator 2 has moved, and can only dial operator 1.
func TestAnnouncedAddressIsLearntUnlessPinned(t *testing.T) {
	for _, pinned := range []bool{false, true} {
		t.Run(fmt.Sprint("pinned ", pinned), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 3)
			c.configs[2].Listen = c.start(2).Addresses()
			c.configs[2].Announce = c.configs[2].Listen
			_ = c.nodes[2].Close()
			c.configs[0].Operators[2].Pinned = pinned
			for _, i := range []int{2, 1, 0} {
				c.start(i)
			}
			c.nodes[0].setAddresses(1, c.nodes[1].Addresses())
			c.nodes[2].setAddresses(1, c.nodes[1].Addresses())
			eventually(t, "they are linked as they should be", func() bool {
				return c.nodes[0].peer(2).Route == map[bool]string{false: "tcp", true: "carried"}[pinned]
			})
			if dialled := c.nodes[0].host.Peerstore().Addrs(c.nodes[0].links[2].id); pinned && len(dialled) > 0 {
				t.Errorf("a pinned operator may be dialled at %v", dialled)
			}
		})
	}
}

// startRelay gives every operator a relay that serves the first few of them.
func (c *cluster) startRelay(served int, listen []Address) *RelayServer {
	config := RelayConfig{Identity: testIdentity(99), Listen: listen, Logger: slog.New(slog.DiscardHandler)}
	for i := range served {
		config.Operators = append(config.Operators, testIdentity(i).Public())
	}
	server := must(NewRelayServer(config))
	c.t.Cleanup(func() { _ = server.Close() })
	for i := range c.configs {
		c.configs[i].Relays = []Relay{must(ParseRelay(server.ID() + "@" + server.Addresses()[0].String()))}
	}
	return server
}

func TestRelay(t *testing.T) {
	for name, quic := range map[string]bool{"by QUIC": true, "by TCP": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, listen := newCluster(t, 3), anyPort()
			listen[0].quic, listen[0].tcp = quic, !quic
			server := c.startRelay(2, listen)
			for i := range c.nodes {
				c.configs[i].Operators[0].Pinned, c.configs[i].Operators[1].Pinned = true, true // no hole punching
				c.start(i)
			}
			block := random(2 << 20) // far past a default relay's limit
			c.nodes[0].Send(1, block, never)
			flush(t, c.nodes[0])
			eventually(t, "the link is relayed", func() bool {
				return c.nodes[0].peer(1).Route == "relayed" && c.nodes[0].Relays()[0].Up
			})
			eventually(t, "the outsider is turned away", func() bool {
				return c.nodes[2].Relays()[0].Problem == errRejected.Error()
			})

			_ = server.Close()
			eventually(t, "the link is down", func() bool { return !c.nodes[0].Up(1) && !c.nodes[0].Relays()[0].Up })
			c.nodes[0].Send(1, []byte("after the relay's restart"), never)
			c.startRelay(2, server.Addresses())
			expect(t, c.nodes[1], 0, block, []byte("after the relay's restart"))
		})
	}
}

func TestRelayedLinkGoesDirect(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	c.startRelay(2, anyPort())
	c.start(0)
	c.start(1)
	c.waitForRoute(host.QUIC)
}

func TestProbe(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 6)
	c.patient = true
	c.startRelay(6, anyPort())
	c.configs[1].now = func() time.Time { return time.Now().Add(-time.Hour) }
	c.configs[1].Version, c.configs[1].Status = "v2", func() []byte { return []byte("synced") }
	c.configs[2].Cluster = [32]byte{2}
	for i := 1; i < 5; i++ {
		if i < 4 {
			c.configs[i].Relays = nil
		}
		address := c.start(i).Addresses()[0]
		address.quic = false
		c.configs[0].Operators[i].Addresses = []Address{address}
	}
	_ = c.nodes[3].Close()
	c.configs[0].Operators[4].Addresses = nil
	eventually(t, "operator 4 is at the relay", func() bool { return c.nodes[4].Relays()[0].Up })

	for _, running := range []bool{false, true} {
		var before *session
		if running {
			c.start(0)
			eventually(t, "the node is linked", func() bool { return c.nodes[1].Up(0) })
			before = c.nodes[1].links[0].sessionsNow()[0]
		}
		var peers []PeerStatus
		var relays []RelayStatus
		var err error
		eventually(t, "the machine lets a probe finish in time", func() bool {
			return timed(func() { peers, relays, err = Probe(t.Context(), c.configs[0]) }) < relayPingTimeout
		})
		if err != nil || !relays[0].Up {
			t.Fatal(err, relays)
		}
		if p := peers[0]; p.Route != "tcp" || p.Version != "v2" || string(p.Status) != "synced" || p.RoundTrip <= 0 ||
			p.ClockOffset.Round(time.Minute) != -time.Hour {
			t.Errorf("a healthy peer: %+v", p)
		}
		if !peers[1].OtherCluster || peers[1].Up || !strings.HasPrefix(peers[2].Problem, "nothing listens at") ||
			peers[3].Route != "relayed" || peers[4].Problem != "it is not connected to the relay" {
			t.Errorf("another cluster, dead, relayed, absent: %+v", peers[1:])
		}
		if c.nodes[1].Up(0) != running || running && before.ctx.Err() != nil {
			t.Errorf("the probe changed the link of a node that is running: %v", running)
		}
	}
}
