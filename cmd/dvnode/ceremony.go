package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newDKGCommand() *cobra.Command {
	var brought validator.Brought
	cmd := asCeremony(&cobra.Command{
		Use:   "dkg",
		Short: "Make a new cluster's keys together with its other operators",
		Long: `Make a new cluster's keys in a ceremony, so that nobody ever holds one whole. Every
operator runs this at about the same time, with the same definition. It ends with the
cluster file and the deposit data in each data directory. If it breaks, run it again.

If the definition moves a cluster in from Charon or SSV, bring your part of that cluster.`,
		Example: `  dvnode dkg --data-dir node --definition definition.json
  dvnode dkg --data-dir node --definition definition.json --charon-dir .charon --slashing-history history.json`,
	}, "definition", "dvnode create definition", func(ctx context.Context, config validator.CeremonyConfig) error {
		config.Brought = brought
		return validator.DKG(ctx, config)
	})
	broughtFlags(cmd, &brought)
	return cmd
}

func newReshareCommand() *cobra.Command {
	cmd := asCeremony(&cobra.Command{
		Use:   "reshare",
		Short: "Replace, add or remove operators, or add validators",
		Long: `Move a cluster's validators, with their public keys and slashing history, to the
operators in a plan. One operator writes the plan with 'dvnode reshare plan'. Then all
who stay or join stop their nodes and run this. If it breaks, run it again.`,
		Example: `  dvnode reshare plan --data-dir node --remove west --add $RECORD --out plan.json
  dvnode reshare --data-dir node --plan plan.json`,
	}, "plan", "dvnode reshare plan", validator.Reshare)
	cmd.AddCommand(newResharePlanCommand())
	return cmd
}

// asCeremony gives a command what dkg and reshare have in common.
func asCeremony(
	cmd *cobra.Command, fileFlag, writtenBy string, hold func(context.Context, validator.CeremonyConfig) error,
) *cobra.Command {
	var config validator.CeremonyConfig
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config.Console, config.Answers = console(cmd), cmd.InOrStdin()
		return hold(cmd.Context(), config)
	}
	dataDirFlag(cmd, &config.DataDir)
	flags := cmd.Flags()
	flags.StringVar(&config.File, fileFlag, "", "the `file` that '"+writtenBy+"' wrote")
	yesFlag(cmd, &config.Yes)
	flags.DurationVar(&config.Timeout, "timeout", validator.DefaultCeremonyTimeout,
		"the longest wait for the others at any one step")
	flags.StringVar(&config.Finish, "finish", "",
		"end a broken ceremony alone, from the cluster `file` of an operator that finished it")
	flags.BoolVar(&config.Abandon, "abandon", false, "give up an earlier ceremony that cannot be finished")
	sharesPasswordFlag(cmd, &config.SharesPasswordFile)
	linkFlags(cmd, &config.Links)
	require(cmd, fileFlag)
	notInConfig(cmd, "it is a decision about one ceremony", "abandon", "finish")
	return cmd
}

func newResharePlanCommand() *cobra.Command {
	var config validator.PlanConfig
	cmd := &cobra.Command{
		Use:   "plan",
		Short: "Write down how the cluster is to change",
		Long: `Write the file that every participant brings to 'dvnode reshare'. It changes nothing,
and the node may be running. A plan with no change only renews the shares.`,
		Example: `  dvnode reshare plan --data-dir node --remove west --add $RECORD --out plan.json
  dvnode reshare plan --data-dir node --add-validators 10 --withdrawal-address $ADDRESS --out plan.json`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Console = console(cmd)
			return validator.PlanReshare(config)
		},
	}
	dataDirFlag(cmd, &config.DataDir)
	flags := cmd.Flags()
	flags.StringSliceVar(&config.Remove, "remove", nil, "`name` of an operator that leaves, and need not take part")
	flags.StringSliceVar(&config.Helpers, "helper", nil,
		"`name` of an operator that leaves but takes part, if too few stay to hand the keys over")
	flags.StringArrayVar(&config.Add, "add", nil,
		"the `record` that 'dvnode identity' printed for an operator that joins; may be repeated")
	flags.IntVar(&config.NewValidators, "add-validators", 0, "how many new keys to make")
	flags.StringVar(&config.Out, "out", "", "new `file` to write")
	depositFlags(cmd, &config.Deposit)
	validatorsFileFlag(cmd, &config.ValidatorsFile)
	require(cmd, "out")
	return cmd
}
