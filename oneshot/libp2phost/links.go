package libp2phost

import (
	"bufio"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/alea-dv/dvnode/oneshot"
)

const (
	// maxSmall keeps votes from waiting behind a block: larger messages have a stream of their own.
	maxSmall = 32 << 10
	// maxInbound is a peer's two streams, and the two that replace them before this side sees them break.
	maxInbound = 4
)

// links is a [oneshot.Network]. Each side opens the streams on which it sends.
type links struct {
	host     host.Host
	protocol protocol.ID
	peers    []peer.ID
	self     int
	// small and large are by peer.
	small, large []*sender

	mu      sync.Mutex
	inbound [][]network.Stream
}

func newLinks(h host.Host, id protocol.ID, peers []peer.ID, self int) *links {
	l := &links{host: h, protocol: id, peers: peers, self: self, inbound: make([][]network.Stream, len(peers))}
	for _, to := range peers {
		open := func(ctx context.Context) (network.Stream, error) {
			return h.NewStream(network.WithAllowLimitedConn(ctx, "consensus"), to, id)
		}
		l.small, l.large = append(l.small, newSender(open)), append(l.large, newSender(open))
	}
	return l
}

// start sends and receives until ctx ends. The channel is closed once the protocol is free again.
func (l *links) start(ctx context.Context, receive func(from int, name oneshot.Name, message []byte)) <-chan struct{} {
	l.host.SetStreamHandler(l.protocol, func(stream network.Stream) {
		defer func() { _ = stream.Reset() }()
		from := slices.Index(l.peers, stream.Conn().RemotePeer())
		if from < 0 || from == l.self {
			return
		}
		defer context.AfterFunc(ctx, func() { _ = stream.Close() })()
		l.admit(from, stream)
		for reader := bufio.NewReader(stream); ; {
			name, message, err := readFrame(reader)
			if err != nil || ctx.Err() != nil {
				return
			}
			// Once read, a message is as good as delivered. A receipt that fails only has it sent again.
			if _, _ = stream.Write([]byte{receipt}); len(message) > 0 {
				receive(from, name, message)
			}
		}
	})
	for to := range l.peers {
		if to != l.self {
			go l.small[to].run(ctx)
			go l.large[to].run(ctx)
		}
	}
	stopped := make(chan struct{})
	context.AfterFunc(ctx, func() {
		l.host.RemoveStreamHandler(l.protocol)
		close(stopped)
	})
	return stopped
}

// admit bounds the memory that a peer can tie up in half-read frames.
func (l *links) admit(from int, stream network.Stream) {
	// The peer is evidently there, so a sender that is waiting to try again need not.
	signal(l.small[from].retry)
	signal(l.large[from].retry)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.inbound[from] = append(l.inbound[from], stream); len(l.inbound[from]) > maxInbound {
		_ = l.inbound[from][0].Reset()
		l.inbound[from] = slices.Delete(l.inbound[from], 0, 1)
	}
}

func (l *links) Send(to int, name oneshot.Name, message []byte, expires time.Time) {
	s := l.small[to]
	if len(message) > maxSmall {
		s = l.large[to]
	}
	s.push(frame{name, message, expires})
}

func (l *links) Up(to int) bool { return l.small[to].up.Load() }

// flush waits until the peers have everything, or ctx ends.
func (l *links) flush(ctx context.Context) {
	for _, s := range slices.Concat(l.small, l.large) {
		for !s.idle() {
			select {
			case <-s.drained:
			case <-ctx.Done():
				return
			}
		}
	}
}

func signal(bell chan<- struct{}) {
	select {
	case bell <- struct{}{}:
	default:
	}
}
