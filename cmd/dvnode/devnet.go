package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/internal/tools/devnet"
)

func newDevnetCommand() *cobra.Command {
	var config devnet.Config
	var verbose bool
	cmd := &cobra.Command{
		Use:   "devnet",
		Short: "Watch a whole cluster at work on this machine, with nothing else to install",
		Long: `Start a cluster of real nodes with throwaway keys, against a small built-in chain
that checks every signature. It prints a line for each slot and a summary, and
fails if a duty was missed. It uses only loopback, and leaves no files behind.`,
		Example: `  dvnode devnet

  dvnode devnet --operators 7 --crash 2
  dvnode devnet --slots 0`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Out, config.Logger = cmd.OutOrStdout(), slog.New(slog.DiscardHandler)
			config.Brief = !cmd.Flags().Changed("slots")
			if verbose {
				config.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			}
			return devnet.Run(cmd.Context(), config)
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&config.Operators, "operators", 4, "how many operators")
	flags.IntVar(&config.Validators, "validators", 12, "how many validators they act as")
	flags.Uint64Var(&config.Slots, "slots", 20,
		"how many slots to play, by default fewer if they are long; 0 keeps going until Ctrl-C")
	flags.DurationVar(&config.SlotTime, "slot-time", 0,
		"how long a slot lasts (default 1s, or more if the machine is slow or busy)")
	flags.IntVar(&config.Crash, "crash", 0, "how many operators to stop half-way")
	flags.BoolVar(&verbose, "verbose", false, "show the nodes' logs")
	return cmd
}
