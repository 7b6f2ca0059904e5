package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newDepositCommand() *cobra.Command {
	var validators []string
	var all bool
	var terms validator.Deposit
	cmd := &cobra.Command{
		Use:   "deposit",
		Short: "Approve new deposit data, for another amount or a top-up",
		Long: `Approve that the cluster signs new deposit data for validators that it has. Each
operator gives the same command in their own time, and once a threshold of them has,
the nodes sign it. Nothing is sent: 'dvnode deposit export' writes the file.`,
		Example: `  dvnode deposit --data-dir node --validator $PUBKEY --amount 8 --withdrawal-address $ADDRESS
  dvnode deposit export --data-dir node --out top-up.json`,
	}
	config := approvingFlags(cmd)
	yesFlag(cmd, &config.Yes)
	validatorsOrAllFlags(cmd, &validators, &all)
	depositFlags(cmd, &terms)
	cmd.Flag("amount").Usage = "each validator's deposit in `ETH` (default 32), " +
		"or in GNO on gnosis and chiado (default 1)"
	cmd.Flag("withdrawal-address").Usage = "the validators' withdrawal `address`, which a first deposit sets for good"
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return validator.ApproveDeposit(cmd.Context(), *config, validators, all, terms)
	}
	cmd.AddCommand(newDepositExportCommand())
	return cmd
}

func newDepositExportCommand() *cobra.Command {
	var dataDir, out string
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Write the deposit data that was approved last",
		Example: "  dvnode deposit export --data-dir node --out top-up.json",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return validator.ExportDeposit(dataDir, out, console(cmd))
		},
	}
	dataDirFlag(cmd, &dataDir)
	cmd.Flags().StringVar(&out, "out", "", "new `file` to write")
	require(cmd, "out")
	return cmd
}
