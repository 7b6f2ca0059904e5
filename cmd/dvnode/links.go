package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

// linkFlags adds the flags of every command that talks to the other operators.
func linkFlags(cmd *cobra.Command, links *validator.Links) {
	flags := cmd.Flags()
	flags.StringSliceVar(&links.Listen, "listen", nil,
		"`HOST:PORT` to listen on for the other operators (default: the port of this operator's address)")
	flags.StringSliceVar(&links.Announce, "announce", nil,
		"a further `HOST:PORT` at which the others can dial this operator")
	flags.StringSliceVar(&links.Peers, "peer", nil,
		"`OPERATOR=HOST:PORT` at which to dial that operator, in place of its other addresses")
	flags.StringSliceVar(&links.Relays, "relay", nil, "`ID@HOST:PORT` of a relay, as 'dvnode relay' prints it")
}
