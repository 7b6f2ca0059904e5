package p2p

import (
	"errors"
	"io"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
)

const (
	linkProtocol  = "/dvnode/link/1"
	carryProtocol = "/dvnode/carry/1"
)

// A pipe is an encrypted stream to a peer.
type pipe struct {
	io.ReadWriter
	stream network.Stream
}

// handle serves a protocol to operators.
func (n *Network) handle(id protocol.ID, serve func(*link, pipe) error) {
	n.host.SetStreamHandler(id, func(stream network.Stream) {
		l := n.byID[stream.Conn().RemotePeer()]
		accepted := l != nil && limitHandshake(stream) == nil && n.spawn(func() {
			l.count(serve(l, pipe{stream, stream}))
			_ = stream.Reset()
		})
		if !accepted {
			_ = stream.Reset()
		}
	})
}

// openStream opens a stream on this very connection, without waiting for the peer's
// consent. The stream has a deadline for its handshake.
func (n *Network) openStream(conn network.Conn, id protocol.ID) (pipe, error) {
	stream, err := conn.NewStream(n.ctx)
	if err != nil {
		return pipe{}, err
	}
	if err := errors.Join(stream.SetProtocol(id), limitHandshake(stream)); err != nil {
		_ = stream.Reset()
		return pipe{}, err
	}
	return pipe{multistream.NewMSSelect(stream, id), stream}, nil
}

func limitHandshake(stream network.Stream) error {
	return stream.SetDeadline(time.Now().Add(host.HandshakeTimeout))
}
