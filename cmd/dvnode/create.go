package main

import (
	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/validator"
)

func newCreateCommand() *cobra.Command {
	return newGroup("create", "Create a cluster, or the definition of one",
		newCreateClusterCommand(), newCreateDefinitionCommand())
}

func newCreateClusterCommand() *cobra.Command {
	var config validator.ClusterConfig
	cmd := &cobra.Command{
		Use:   "cluster",
		Short: "Make or split keys on this machine, and write every operator's data directory",
		Long: `Make new keys, or split keys that you have, and write a data directory for each
operator. It works offline. This machine sees every key; for keys that nobody ever
holds whole, use 'dvnode create definition' and 'dvnode dkg'.`,
		Example: `  dvnode create cluster --operators 4 --validators 2 --network hoodi \
    --fee-recipient $ADDRESS --withdrawal-address $ADDRESS --out cluster

  dvnode create cluster --operators 4 --split-keys validator_keys --password-file password.txt \
    --slashing-history history.json --network mainnet --fee-recipient $ADDRESS \
    --addresses 192.0.2.1:9700,192.0.2.2:9700,192.0.2.3:9700,192.0.2.4:9700 --out cluster`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Console = console(cmd)
			_, err := validator.CreateCluster(cmd.Context(), config)
			return err
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&config.Operators, "operators", 0, "how many operators, at least 4")
	flags.StringSliceVar(&config.Addresses, "addresses", nil,
		"each operator's `HOST:PORT`, in order (default 127.0.0.1:9700 and up)")
	flags.IntVar(&config.Validators, "validators", 0, "how many new keys to make")
	flags.StringVar(&config.SplitKeys, "split-keys", "", "`folder` of keystores to split, in place of new keys")
	flags.StringVar(&config.PasswordFile, "password-file", "",
		"`file` with the password of keystores that have none beside them")
	flags.StringArrayVar(&config.SlashingHistory, "slashing-history", nil,
		"EIP-3076 `file` from the client that ran the split keys; may be repeated")
	flags.StringVar(&config.Out, "out", "", "new or empty `folder` to write to")
	termsFlags(cmd, &config.Terms)
	depositFlags(cmd, &config.Deposit)
	validatorsFileFlag(cmd, &config.ValidatorsFile)
	require(cmd, "operators", "network", "fee-recipient", "out")
	return cmd
}

func newCreateDefinitionCommand() *cobra.Command {
	var config validator.DefinitionConfig
	cmd := &cobra.Command{
		Use:   "definition",
		Short: "Write down the cluster that operators will make with 'dvnode dkg'",
		Example: `  dvnode create definition --operator $A --operator $B --operator $C --operator $D \
    --validators 2 --network hoodi --fee-recipient $ADDRESS --withdrawal-address $ADDRESS \
    --out definition.json

  dvnode create definition --from-charon .charon/cluster-lock.json \
    --operator $A --operator $B --operator $C --operator $D --out definition.json`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Console = console(cmd)
			return validator.CreateDefinition(config)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&config.Operators, "operator", nil,
		"the `record` that 'dvnode identity' printed; once for each operator")
	flags.IntVar(&config.Validators, "validators", 0, "how many keys to make")
	flags.StringVar(&config.Out, "out", "", "new `file` to write")
	termsFlags(cmd, &config.Terms)
	depositFlags(cmd, &config.Deposit)
	validatorsFileFlag(cmd, &config.ValidatorsFile)
	moveFlags(cmd, &config.From)
	require(cmd, "operator", "out")
	requireUnless(cmd, []string{"from-charon"}, "network", "fee-recipient")
	requireUnless(cmd, []string{"from-charon", "from-ssv", "validators-file"}, "validators", "withdrawal-address")
	return cmd
}

func termsFlags(cmd *cobra.Command, terms *validator.Terms) {
	flags := cmd.Flags()
	flags.StringVar(&terms.Network, "network", "",
		"mainnet, hoodi, sepolia, gnosis, chiado, or a genesis fork version such as 0x00000001")
	flags.StringVar(&terms.FeeRecipient, "fee-recipient", "", "`address` that gets the blocks' fees")
	flags.Uint64Var(&terms.GasLimit, "gas-limit", validator.DefaultGasLimit,
		"gas limit to ask of builders; on gnosis and chiado, 17000000 unless it is given")
	cmd.PreRun = func(*cobra.Command, []string) {
		if !flags.Changed("gas-limit") {
			terms.GasLimit = 0 // The network decides.
		}
	}
	flags.StringVar(&terms.Auth, "auth", "hmac", "how operators authenticate messages: hmac or bls")
	flags.StringVar(&terms.Mode, "mode", "fast", "consensus mode: fast or paper")
	choices(cmd, "network", "mainnet", "hoodi", "sepolia", "gnosis", "chiado")
	choices(cmd, "auth", "hmac", "bls")
	choices(cmd, "mode", "fast", "paper")
}

func validatorsFileFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, "validators-file", "", "CSV `file` with a row for each new validator: "+
		"its withdrawal_address, fee_recipient, amount and credential_type")
}

func depositFlags(cmd *cobra.Command, deposit *validator.Deposit) {
	flags := cmd.Flags()
	flags.StringVar(&deposit.WithdrawalAddress, "withdrawal-address", "",
		"`address` that new validators' stake and rewards go to, for good")
	flags.BoolVar(&deposit.Compounding, "compounding", false,
		"use 0x02 withdrawal credentials, which stake up to 2048 ETH or 64 GNO")
	flags.StringVar(&deposit.Amount, "amount", "",
		"each new validator's deposit in `ETH` (default 32), or in GNO on gnosis and chiado (default 1)")
}
