package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

// moveFlags are those with which a definition moves a cluster in.
func moveFlags(cmd *cobra.Command, from *validator.MoveFrom) {
	flags := cmd.Flags()
	flags.StringVar(&from.Charon, "from-charon", "",
		"take over the validators in this cluster-lock.json `file`; give the operators in its order")
	flags.StringArrayVar(&from.SSV, "from-ssv", nil,
		"take over the validators in this keyshares `file`; give the operators by rising ID; may be repeated")
	flags.StringSliceVar(&from.LeaveOut, "leave-out", nil,
		"the `number` in Charon, from 0, or the ID in SSV, of an old operator that cannot take part")
}

// broughtFlags are those with which an operator brings its part of that cluster.
func broughtFlags(cmd *cobra.Command, brought *validator.Brought) {
	flags := cmd.Flags()
	flags.StringVar(&brought.CharonDir, "charon-dir", "", "your `folder` with Charon's lock and validator_keys")
	flags.StringVar(&brought.SSVKey, "ssv-key", "", "`file` with your SSV operator's RSA key")
	flags.StringVar(&brought.PasswordFile, "password-file", "",
		"`file` with the password of old keystores, or an RSA key, that have none beside them")
	flags.StringArrayVar(&brought.SlashingHistory, "slashing-history", nil,
		"EIP-3076 `file` from the client that ran your old shares; may be repeated")
	cobra.CheckErr(cmd.MarkFlagDirname("charon-dir"))
}
