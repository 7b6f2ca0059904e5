package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newExitCommand() *cobra.Command {
	var validators []string
	var all, presign bool
	cmd := &cobra.Command{
		Use:   "exit",
		Short: "Approve the voluntary exit of validators",
		Long: `Approve the exit of validators, for good. Each operator does so in their own time, with
the node running or not, and an exit goes out once a threshold of them has approved it.
With --presign the exit is signed and kept instead, for 'dvnode exit export'.`,
		Example: `  dvnode exit --data-dir node --validator $PUBKEY
  dvnode exit --data-dir node --all
  dvnode exit --data-dir node --all --presign`,
	}
	config := approvingFlags(cmd)
	yesFlag(cmd, &config.Yes)
	validatorsOrAllFlags(cmd, &validators, &all)
	cmd.Flags().BoolVar(&presign, "presign", false, "have the exit signed and kept, and never sent")
	notInConfig(cmd, "exits are approved with 'dvnode exit'", "presign")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if presign {
			return validator.PresignExit(cmd.Context(), *config, validators, all)
		}
		return validator.Exit(cmd.Context(), *config, validators, all)
	}
	cmd.AddCommand(newExitExportCommand())
	return cmd
}

func newExitExportCommand() *cobra.Command {
	var dataDir, out string
	var validators []string
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Write the pre-signed exits to files",
		Long: `Write each pre-signed exit to INDEX.json, as a beacon node's
POST /eth/v1/beacon/pool/voluntary_exits takes it. Whoever holds such a file can end
that validator at any time. The node may be running.`,
		Example: "  dvnode exit export --data-dir node --out exits",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return validator.ExportExits(cmd.Context(), dataDir, out, validators, console(cmd))
		},
	}
	dataDirFlag(cmd, &dataDir)
	validatorFlag(cmd, &validators)
	cmd.Flags().StringVar(&out, "out", "", "`folder` to write to")
	require(cmd, "out")
	return cmd
}

// approvalFlags adds --data-dir, and returns a config that is complete when the command runs.
func approvalFlags(cmd *cobra.Command) *validator.ApprovalConfig {
	config := new(validator.ApprovalConfig)
	dataDirFlag(cmd, &config.DataDir)
	cmd.PreRun = func(cmd *cobra.Command, _ []string) {
		config.Console, config.Answers = console(cmd), cmd.InOrStdin()
	}
	return config
}

// approvingFlags is approvalFlags for a command that needs a key share and the other operators.
func approvingFlags(cmd *cobra.Command) *validator.ApprovalConfig {
	config := approvalFlags(cmd)
	linkFlags(cmd, &config.Links)
	sharesPasswordFlag(cmd, &config.SharesPasswordFile)
	remoteSignerFlags(cmd, &config.RemoteSigner)
	return config
}

func validatorFlag(cmd *cobra.Command, into *[]string) {
	cmd.Flags().StringArrayVar(into, "validator", nil,
		"a validator's `PUBKEY` or index; repeat it, or list several with commas")
}

func validatorsOrAllFlags(cmd *cobra.Command, validators *[]string, all *bool) {
	validatorFlag(cmd, validators)
	cmd.Flags().BoolVar(all, "all", false, "all the cluster's validators")
	notInConfig(cmd, "exits are approved with 'dvnode exit'", "all", "validator")
}
