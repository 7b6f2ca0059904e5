package p2p

import (
	"bytes"
	"encoding/hex"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/wire"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Released nodes send and expect testdata/wire-1.txt. It may gain lines, and none may change.
func TestWireFormatNeverChanges(t *testing.T) {
	recorded := make(map[string][]byte)
	for line := range strings.Lines(string(must(os.ReadFile("testdata/wire-1.txt")))) {
		name, encoded, _ := strings.Cut(strings.TrimSpace(line), " ")
		recorded[name] = must(hex.DecodeString(encoded))
	}
	check := func(name string, encoded []byte) {
		if !bytes.Equal(encoded, recorded[name]) {
			t.Errorf("this is not what was released:\n%s %x", name, encoded)
		}
	}

	clock := &wire.Clock{Sent: 1e15, Echo: 2e15, Held: 3}
	about := &wire.About{Version: "v1", Addresses: []string{"localhost:1"}, Status: []byte("{}")}
	for name, message := range map[string]proto.Message{
		"hello": &wire.Hello{Cluster: []byte{1}, Incarnation: 2, Session: 3, Clock: clock, About: about},
		"bulk":  &wire.Hello{Purpose: wire.Hello_BULK},
		"probe": &wire.Hello{Purpose: wire.Hello_PROBE},
		"header": &wire.Frame{
			First: 1, Sizes: []uint32{2, 300}, ControlAck: 3, BulkAck: 4, BytesRead: 5, Clock: clock, Reach: []byte{6},
			Closing: true,
		},
		"carry": &wire.Carry{From: 1, To: 2},
		"heartbeat": &wire.Gossip{
			Incarnation: 1, Count: 2, Content: &wire.Gossip_Heartbeat{
				Heartbeat: &wire.Heartbeat{Sent: 3, About: about},
			},
		},
		"payload": &wire.Gossip{Content: &wire.Gossip_Payload{Payload: []byte("exit")}},
	} {
		check(name, must(wire.Append(nil, message)))
	}
	for _, auth := range []Auth{HMAC, BLS} {
		onControl, onBulk := binding{[32]byte{1}, 1, 0, 7, control}, binding{[32]byte{1}, 1, 0, 7, bulk}
		check(auth.String()+"-messages", encode(auth, onControl, 5, []byte("vote"), []byte("share")))
		check(auth.String()+"-bulk", encode(auth, onBulk, 1, []byte("block")))
		check(auth.String()+"-empty", encode(auth, onControl, 0))
	}
	check("gossip-id", []byte(gossipID(&pubsubpb.Message{From: []byte{1}, Seqno: []byte{2}})))

	got := []string{linkProtocol, carryProtocol, gossipTopic([32]byte{0xab})}
	if want := []string{"/dvnode/link/1", "/dvnode/carry/1",
		"/dvnode/gossip/1/ab" + strings.Repeat("00", 31)}; !slices.Equal(got, want) {
		t.Errorf("the protocols are %v", got)
	}
}

// later adds a field that this release does not know.
func later[M proto.Message](message M) M {
	message.ProtoReflect().SetUnknown(protowire.AppendString(protowire.AppendTag(nil, 99, protowire.BytesType), "new"))
	return message
}

func TestLinkWithALaterRelease(t *testing.T) {
	for _, auth := range []Auth{HMAC, BLS} {
		t.Run(auth.String(), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 2)
			c.configs[0].Auth = auth
			n, first, _ := byHand(t, c)
			greet := func(purpose wire.Hello_Purpose, s *session) pipe {
				p, hello := must(n.openStream(first.conn, linkProtocol)), later(n.hello(purpose, s))
				later(hello.About).Addresses = []string{"/new/kind"}
				if wire.Write(p, hello) != nil || wire.Read(p, hello) != nil {
					t.Fatalf("no answer to purpose %d", purpose)
				}
				return p
			}
			greet(99, &session{id: 6})
			p := greet(wire.Hello_CONTROL, &session{id: 7})
			tagger := must(newTagger(auth, n.links[0].secret, binding{n.config.Cluster, 1, 0, 7, control}))
			w := frameWriter{tagger: tagger, stream: p, key: n.config.Identity.frame}
			if err := w.write(frame{later(&wire.Frame{First: 1, Clock: later(new(wire.Clock))}),
				[][]byte{[]byte("vote")}}); err != nil {
				t.Fatal(err)
			}
			expect(t, c.nodes[0], 1, []byte("vote"))
			if c.nodes[0].links[1].session(6) != nil {
				t.Error("an unknown purpose opened a session")
			}
		})
	}
}

func TestUnknownGossipIsPassedOnAndIgnored(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	for i := range 3 { // a line
		if c.start(i); i > 0 {
			c.nodes[i].setAddresses(i-1, c.nodes[i-1].Addresses())
		}
	}
	const count = 1 << 20 // which no heartbeat reaches
	encoded, l := must(proto.Marshal(later(&wire.Gossip{Incarnation: c.nodes[2].incarnation, Count: count}))),
		c.nodes[0].links[2]
	eventually(t, "it has crossed", func() bool {
		_ = c.nodes[2].gossip.topic.Publish(t.Context(), encoded)
		time.Sleep(100 * time.Millisecond)
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.newestGossip.count == count
	})
	if len(c.nodes[1].gossipFrom(2)) > 0 || c.nodes[1].peer(2).Refused["malformed"] > 0 {
		t.Error("it was delivered or refused")
	}
}
