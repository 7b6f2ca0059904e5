package p2p

import (
	"bytes"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/p2p/internal/wire"
)

func TestStrangerIsRefused(t *testing.T) {
	for _, transport := range []string{"tcp", "quic"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 3)
			c.configs[0].Operators = c.configs[0].Operators[:2]
			member, stranger := c.start(0), c.start(2)
			address := member.Addresses()[0]
			address.tcp, address.quic = transport == "tcp", transport == "quic"
			stranger.setAddresses(0, []Address{address})
			stranger.Send(0, []byte("let me in"), never)
			eventually(t, "it is counted", func() bool { return member.Strangers() > 0 })
			eventually(t, "it is told", func() bool {
				return strings.Contains(stranger.peer(0).Problem, "not in its cluster file")
			})
			if stranger.Up(0) || len(member.from(2)) > 0 {
				t.Error("the stranger got in")
			}
		})
	}
}

func TestOtherClusterIsRecognised(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.configs[2].Cluster, c.configs[2].Version = [32]byte{2}, "v2"
	nodes := c.startAll()
	nodes[2].Send(0, []byte("hello"), never)
	for _, pair := range [][2]int{{0, 2}, {2, 0}} {
		eventually(t, "both know", func() bool {
			status := nodes[pair[0]].peer(pair[1])
			return status.OtherCluster && !status.Up && status.Refused["other_cluster"] > 0 &&
				status.Problem == "it has another cluster file" && status.Version == c.configs[pair[1]].Version
		})
	}
	if len(nodes[0].from(2)) > 0 {
		t.Error("a message crossed between clusters")
	}

	_ = nodes[2].Close()
	c.configs[2].Cluster = c.configs[0].Cluster
	c.start(2)
	c.introduce(2)
	eventually(t, "the right file mends it", func() bool {
		status := nodes[0].peer(2)
		return status.Up && !status.OtherCluster
	})
}

func TestOtherIdentityAtAnAddressIsRecognised(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.start(0).setAddresses(1, c.start(2).Addresses())
	eventually(t, "it is reported", func() bool {
		status := c.nodes[0].peer(1)
		return status.OtherCluster &&
			strings.Contains(status.Problem, "another identity answers at "+c.nodes[2].Addresses()[0].String())
	})
}

// byHand greets operator 0 as operator 1, and leaves the frames to the test.
func byHand(t *testing.T, c *cluster) (*Network, *session, pipe) {
	c.patient = true
	n := c.unstarted(1)
	n.setAddresses(0, c.start(0).Addresses())
	conn := must(n.host.Dial(t.Context(), n.links[0].id))
	s, p := sessionOn(conn), must(n.openStream(conn, linkProtocol))
	must(n.links[0].greet(p, wire.Hello_CONTROL, s))
	return n, s, p
}

func TestBadFramesAreRefusedAndCounted(t *testing.T) {
	oversized := func([]byte) []byte {
		return must(wire.Append(nil, &wire.Frame{First: 2, Sizes: []uint32{1 << 31, 1 << 31}}))
	}
	faults := map[string]struct {
		reason string
		spoil  func(encoded []byte) []byte
	}{
		"changed": {
			"bad_auth", func(b []byte) []byte { return bytes.Replace(b, []byte("second"), []byte("SECOND"), 1) },
		},
		"large header":   {"too_large", func([]byte) []byte { return []byte{0, 1, 0, 0} }},
		"large messages": {"too_large", oversized},
		"no protobuf":    {"malformed", func([]byte) []byte { return []byte{0, 0, 0, 1, 0xff} }},
	}
	for _, auth := range []Auth{HMAC, BLS} {
		for name, fault := range faults {
			t.Run(auth.String()+" "+name, func(t *testing.T) {
				t.Parallel()
				c := newCluster(t, 2)
				c.configs[0].Auth = auth
				_, s, p := byHand(t, c)
				b := binding{c.configs[0].Cluster, 1, 0, s.id, control}
				must(p.Write(encode(auth, b, 1, []byte("first"))))
				expect(t, c.nodes[0], 1, []byte("first"))
				must(p.Write(fault.spoil(encode(auth, b, 2, []byte("second")))))
				eventually(t, "it is counted", func() bool {
					return c.nodes[0].peer(1).Refused[fault.reason] == 1 && !c.nodes[0].Up(1)
				})
				expect(t, c.nodes[0], 1, []byte("first"))
			})
		}
	}
}

