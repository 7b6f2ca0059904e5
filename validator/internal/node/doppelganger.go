package node

import (
	"context"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/peering"
)

func (n *Node) openDoppelganger() (err error) {
	n.doppelganger, err = doppelganger.New(doppelganger.Config{
		DataDir: n.config.DataDir, Operators: len(n.keys.Cluster.Operators),
		Enabled: n.config.Doppelganger && n.keys.Cluster.Split, AfterRestore: n.config.Doppelganger,
		Clock: n.clock, Logger: n.config.Logger,
		Live: func(ctx context.Context, epoch phase0.Epoch) ([]phase0.ValidatorIndex, error) {
			return n.engine.Live(ctx, epoch)
		},
		Peers: func() (states []doppelganger.State) {
			for _, peer := range n.network.Peers() {
				states = append(states, peering.HeartbeatOf(peer).Doppelganger)
			}
			return states
		},
	})
	return err
}
