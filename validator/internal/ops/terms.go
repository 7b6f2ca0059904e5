package ops

import (
	"cmp"
	"time"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

// DefaultGasLimit is the gas limit of Terms that name none, on Ethereum's networks.
const DefaultGasLimit = cluster.DefaultGasLimit

// Terms is what a new cluster is to be, in the words of the flags of the same
// names. Network and FeeRecipient are required, and the rest have defaults.
type Terms struct {
	Network      string
	FeeRecipient string
	GasLimit     uint64
	Auth         string
	Mode         string
}

func (t Terms) parse(operators []cluster.Operator) (terms cluster.Terms, err error) {
	terms.Operators = operators
	if terms.Network, err = cluster.ParseNetwork(t.Network); err != nil {
		return terms, cli.FlagError("network", err)
	}
	terms.Settings.GasLimit = userfile.Uint(cmp.Or(t.GasLimit, terms.Network.GasLimit()))
	terms.Settings.Timestamp = userfile.Uint(time.Now().Unix())
	return terms, cmp.Or(
		cli.FlagError("fee-recipient", terms.Settings.FeeRecipient.UnmarshalText([]byte(t.FeeRecipient))),
		cli.FlagError("auth", terms.Auth.UnmarshalText([]byte(cmp.Or(t.Auth, "hmac")))),
		cli.FlagError("mode", terms.Mode.UnmarshalText([]byte(cmp.Or(t.Mode, "fast")))),
	)
}

// Deposit is how new validators are funded. WithdrawalAddress is required.
type Deposit struct {
	WithdrawalAddress string
	// Compounding chooses 0x02 withdrawal credentials in place of 0x01.
	Compounding bool
	// Amount is each validator's deposit in ETH, 32 if empty. On Gnosis and Chiado it is in GNO, 1 if empty.
	Amount string
}

func (d Deposit) parse(network cluster.Network) (cluster.Deposit, error) {
	deposit, err := d.read(network)
	return deposit, cmp.Or(err, deposit.Validate(network))
}

// read is parse for flags that a file may complete.
func (d Deposit) read(network cluster.Network) (deposit cluster.Deposit, err error) {
	deposit = cluster.Deposit{Compounding: d.Compounding, Gwei: cluster.FullDeposit}
	if d.Amount != "" {
		if deposit.Gwei, err = network.Coin().Parse(d.Amount); err != nil {
			return deposit, cli.FlagError("amount", err)
		}
	}
	if d.WithdrawalAddress != "" {
		if deposit.WithdrawalAddress, err = cluster.ParseAddress(d.WithdrawalAddress); err != nil {
			return deposit, cli.FlagError("withdrawal-address", err)
		}
	}
	return deposit, nil
}
