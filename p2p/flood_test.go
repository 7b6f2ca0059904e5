package p2p

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/wire"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	relaypb "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/pb"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/util"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"
)

// playback is a pipe that yields these bytes and swallows what is written.
func playback(recorded []byte) pipe {
	return pipe{struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(recorded), io.Discard}, idleStream{}}
}

type idleStream struct{ network.Stream }

func (idleStream) Reset() error                { return nil }
func (idleStream) SetDeadline(time.Time) error { return nil }

func useUp(limiter *rate.Limiter) { limiter.ReserveN(time.Now(), int(limiter.Tokens())) }

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

func TestFloodOfFramesIsPaced(t *testing.T) {
	for name, test := range map[string]struct {
		auth              Auth
		lane              lane
		payloads          [][]byte
		frames, perSecond int
	}{
		"empty frames":       {HMAC, control, nil, 100, 8192},
		"empty messages":     {HMAC, control, make([][]byte, 1024), 10, 32},
		"large messages":     {HMAC, bulk, [][]byte{make([]byte, 1<<20)}, 2, 32},
		"signatures":         {BLS, control, make([][]byte, 1), 32, 1024},
		"signatures, singly": {BLS, bulk, make([][]byte, 1), 4, 256},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n, received := offline(t, 0, test.auth), 0
				n.config.Receive = func(int, []byte) { received++ }
				l := n.links[1]
				receive := func(lane lane, frames int, payloads [][]byte) time.Duration {
					var recorded []byte
					for i := range frames {
						recorded = append(recorded, encode(test.auth, binding{n.config.Cluster, 1, 0, 0, lane},
							uint64(1+i*len(payloads)), payloads...)...)
					}
					s := new(session)
					l.adopt(s, 1)
					return timed(func() { s.serve(lane, playback(recorded)) })
				}
				useUp(l.allowance.frames[test.lane])
				least := time.Duration(test.frames) * time.Second / time.Duration(test.perSecond)
				if took := receive(test.lane, test.frames, test.payloads); took < least || took > 2*least {
					t.Errorf("it took %v, want a little over %v", took, least)
				}
				if received != test.frames*len(test.payloads) || l.describe().Refused["flood"] == 0 {
					t.Errorf("%d messages arrived; refused: %v", received, l.describe().Refused)
				}
				if took := receive(1-test.lane, 1, make([][]byte, 1)); took > 0 ||
					n.links[2].allowance.frames[test.lane].Tokens() < laneBurst {
					t.Error("the other lane or another peer pays for the flood")
				}
			})
		})
	}
}

func TestFloodOfHellosIsPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, hello := offline(t, 0, HMAC).links[1], must(wire.Append(nil, &wire.Hello{Purpose: wire.Hello_PROBE}))
		took := timed(func() {
			for range 64 + 16 {
				_ = l.accept(new(session), playback(hello))
			}
		})
		if took != time.Second {
			t.Errorf("it took %v", took)
		}
	})
}

func TestCarriedFloodIsPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, admitted := offline(t, 0, HMAC).links[1], 0
		c := &l.allowance.carried[2]
		for range 100 {
			c.admit(func() { admitted++ })
		}
		took := timed(func() { l.forward(playback(nil), playback(make([]byte, 8<<20)), c) })
		if admitted != 32 || took.Round(100*time.Millisecond) != time.Second {
			t.Errorf("%d streams were admitted at once, and 8 MiB took %v", admitted, took)
		}
	})
}

// Each stream that a carrier opens counts against it at the far end.
func TestCallerCannotUseUpItsCarriersStreams(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	c.patient = true
	caller, _, _ := byHand(t, c)
	carrier, far := c.nodes[0], c.unstarted(2)
	far.setAddresses(0, carrier.Addresses())
	far.handle(carryProtocol, func(_ *link, p pipe) error { // takes all, and answers each
		_, _ = p.Write([]byte{1})
		<-far.ctx.Done()
		return nil
	})
	conn := must(far.host.Dial(t.Context(), far.links[0].id))
	must(far.links[0].greet(must(far.openStream(conn, linkProtocol)), wire.Hello_CONTROL, sessionOn(conn)))

	carried := 0
	for range 3 * maxCarriedStreams {
		p := must(caller.openStream(caller.host.Network().Conns()[0], carryProtocol))
		if wire.Write(p, &wire.Carry{From: 1, To: 2}) == nil {
			n, _ := p.Read(make([]byte, 1))
			carried += n
		}
	}
	if carried != maxCarriedStreams {
		t.Errorf("%d streams were carried", carried)
	}
}

