package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// RelayConfig describes a relay. It serves the operators of the cluster file, those of
// the definition and those listed, and at least one of the three must be given.
type RelayConfig struct {
	// DataDir keeps the relay's identity, and is made if need be.
	DataDir    string
	Cluster    string
	Definition string
	// Operators has lines from Identity.
	Operators []string
	Listen    []string
	// Announce has the addresses to print, where they are not those that it listens on.
	Announce []string
	Logger   *slog.Logger
	Console  cli.Console
}

// Relay prints how operators name the relay, and then runs it until ctx ends.
func Relay(ctx context.Context, config RelayConfig) error {
	server := p2p.RelayConfig{Logger: cmp.Or(config.Logger, slog.New(slog.DiscardHandler))}
	announce, err := cli.ParseEach("--announce", config.Announce, p2p.ParseAddress)
	if err != nil {
		return err
	}
	if server.Listen, err = cli.ParseEach("--listen", config.Listen, p2p.ParseListenAddress); err != nil {
		return err
	}
	if len(server.Listen) == 0 {
		return errors.New("a relay must listen somewhere; give --listen :PORT")
	}
	if server.Operators, err = config.served(); err != nil {
		return err
	}
	if server.Identity, err = p2p.GenerateIdentity(); err != nil {
		return err
	}
	if server.Identity, err = datadir.KeepIdentity(config.DataDir, server.Identity); err != nil {
		return err
	}
	relay, err := p2p.NewRelayServer(server)
	if err != nil {
		return err
	}
	server.Logger.Info("relay started; each operator passes what it prints to --relay",
		"operators", len(server.Operators))
	if len(announce) == 0 {
		announce = relay.Addresses()
	}
	for _, address := range announce {
		text := address.String()
		if _, err := p2p.ParseAddress(text); err != nil {
			text = fmt.Sprint("HOST:", address.Port())
			cli.Warn(config.Console, "in place of HOST, operators write this machine's public IP address or DNS name")
		}
		cli.Printf(config.Console, "%s@%s\n", relay.ID(), text)
	}
	<-ctx.Done()
	return relay.Close()
}

func (c RelayConfig) served() (identities []p2p.PublicIdentity, err error) {
	operators, err := parseRecords("--operator", c.Operators)
	if err != nil {
		return nil, err
	}
	if c.Definition != "" {
		definition, err := cluster.ReadDefinition(c.Definition)
		if err != nil {
			return nil, err
		}
		operators = slices.Concat(definition.Operators, operators)
	}
	if c.Cluster != "" {
		file, err := cluster.Read(c.Cluster)
		if err != nil {
			return nil, err
		}
		operators = slices.Concat(file.Operators, operators)
	}
	if len(operators) == 0 {
		return nil, errors.New("a relay serves only operators that it knows; " +
			"give a copy of cluster.json with --cluster, or before the ceremony, --definition")
	}
	for _, operator := range operators {
		if !slices.Contains(identities, operator.Identity) {
			identities = append(identities, operator.Identity)
		}
	}
	return identities, nil
}
