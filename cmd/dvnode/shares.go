package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newSharesCommand() *cobra.Command {
	var config validator.SharesConfig
	export := &cobra.Command{
		Use:   "export",
		Short: "Write this operator's key shares as keystores, for its own validator client",
		Long: `Write this operator's key shares as keystore-N.json, each with its password in
keystore-N.txt. They are for a validator client whose only beacon node is this
operator's 'dvnode run --validator-api'. The data directory keeps its own copy.`,
		Example: "  dvnode shares export --data-dir node --out shares",
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Console = console(cmd)
			return validator.ExportShares(cmd.Context(), config)
		},
	}
	dataDirFlag(export, &config.DataDir)
	sharesPasswordFlag(export, &config.SharesPasswordFile)
	export.Flags().StringVar(&config.Out, "out", "", "new or empty `folder` for the keystores")
	require(export, "out")
	return newGroup("shares", "Hand this operator's key shares to its validator client", export)
}