// A faulty operator can leave streams unread that two honest ones carry for it.
func TestUnreadStreamsBlockNoOthersOverQUIC(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	ends := []*Network{c.unstarted(0), c.unstarted(1)}
	for _, n := range ends {
		n.handle(carryProtocol, func(*link, pipe) error { <-n.ctx.Done(); return nil })
	}
	address := must(listen(ends[1].host, anyPort()))[0]
	address.tcp = false
	ends[0].setAddresses(1, []Address{address})
	must(ends[0].host.Dial(t.Context(), ends[0].links[1].id))
	for i, n := range ends {
		eventually(t, "they are connected", func() bool { return len(n.host.Network().Conns()) > 0 })
		for range 2 * maxCarriedStreams {
			p := must(n.openStream(n.host.Network().Conns()[0], carryProtocol))
			_ = p.stream.SetDeadline(time.Now().Add(waitLimit))
			if _, err := p.Write(make([]byte, 200<<10)); err != nil {
				t.Fatalf("from operator %d: %v", i, err)
			}
		}
	}
}

// With f faulty carriers that hang on, there must be room for an honest one.
func TestMoreCarriersThanCanBeFaulty(t *testing.T) {
	for operators, want := range map[int]int{7: 3, 10: 4, 13: 5} {
		l := &link{net: &Network{links: make([]*link, operators)}, detours: make(map[int]bool)}
		for via := range operators {
			l.claimDetour(via)
		}
		if len(l.detours) != want {
			t.Errorf("%d carriers of %d operators, want %d", len(l.detours), operators, want)
		}
	}
}

func TestCallerCannotUseUpAnothersCircuits(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	relay := c.startRelay(3, anyPort()).host.ID()
	target, caller, honest := c.start(0), c.unstarted(1), c.unstarted(2)
	eventually(t, "the target is at the relay", func() bool { return target.Relays()[0].Up })
	call := func(from *Network) bool {
		p, err := from.openStream(must(from.host.Dial(t.Context(), relay)), circuit.ProtoIDv2Hop)
		request := &relaypb.HopMessage{
			Type: relaypb.HopMessage_CONNECT.Enum(), Peer: util.PeerInfoToPeerV2(peer.AddrInfo{ID: target.host.ID()}),
		}
		answer := new(relaypb.HopMessage)
		return err == nil && util.NewDelimitedWriter(p).WriteMsg(request) == nil &&
			util.NewDelimitedReader(p, 4096).ReadMsg(answer) == nil && answer.GetStatus() == relaypb.Status_OK
	}
	for range 50 {
		call(caller)
	}
	if !call(honest) {
		t.Error("the relay has no circuit left for an honest operator")
	}
}

func TestAnnouncementsCannotDriveDials(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, restarts := offline(t, 0, HMAC).links[1], 0
		l.stopDial = func() { restarts++ }
		for port := range 100 {
			time.Sleep(100 * time.Millisecond)
			_ = l.learn(&wire.About{Addresses: []string{fmt.Sprint("127.0.0.1:", 1+port)}})
		}
		if restarts != 2 || l.announced[0].port != 100 {
			t.Errorf("the dial was restarted %d times in 10 s, and now goes to %v", restarts, l.announced)
		}
	})
}

// What passes is forwarded, at the cost of the forwarder's allowance with the next operator.
func TestAuthorPaysForAllOfItsGossip(t *testing.T) {
	t.Parallel()
	n := newCluster(t, 3).unstarted(0)
	g, padding := &gossip{net: n}, make([]byte, 24<<10)
	synctest.Test(t, func(t *testing.T) {
		passed := func(author int, data, seqno []byte) (count int) {
			for i := range uint64(200) {
				message := &pubsubpb.Message{From: []byte(n.links[author].id), Seqno: seqno}
				message.Data = must(proto.Marshal(&wire.Gossip{
					Count: i + 1, Content: &wire.Gossip_Payload{Payload: data},
				}))
				if g.validate(t.Context(), "", &pubsub.Message{Message: message}) {
					count++
				}
			}
			return count
		}
		inData, beside := passed(1, padding, nil), passed(2, nil, padding)
		if inData != 127 || beside != 127 || n.Peers()[0].Refused["flood"] != 73 {
			t.Errorf("%d and %d messages of 32 KiB passed in a burst of 4 MiB; refused: %v",
				inData, beside, n.Peers()[0].Refused)
		}
	})
}

func TestNeighboursGossipIsBounded(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	n, s, _ := byHand(t, c)
	l := c.nodes[0].links[1]
	flood := func() uint64 { return l.describe().Refused["flood"] }
	send := func(rpc *pubsubpb.RPC) pipe {
		p := must(n.openStream(s.conn, pubsub.GossipSubID_v11))
		_, _ = protodelim.MarshalTo(p, rpc)
		return p
	}
	empty := func(count int) *pubsubpb.RPC {
		return &pubsubpb.RPC{Publish: slices.Repeat([]*pubsubpb.Message{{}}, count)}
	}

	if _, err := send(empty(20_000)).Read(make([]byte, 1)); os.IsTimeout(err) || flood() > 0 {
		t.Error("an RPC of very many messages was decoded")
	}
	send(empty(2000))
	eventually(t, "more messages than can be verified are refused", func() bool { return flood() == 1 })

	l.allowance.passedOn.SetLimit(1)
	useUp(l.allowance.passedOn)
	send(new(pubsubpb.RPC))
	eventually(t, "even empty RPCs are held back", func() bool { return flood() > 1 })
}
