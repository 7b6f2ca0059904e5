// Package libp2phost runs package oneshot on a libp2p host that you already have. [Cluster.MakeKey]
// makes the consensus key with no dealer, and [Cluster.Start] returns an engine that speaks to the peers.
//
// It opens streams and nothing more: the host must be able to find and dial the peers. It relies on the
// host's connections for secrecy and for who sent what.
package libp2phost

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/oneshot"
)

// Cluster is the operators, as one of them sees them.
type Cluster struct {
	// Name and Peers must be the same at all operators, or they do not hear one another.
	Name string
	// Peers are from 4 to 64 operators, this one too. Their order gives them their numbers.
	Peers []peer.ID
	Host  host.Host
}

// Start runs the consensus, in mode [oneshot.Fast], until ctx ends. It does not wait for the peers.
func (c Cluster) Start(ctx context.Context, key oneshot.Keys, record oneshot.Record, hooks oneshot.Hooks,
) (*oneshot.Engine, error) {
	links, err := c.newLinks("decide")
	if err != nil {
		return nil, err
	}
	operator, err := oneshot.NewOperator(oneshot.Config{
		Cluster: c.hash(), Self: links.self, Operators: len(c.Peers), Keys: key,
	})
	if err != nil {
		return nil, err
	}
	engine, err := operator.NewEngine(oneshot.EngineConfig{Network: links, Record: record, Hooks: hooks})
	if err != nil {
		return nil, err
	}
	links.start(ctx, func(from int, name oneshot.Name, message []byte) {
		_ = engine.Receive(from, name, message) // Hooks.Violated has been told.
	})
	return engine, nil
}

func (c Cluster) hash() []byte {
	hash := sha256.Sum256(fmt.Appendf(nil, "%q %v", c.Name, c.Peers))
	return hash[:]
}

func (c Cluster) newLinks(purpose string) (*links, error) {
	if c.Host == nil {
		return nil, errors.New("a cluster needs a Host")
	}
	self := slices.Index(c.Peers, c.Host.ID())
	if self < 0 {
		return nil, fmt.Errorf("the host %s is not among the cluster's peers", c.Host.ID())
	}
	for i, id := range c.Peers {
		if first := slices.Index(c.Peers, id); first != i {
			return nil, fmt.Errorf("peers %d and %d are the same host", first, i)
		}
	}
	if err := quorum.Group(len(c.Peers)).Check(self); err != nil {
		return nil, err
	}
	id := protocol.ID(fmt.Sprintf("/oneshot/%s/1/%x", purpose, c.hash()[:16]))
	if slices.Contains(c.Host.Mux().Protocols(), id) {
		return nil, fmt.Errorf("the host is doing this for the cluster %q already", c.Name)
	}
	return newLinks(c.Host, id, slices.Clone(c.Peers), self), nil
}
