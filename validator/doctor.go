package validator

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/sync/errgroup"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/checkup"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/monitor"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// Doctor checks all that a node with this configuration depends on, whether or
// not it is running. It writes a line for each check, and fails if one did.
func Doctor(ctx context.Context, out io.Writer, config Config) error {
	member, err := datadir.Inspect(config.DataDir)
	if err != nil {
		return err
	}
	links, err := config.forMember(member)
	if err != nil {
		return err
	}
	remote, err := config.remote()
	if err != nil {
		return err
	}
	if remote != nil {
		defer remote.Close()
	}
	failures, color := 0, wantsColor(out)
	show := func(findings ...status.Finding) {
		for _, finding := range findings {
			if finding.Level == status.Fail {
				failures++
			}
			if ctx.Err() == nil {
				fmt.Fprint(out, finding.Lines(color))
			}
		}
	}

	live, err := monitor.Fetch(ctx, config.DataDir)
	show(checkup.ClusterFile(member), checkup.Process(live, err))
	show(checkup.Keys(ctx, member, datadir.Options{PasswordFile: config.SharesPasswordFile, Remote: remote}, live != nil))
	database, root := checkup.Database(member)
	show(database, checkup.Modes(config.DataDir), checkup.Disk(config.DataDir))

	beacons, err := probeBeacons(ctx, config.beaconURLs(), member, root)
	if err != nil {
		return err
	}
	// A running node knows more than a probe can find: what it was started with, and the routes through others.
	if live == nil {
		show(checkup.Doppelganger(config.DataDir)...)
		peers, relays, err := p2p.Probe(ctx, links)
		if err != nil {
			return err
		}
		live = newStatus(member, peers, relays)
		live.Diagnose()
	}
	show(checkup.Surroundings(live, beacons)...)

	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case failures > 0:
		return errors.New(status.Count(failures, "check") + " failed; each has its remedy above")
	}
	return nil
}

func probeBeacons(ctx context.Context, urls []string, m *datadir.Member, pinned phase0.Root) ([]status.Beacon, error) {
	network := dutiesNetwork(m.Cluster.Network)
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