func TestPeerCannotHoardSessions(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	n, first, _ := byHand(t, c)
	l := c.nodes[0].links[1]
	for id := range uint64(3 * n.maxTheirSessions()) {
		must(n.links[0].greet(must(n.openStream(first.conn, linkProtocol)), wire.Hello_CONTROL, &session{id: id + 1}))
	}
	if live := slices.DeleteFunc(l.sessionsNow(),
		func(s *session) bool { return s.ctx.Err() != nil }); len(live) > n.maxTheirSessions() {
		t.Errorf("the peer holds %d sessions", len(live))
	}
}

func TestCarrierCannotPoseAsAnother(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t, 3).startAll()
	eventually(t, "the carrier is linked", func() bool {
		return nodes[2].links[0].direct() != nil && nodes[0].links[2].direct() != nil
	})
	l := nodes[2].links[0]
	p, err := l.secure(must(l.openCarry(&wire.Carry{From: 1, To: 0})), nodes[2].host.Noise.SecureOutbound)
	if err == nil {
		_, err = l.greet(p, wire.Hello_PROBE, new(session))
	}
	if err == nil {
		t.Error("operator 0 took operator 2 for operator 1")
	}
}

func TestReplayedGossipIsIgnored(t *testing.T) {
	t.Parallel()
	l, heartbeat := offline(t, 0, HMAC).links[1], &wire.Gossip_Heartbeat{Heartbeat: new(wire.Heartbeat)}
	l.adopt(new(session), 7)
	defer l.sessionsNow()[0].end(nil)
	for _, test := range []struct {
		name    string
		message *wire.Gossip
		fresh   bool
	}{
		{"the newest", &wire.Gossip{Incarnation: 7, Count: 1000, Content: heartbeat}, true},
		{"an overtaken payload", &wire.Gossip{Incarnation: 7, Count: 999}, true},
		{"an overtaken heartbeat", &wire.Gossip{Incarnation: 7, Count: 998, Content: heartbeat}, false},
		{"an old payload", &wire.Gossip{Incarnation: 7, Count: 1}, false},
		{"one from before a restart", &wire.Gossip{Incarnation: 6, Count: 2000}, false},
	} {
		if l.fresh(test.message) != test.fresh {
			t.Errorf("%s: want fresh = %v", test.name, test.fresh)
		}
	}
}

func TestBadConfigurationIsExplained(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	running := c.start(1).Addresses()
	udp := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer udp.Close()
	for want, spoil := range map[string]func(*Config){
		"the port is in use": func(c *Config) { c.Listen = running },
		"because the port is in use": func(c *Config) {
			c.Listen = []Address{must(ParseAddress(udp.LocalAddr().String()))}
		},
		"no address of this machine": func(c *Config) { c.Listen = []Address{must(ParseAddress("192.0.2.1:9000"))} },
		"not that of operator 0":     func(c *Config) { c.Identity = testIdentity(9) },
		"1 and 2 have the same":      func(c *Config) { c.Operators[2] = c.Operators[1] },
		"operator 2: an operator's":  func(c *Config) { c.Operators[2] = Operator{} },
		"an operator's identity;": func(c *Config) {
			c.Relays = []Relay{{must(c.Identity.public.peerID()), running[0]}}
		},
	} {
		config := c.configs[0]
		config.Operators = slices.Clone(config.Operators)
		spoil(&config)
		if _, err := New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
