package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newCombineCommand() *cobra.Command {
	var config validator.CombineConfig
	cmd := &cobra.Command{
		Use:   "combine --out DIR NODE_DIR...",
		Short: "End a cluster, and rebuild ordinary keystores from its shares",
		Long: `Rebuild the validators' whole keys from a threshold of stopped operators' data
directories, and write them as EIP-2335 keystores with the merged slashing history.
This ends the cluster: the shares in those directories are retired, and never sign again.`,
		Example: "  dvnode combine --out keys cluster/node0 cluster/node1 cluster/node3",
		Args:    cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			config.DataDirs, config.Console = args, console(cmd)
			return validator.Combine(cmd.Context(), config)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Out, "out", "", "new or empty `folder` to write to")
	flags.StringVar(&config.PasswordFile, "password-file", "",
		"`file` with a password for the new keystores (default: a random one, beside each)")
	flags.StringArrayVar(&config.SharesPasswordFiles, "shares-password-file",
		nil, "`file` with the password of locked shares; may be repeated")
	require(cmd, "out")
	return cmd
}
