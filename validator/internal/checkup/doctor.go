package checkup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/monitor"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/peering"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// Doctor checks all that a node with this configuration depends on, whether or
// not it is running. It writes a line for each check, and fails if one did.
func Doctor(ctx context.Context, out io.Writer, config node.Config) error {
	member, err := datadir.Inspect(config.DataDir)
	if err != nil {
		return err
	}
	links, err := peering.ForMember(config.Links, member)
	if err != nil {
		return err
	}
	remote, err := node.RemoteSigner(config)
	if err != nil {
		return err
	}
	if remote != nil {
		defer remote.Close()
	}
	failures, color := 0, cli.WantsColor(out)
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
	show(ClusterFile(member), Process(live, err))
	hasClient := config.ValidatorAPI != "" || live != nil && live.ValidatorAPI != ""
	options := datadir.Options{PasswordFile: config.SharesPasswordFile, Remote: remote, ValidatorClient: hasClient}
	show(Keys(ctx, member, options, live != nil))
	if hasClient {
		show(ValidatorClient(config.ValidatorAPI, live)...)
	}
	if remote != nil {
		show(RemoteSignerFlags(member.Cluster.Network.String()))
	}
	database, root := Database(member)
	show(database, Modes(config.DataDir), Disk(config.DataDir))

	beacons, err := node.ProbeBeacons(ctx, config, member, root)
	if err != nil {
		return err
	}
	// A running node knows more than a probe can find: what it was started with, and the routes through others.
	if live == nil {
		show(Doppelganger(config.DataDir)...)
		peers, relays, err := peering.Probe(ctx, links)
		if err != nil {
			return err
		}
		live = node.NewStatus(member, peers, relays)
		live.Operators[live.Self].Builder = new(config.UsesBuilders())
		live.Diagnose()
	}
	show(Surroundings(live, beacons)...)
	show(Clients(slices.Concat(beacons, live.Beacons), config.UsesBuilders())...)

	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case failures > 0:
		return errors.New(status.Count(failures, "check") + " failed; each has its remedy above")
	}
	return nil
}
