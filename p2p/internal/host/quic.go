package host

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"net"
	"reflect"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	identifypb "github.com/libp2p/go-libp2p/p2p/protocol/identify/pb"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
	"github.com/quic-go/quic-go"
	"google.golang.org/protobuf/encoding/protodelim"
)

func (h *Host) startQUIC(key crypto.PrivKey, gate *gater) error {
	secret, err := key.Raw()
	if err != nil {
		return err
	}
	// With the same keys after a restart, the first packet of an old connection gets a reset.
	derive := func(label string) [32]byte { return sha256.Sum256(append([]byte(label), secret...)) }
	h.quic, err = quicreuse.NewConnManager(derive("dvnode/quic/reset"), derive("dvnode/quic/token"),
		quicreuse.ConnContext(h.limitQUIC), quicreuse.VerifySourceAddress(func(net.Addr) bool { return true }))
	if err != nil {
		return err
	}
	if err := separateStreams(h.quic, len(gate.peers)); err != nil {
		return err
	}
	h.overQUIC, err = libp2pquic.NewTransport(key, h.quic, nil, gate, h.swarm.ResourceManager())
	return err
}

// separateStreams gives a connection room for the windows of all its streams. By default, two
// that are left unread stop the others. libp2p has no option for this, and hides the listener's settings.
func separateStreams(manager *quicreuse.ConnManager, peers int) error {
	listening := reflect.ValueOf(manager).Elem().FieldByName("serverConfig")
	if !listening.IsValid() || listening.Type() != reflect.TypeFor[*quic.Config]() {
		return errors.New("this build has a libp2p whose QUIC windows cannot be set; build with the version in go.mod")
	}
	for _, config := range []*quic.Config{manager.ClientConfig(), (*quic.Config)(listening.UnsafePointer())} {
		config.MaxStreamReceiveWindow = streamWindow
		config.InitialConnectionReceiveWindow = uint64(maxStreams(peers)) * streamWindow
		config.MaxConnectionReceiveWindow = config.InitialConnectionReceiveWindow
	}
	return nil
}

// limitQUIC counts a QUIC connection against the limits before its handshake, not after.
func (h *Host) limitQUIC(ctx context.Context, from *quic.ClientInfo) (context.Context, error) {
	address, err := quicreuse.ToQuicMultiaddr(from.RemoteAddr, quic.Version1)
	if err != nil {
		return ctx, err
	}
	scope, err := h.swarm.ResourceManager().OpenConnection(network.DirInbound, false, address)
	if err != nil {
		return ctx, err
	}
	context.AfterFunc(ctx, scope.Done)
	return network.WithConnManagementScope(ctx, scope), nil
}

// Observe asks a peer where this host's QUIC packets seem to come from. It uses a
// connection of its own, since the swarm would hand back the one that it has.
func (h *Host) Observe(ctx context.Context, address ma.Multiaddr, id peer.ID) (ma.Multiaddr, error) {
	ctx, cancel := context.WithTimeout(ctx, HandshakeTimeout)
	defer cancel()
	conn, err := h.overQUIC.Dial(ctx, address, id)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	stream, err := conn.OpenStream(ctx)
	if err != nil {
		return nil, err
	}
	answer, limited := new(identifypb.Identify), protodelim.UnmarshalOptions{MaxSize: 8 << 10}
	if err := limited.UnmarshalFrom(bufio.NewReader(multistream.NewMSSelect(stream, identify.ID)), answer); err != nil {
		return nil, err
	}
	return ma.NewMultiaddrBytes(answer.ObservedAddr)
}

// secondBest makes a transport's connections claim to be proxied. That is the only way
// to have the swarm dial a peer by TCP while it has one of them.
type secondBest struct{ transport.Transport }

func (t secondBest) Dial(ctx context.Context, address ma.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	return demote(t.Transport.Dial(ctx, address, id))
}

func (t secondBest) Listen(address ma.Multiaddr) (transport.Listener, error) {
	listener, err := t.Transport.Listen(address)
	return secondBestListener{listener}, err
}

type secondBestListener struct{ transport.Listener }

func (l secondBestListener) Accept() (transport.CapableConn, error) {
	return demote(l.Listener.Accept())
}

func demote(conn transport.CapableConn, err error) (transport.CapableConn, error) {
	if err != nil {
		return nil, err
	}
	return secondBestConn{conn}, nil
}

type secondBestConn struct{ transport.CapableConn }

func (c secondBestConn) Transport() transport.Transport { return proxied{c.CapableConn.Transport()} }

type proxied struct{ transport.Transport }

func (proxied) Proxy() bool { return true }
