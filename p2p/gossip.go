package p2p

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"
)

// maxGossipControl bounds all that is not data in an RPC, which takes a hundred times its size once decoded.
const maxGossipControl = 32 << 10

// gossipWindow is how many newer messages of its author may overtake one.
const gossipWindow = 128

// gossip is the cluster's gossipsub topic. Its messages are signed by their authors.
type gossip struct {
	net   *Network
	name  string
	topic *pubsub.Topic
	count atomic.Uint64
}

func (n *Network) startGossip() error {
	g := &gossip{net: n, name: gossipTopic(n.config.Cluster)}
	// An author sends to everyone itself, so the mesh only has to get round broken links.
	params := pubsub.DefaultGossipSubParams()
	params.D, params.Dlo, params.Dhi, params.Dscore, params.Dout, params.Dlazy = 3, 3, 5, 2, 0, 2
	params.HeartbeatInterval, params.PruneBackoff, params.Connectors = n.heartbeatInterval(), 10*time.Second, 0
	router, err := pubsub.NewGossipSub(network.WithNoDial(n.ctx, "links dial"), pacedHost{n.host, n},
		pubsub.WithGossipSubParams(params), pubsub.WithFloodPublish(true), pubsub.WithMessageIdFn(gossipID),
		pubsub.WithMaxMessageSize(MaxGossip+gossipCost), pubsub.WithMaxControlMessageSize(maxGossipControl),
		pubsub.WithValidateWorkers(1), pubsub.WithValidateQueueSize(32+2*len(n.links)),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(g.name)),
		pubsub.WithAppSpecificRpcInspector(g.inspect))
	if err != nil {
		return err
	}
	if err := router.RegisterTopicValidator(g.name, g.validate, pubsub.WithValidatorInline(true)); err != nil {
		return err
	}
	if g.topic, err = router.Join(g.name); err != nil {
		return err
	}
	subscription, err := g.topic.Subscribe(pubsub.WithBufferSize(32 + 2*len(n.links)))
	if err != nil {
		return err
	}
	reminders, err := n.host.EventBus().Emitter(new(event.EvtPeerProtocolsUpdated))
	if err != nil {
		return err
	}
	n.gossip = g
	n.spawn(func() { g.receive(subscription) })
	n.spawn(func() { g.beat(reminders) })
	return nil
}

// A pacedHost paces the router's streams, which it would read and decode as fast as they come.
type pacedHost struct {
	*host.Host
	net *Network
}

func (h pacedHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(stream network.Stream) {
		if l := h.net.byID[stream.Conn().RemotePeer()]; l != nil {
			handler(pacedStream{stream, pacedReader{stream, l, l.allowance.passedOn}})
		} else {
			_ = stream.Reset()
		}
	})
}

type pacedStream struct {
	network.Stream
	paced pacedReader
}

func (s pacedStream) Read(p []byte) (int, error) { return s.paced.Read(p) }

func gossipTopic(cluster [32]byte) string { return fmt.Sprintf("/dvnode/gossip/1/%x", cluster) }

// gossipID has a fixed size. The default is as long as an author likes, and is kept for minutes.
func gossipID(message *pubsubpb.Message) string {
	id := sha256.Sum256(slices.Concat(message.From, message.Seqno))
	return string(id[:16])
}

// heartbeatInterval grows with the square of a large cluster, as the heartbeats' cost does.
func (n *Network) heartbeatInterval() time.Duration {
	return time.Second * time.Duration(max(100, len(n.links)*len(n.links))) / 100
}

// inspect sees what a neighbour sends before any signature is verified.
func (g *gossip) inspect(from peer.ID, rpc *pubsub.RPC) error {
	l := g.net.byID[from]
	if l == nil {
		return errOtherCluster
	}
	if !l.allowance.passedOn.AllowN(time.Now(), gossipCost*len(rpc.Publish)) {
		l.count(errFlood)
		return errFlood
	}
	// When one of two connections to a peer closes, the router can forget the peer's
	// subscription, and is never told of it again. Publishing implies it.
	if slices.ContainsFunc(rpc.Publish, func(m *pubsubpb.Message) bool { return m.GetTopic() == g.name }) {
		rpc.Subscriptions = append(rpc.Subscriptions, &pubsubpb.RPC_SubOpts{Topicid: &g.name, Subscribe: new(true)})
	}
	return nil
}

func (g *gossip) validate(_ context.Context, _ peer.ID, message *pubsub.Message) bool {
	author, decoded := g.net.byID[message.GetFrom()], new(wire.Gossip)
	switch {
	case message.GetFrom() == g.net.host.ID():
		return true
	case author == nil:
		g.net.strangers.Add(1)
	case proto.Unmarshal(message.Data, decoded) != nil:
		author.count(wire.ErrMalformed)
	case !author.fresh(decoded): // before the rate, or a replay would use up the author's
	case !author.allowance.authored.AllowN(time.Now(), proto.Size(message.Message)+gossipCost):
		author.count(errFlood)
	default:
		message.ValidatorData = decoded
		return true
	}
	return false
}

func (g *gossip) receive(subscription *pubsub.Subscription) {
	for {
		message, err := subscription.Next(g.net.ctx)
		if err != nil {
			return
		}
		author := g.net.byID[message.GetFrom()]
		decoded, _ := message.ValidatorData.(*wire.Gossip) // nil for this node's own
		switch content := decoded.GetContent().(type) {
		case *wire.Gossip_Heartbeat:
			author.count(author.hear(content.Heartbeat))
		case *wire.Gossip_Payload:
			g.net.config.ReceiveGossip(author.operator, content.Payload)
		}
	}
}

func (g *gossip) publish(message *wire.Gossip) error {
	message.Incarnation, message.Count = g.net.incarnation, g.count.Add(1)
	encoded, err := proto.Marshal(message)
	if err != nil {
		return err
	}
	return g.topic.Publish(g.net.ctx, encoded)
}

func (g *gossip) beat(reminders event.Emitter) {
	n := g.net
	defer reminders.Close()
	for {
		if sleep(n.ctx, n.heartbeatInterval()); n.ctx.Err() != nil {
			return
		}
		heartbeat := &wire.Heartbeat{Sent: n.config.now().UnixMicro(), About: n.about()}
		if err := g.publish(&wire.Gossip{Content: &wire.Gossip_Heartbeat{Heartbeat: heartbeat}}); err != nil {
			n.config.Logger.Debug("heartbeat not sent", "error", err)
		}
		// The router gives up on a peer whose stream broke five times in ten minutes.
		known := g.topic.ListPeers()
		for id, l := range n.byID {
			if !slices.Contains(known, id) && l.direct() != nil {
				_ = reminders.Emit(event.EvtPeerProtocolsUpdated{
					Peer: id, Added: []protocol.ID{pubsub.GossipSubID_v11},
				})
			}
		}
	}
}

// fresh tells the peer's gossip from an old message of its own that somebody has replayed.
func (l *link) fresh(message *wire.Gossip) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.sessions) > 0 && message.Incarnation != l.incarnation {
		return false
	}
	newest := &l.newestGossip
	if message.Incarnation != newest.incarnation || message.Count > newest.count {
		newest.incarnation, newest.count = message.Incarnation, message.Count
		return true
	}
	return message.GetHeartbeat() == nil && newest.count-message.Count < gossipWindow
}

func (l *link) hear(heartbeat *wire.Heartbeat) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A session measures this better, as it knows the time on the way.
	l.status.ClockOffset = time.UnixMicro(heartbeat.Sent).Sub(l.net.config.now())
	return l.learn(heartbeat.About)
}
