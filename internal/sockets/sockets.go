// Package sockets is where dvnode opens TCP connections and ports, other than those between operators.
// A context may carry sockets that take the machine's place, which is how tests run whole nodes and
// commands in memory.
package sockets

import (
	"context"
	"net"
	"time"
)

const (
	dialTimeout = 5 * time.Second
	keepAlive   = 15 * time.Second
)

// Sockets opens connections and ports, as [net.Dialer] and [net.ListenConfig] do.
type Sockets interface {
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
	Listen(ctx context.Context, network, address string) (net.Listener, error)
}

type machine struct {
	net.Dialer
	net.ListenConfig
}

type key struct{}

// With returns a context under which s takes the place of the machine's sockets.
func With(ctx context.Context, s Sockets) context.Context { return context.WithValue(ctx, key{}, s) }

// From returns the sockets to use under ctx.
func From(ctx context.Context) Sockets {
	if s, ok := ctx.Value(key{}).(Sockets); ok {
		return s
	}
	return &machine{Dialer: net.Dialer{Timeout: dialTimeout, KeepAlive: keepAlive}}
}

// Dial suits [net/http.Transport.DialContext], which passes on the values of a request's context.
func Dial(ctx context.Context, network, address string) (net.Conn, error) {
	return From(ctx).DialContext(ctx, network, address)
}

// Listen opens a TCP port.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	return From(ctx).Listen(ctx, "tcp", address)
}
