// Package peering sets up an operator's links to the others, and holds what they say of themselves.
package peering

import (
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/version"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// Links says how this operator reaches the others, where that differs from the cluster file.
type Links struct {
	// Listen is by default the port of each of this operator's addresses.
	Listen []string
	// Announce has further addresses at which the others can dial this operator.
	Announce []string
	// Peers replaces other operators' addresses, each written OPERATOR=HOST:PORT.
	Peers []string
	// Relays are written ID@HOST:PORT.
	Relays []string
}

// ForMember returns the network of a cluster's operator, without its callbacks.
func ForMember(l Links, m *datadir.Member) (p2p.Config, error) {
	config := p2p.Config{Cluster: m.Cluster.Hash, Self: m.Self, Identity: m.Identity, Auth: m.Cluster.Auth}
	err := Configure(l, &config, m.Cluster.Operators)
	return config, err
}

// Configure fills in the operators, addresses and version of a config whose Self is set.
func Configure(l Links, config *p2p.Config, operators []cluster.Operator) (err error) {
	config.Version = version.String()
	config.Operators = make([]p2p.Operator, len(operators))
	for i, operator := range operators {
		config.Operators[i] = p2p.Operator{Identity: operator.Identity, Addresses: operator.Addresses}
	}
	if config.Operators, err = p2p.ParsePeers(l.Peers, config.Operators); err != nil {
		return fmt.Errorf("--peer: %w", err)
	}
	if config.Announce, err = cli.ParseEach("--announce", l.Announce, p2p.ParseAddress); err != nil {
		return err
	}
	if config.Relays, err = cli.ParseEach("--relay", l.Relays, p2p.ParseRelay); err != nil {
		return err
	}
	listen := l.Listen
	if len(listen) == 0 {
		listen = defaultListen(slices.Concat(operators[config.Self].Addresses, config.Announce))
	}
	config.Listen, err = cli.ParseEach("--listen", listen, p2p.ParseListenAddress)
	return err
}

// defaultListen stays on loopback for a cluster on one machine. Any other
// address may be a router's, so its port is taken on every interface.
func defaultListen(own []p2p.Address) []string {
	if len(own) == 0 {
		return []string{":0"} // Hole punching needs some port.
	}
	remote := slices.ContainsFunc(own, func(address p2p.Address) bool {
		host, _, err := net.SplitHostPort(address.String())
		if err != nil {
			host = strings.Split(address.String(), "/")[2] // as in /ip4/HOST/tcp/PORT
		}
		return host != "localhost" && !net.ParseIP(host).IsLoopback()
	})
	var listen []string
	for _, address := range own {
		if remote {
			listen = append(listen, fmt.Sprint(":", address.Port()))
		} else {
			listen = append(listen, address.String())
		}
	}
	return listen
}
