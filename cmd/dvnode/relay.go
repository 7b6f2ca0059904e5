package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newRelayCommand() *cobra.Command {
	var config validator.RelayConfig
	cmd := &cobra.Command{
		Use:   "relay",
		Short: "Connect operators who cannot be dialled, such as those behind home routers",
		Long: `Run a libp2p circuit relay for one cluster, on a machine that every operator can
reach by TCP and UDP. It prints ID@HOST:PORT, which each operator passes to --relay.
The relay holds no validator keys and cannot read what it passes on. Its data
directory keeps its identity, so the ID stays the same from one run to the next.`,
		Example: "  dvnode relay --data-dir relay --cluster cluster.json --announce relay.example.org:9690",
	}
	dataDirFlag(cmd, &config.DataDir)
	flags := cmd.Flags()
	flags.Lookup(dataDirName).Usage = "the relay's own data directory, made if need be (required)"
	flags.StringVar(&config.Cluster, "cluster", "", "serve the operators of this cluster `file`")
	flags.StringVar(&config.Definition, "definition", "", "serve the operators of this definition `file`")
	flags.StringArrayVar(&config.Operators, "operator", nil,
		"also serve the operator with this `record`; may be repeated")
	flags.StringSliceVar(&config.Listen, "listen", []string{":9690"}, "`HOST:PORT` to listen on, for TCP and UDP")
	flags.StringSliceVar(&config.Announce, "announce", nil,
		"the `HOST:PORT` at which operators reach the relay, to print with its ID")
	logger := logFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if config.Logger, err = logger(); err != nil {
			return err
		}
		config.Console = console(cmd)
		return validator.Relay(cmd.Context(), config)
	}
	return cmd
}
