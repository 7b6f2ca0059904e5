package node

import (
	"context"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/sync/errgroup"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// ProbeBeacons asks each of the beacon nodes in config once how it is.
func ProbeBeacons(ctx context.Context, config Config, m *datadir.Member, pinned phase0.Root) ([]status.Beacon, error) {
	urls, network := config.beaconURLs(), dutiesNetwork(m.Cluster.Network)
	if network.GenesisValidatorsRoot.IsZero() {
		network.GenesisValidatorsRoot = pinned
	}
	beacons := make([]status.Beacon, len(urls))
	var probes errgroup.Group
	probes.SetLimit(16)
	for i, url := range urls {
		probes.Go(func() error {
			found, err := duties.ProbeBeacon(ctx, url, network)
			beacons[i] = beaconStatus(found)
			return err
		})
	}
	return beacons, probes.Wait()
}
