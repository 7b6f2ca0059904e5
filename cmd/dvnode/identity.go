package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newIdentityCommand() *cobra.Command {
	var config validator.IdentityConfig
	cmd := &cobra.Command{
		Use:   "identity",
		Short: "Print the line that introduces this operator to the others",
		Long: `Print this operator's record, one line with nothing secret in it, for whoever runs
'dvnode create definition'. The first run makes the data directory and its identity
key. Later runs keep that key, so the name and addresses can be corrected.`,
		Example: "  dvnode identity --data-dir node --name north --address north.example.org:9700",
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Console = console(cmd)
			record, err := validator.Identity(config)
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), record)
			}
			return err
		},
	}
	dataDirFlag(cmd, &config.DataDir)
	cmd.Flags().StringSliceVar(&config.Addresses, "address",
		nil, "`HOST:PORT` at which the others reach this operator; may be repeated")
	cmd.Flags().StringVar(&config.Name, "name", "", "what the others will see in logs and status")
	return cmd
}
