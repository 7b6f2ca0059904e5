package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newLockCommand() *cobra.Command {
	return newLockingCommand("lock", "Lock this operator's shares with a password kept outside the data directory",
		validator.LockShares,
		"Locked. Give --shares-password-file from now on, and back that password up: the shares are lost without it.")
}

func newUnlockCommand() *cobra.Command {
	return newLockingCommand("unlock", "Let this operator's shares open without a password again",
		validator.UnlockShares,
		"Unlocked. Leave out --shares-password-file from now on.")
}

func newLockingCommand(name, short string, change func(ctx context.Context, dataDir, passwordFile string) error,
	done string,
) *cobra.Command {
	var dataDir, passwordFile string
	cmd := &cobra.Command{
		Use:     name,
		Short:   short,
		Example: "  dvnode " + name + " --data-dir node --shares-password-file /run/secrets/dvnode",
		RunE: func(cmd *cobra.Command, _ []string) error {
			err := change(cmd.Context(), dataDir, passwordFile)
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), done)
			}
			return err
		},
	}
	dataDirFlag(cmd, &dataDir)
	sharesPasswordFlag(cmd, &passwordFile)
	require(cmd, "shares-password-file")
	return cmd
}
