package host

import ma "github.com/multiformats/go-multiaddr"

// Route is the way to a peer.
type Route int

// The routes. After NoRoute, the lower is the better: TCP is the cheapest, and the only
// one on which the death of the other process is seen at once.
const (
	NoRoute Route = iota
	TCP
	QUIC
	Relayed // through a relay
	Carried // through other operators, which no address stands for
)

// RouteOf tells which route an address gives.
func RouteOf(address ma.Multiaddr) Route {
	route := TCP
	for _, part := range address {
		switch part.Code() {
		case ma.P_CIRCUIT:
			return Relayed
		case ma.P_QUIC_V1:
			route = QUIC
		}
	}
	return route
}

// Beats reports whether the route is better than the other.
func (r Route) Beats(other Route) bool { return r < other || other == NoRoute }

// String returns the route in one lower-case word.
func (r Route) String() string { return [...]string{"none", "tcp", "quic", "relayed", "carried"}[r] }
