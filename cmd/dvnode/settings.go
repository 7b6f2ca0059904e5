package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newSettingsCommand() *cobra.Command {
	return newGroup("settings", "Show or change the fee recipient and gas limit",
		newSettingsShowCommand(), newSettingsApproveCommand(), newSettingsWithdrawCommand())
}

func newSettingsShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show",
		Short:   "Show the settings in force, and who has approved a change",
		Example: "  dvnode settings show --data-dir node",
	}
	config := approvalFlags(cmd)
	linkFlags(cmd, &config.Links)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return validator.ShowSettings(cmd.Context(), *config) }
	return cmd
}

func newSettingsApproveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "approve",
		Short: "Approve a new fee recipient or gas limit",
		Long: `Approve a new fee recipient or gas limit, for the cluster or for single validators.
Each operator gives the same command in their own time, with the node running or not,
and the change takes effect once a threshold of them has.`,
		Example: `  dvnode settings approve --data-dir node --fee-recipient $ADDRESS

  dvnode settings approve --data-dir node --validator $PUBKEY --gas-limit 45000000
  dvnode settings approve --data-dir node --validator $PUBKEY --reset`,
	}
	var change validator.SettingsChange
	config := approvingFlags(cmd)
	yesFlag(cmd, &config.Yes)
	validatorFlag(cmd, &change.Validators)
	cmd.Flags().StringVar(&change.FeeRecipient, "fee-recipient", "", "the `address` that blocks are to pay")
	cmd.Flags().Uint64Var(&change.GasLimit, "gas-limit", 0, "the gas limit that builders are asked for")
	cmd.Flags().BoolVar(&change.Reset, "reset", false, "put the validators back on the cluster's settings")
	notInConfig(cmd, "the operators change it together, with 'dvnode settings approve'",
		"fee-recipient", "gas-limit", "reset", "validator")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return validator.ApproveSettings(cmd.Context(), *config, change)
	}
	return cmd
}

func newSettingsWithdrawCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "withdraw",
		Short: "Take back your approval for a change that is still waiting",
		Long: `Take back your approval for a change that is still waiting. A faulty operator may have
kept it. To make it lapse for certain, a threshold of operators runs this command,
whether they approved the change or not.`,
		Example: "  dvnode settings withdraw --data-dir node",
	}
	config := approvingFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return validator.WithdrawSettings(cmd.Context(), *config) }
	return cmd
}
