package cluster

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

// The launchpad refuses a file that does not name a recent enough deposit CLI.
const launchpadVersion = "2.7.0"

// Deposit is how each new validator is funded, and where its stake returns to.
type Deposit struct {
	WithdrawalAddress Address `json:"withdrawal_address"`
	// Compounding chooses 0x02 credentials in place of 0x01.
	Compounding bool          `json:"compounding"`
	Gwei        userfile.Uint `json:"amount_gwei"`
}

// Validate says what is wrong with the deposit, if anything.
func (d Deposit) Validate(network Network) error {
	switch amount := network.Coin().Format; {
	case d.WithdrawalAddress == Address{}:
		return errors.New("new keys need a withdrawal address, which has no default because the stake returns to it " +
			"for good; give --withdrawal-address")
	case d.Gwei < minDeposit || d.Gwei > MaxDeposit:
		return fmt.Errorf("a deposit must be from %s to %s, and this is %s",
			strings.Fields(amount(minDeposit))[0], amount(MaxDeposit), amount(d.Gwei))
	case d.Gwei > FullDeposit && !d.Compounding:
		return fmt.Errorf("only %s of a deposit of %s would be staked; lower the amount, "+
			"or choose 0x02 credentials as --compounding does",
			amount(FullDeposit), amount(d.Gwei))
	}
	return nil
}

// Credentials returns the withdrawal credentials.
func (d Deposit) Credentials() []byte {
	prefix := [12]byte{0x01}
	if d.Compounding {
		prefix[0] = 0x02
	}
	return append(prefix[:], d.WithdrawalAddress[:]...)
}

// Describe sets the deposit out for a person to check.
func (d Deposit) Describe(network Network) string {
	amount, note := network.Coin().Format, ""
	if d.Gwei < FullDeposit {
		note = " (a validator starts only once it is topped up to " + amount(FullDeposit) + ")"
	}
	return fmt.Sprintf("Deposit        %s each%s\nWithdrawals to %s, with %#x credentials\n",
		amount(d.Gwei), note, d.WithdrawalAddress, d.Credentials()[:1])
}

// Phrase sets the deposit out within a sentence.
func (d Deposit) Phrase(network Network) string {
	return fmt.Sprintf("%s each, with %#x credentials for %s",
		network.Coin().Format(d.Gwei), d.Credentials()[:1], d.WithdrawalAddress)
}

// Message returns what a validator's key signs to make this deposit.
func (d Deposit) Message(network Network, key tbls.PublicKey) (*signer.Message, error) {
	deposit := &signer.Deposit{GenesisForkVersion: network.forkVersion, Message: phase0.DepositMessage{
		PublicKey: phase0.BLSPubKey(key), WithdrawalCredentials: d.Credentials(), Amount: phase0.Gwei(d.Gwei),
	}}
	// Deposits predate genesis, so their domain has no genesis validators root.
	fork, forkErr := (&phase0.ForkData{CurrentVersion: network.forkVersion}).HashTreeRoot()
	root, rootErr := deposit.Message.HashTreeRoot()
	message := &signer.Message{Domain: phase0.Domain{0x03}, ObjectRoot: root, Object: deposit}
	copy(message.Domain[4:], fork[:])
	return message, errors.Join(forkErr, rootErr)
}

// SigningRoot returns the signing root of Message.
func (d Deposit) SigningRoot(network Network, key tbls.PublicKey) (phase0.Root, error) {
	message, err := d.Message(network, key)
	return message.SigningRoot(), err
}

// launchpadEntry has hexadecimal without 0x, and an amount without quotes, as the launchpad demands.
type launchpadEntry struct {
	PublicKey   string `json:"pubkey"`
	Credentials string `json:"withdrawal_credentials"`
	Amount      uint64 `json:"amount"`
	Signature   string `json:"signature"`
	MessageRoot string `json:"deposit_message_root"`
	DataRoot    string `json:"deposit_data_root"`
	ForkVersion string `json:"fork_version"`
	NetworkName string `json:"network_name"`
	CLIVersion  string `json:"deposit_cli_version"`
}

// Encode returns the launchpad's file, given each key's signature on its SigningRoot.
func (d Deposit) Encode(network Network, keys []tbls.PublicKey, signatures []tbls.Signature) ([]byte, error) {
	return Deposits{}.Or(d, len(keys)).Encode(network, keys, signatures)
}

// Encode is Deposit.Encode with a deposit for each key.
func (all Deposits) Encode(network Network, keys []tbls.PublicKey, signatures []tbls.Signature) ([]byte, error) {
	if err := all.Validate(network, len(keys)); err != nil {
		return nil, err
	}
	entries := make([]launchpadEntry, len(keys))
	for i, key := range keys {
		d := all[i]
		data := phase0.DepositData{
			PublicKey:             phase0.BLSPubKey(key),
			WithdrawalCredentials: d.Credentials(),
			Amount:                phase0.Gwei(d.Gwei),
			Signature:             phase0.BLSSignature(signatures[i]),
		}
		dataRoot, dataErr := data.HashTreeRoot()
		message, messageErr := d.Message(network, key)
		if err := errors.Join(dataErr, messageErr); err != nil {
			return nil, err
		}
		entries[i] = launchpadEntry{
			PublicKey:   hex.EncodeToString(key[:]),
			Credentials: hex.EncodeToString(data.WithdrawalCredentials),
			Amount:      uint64(d.Gwei),
			Signature:   hex.EncodeToString(data.Signature[:]),
			MessageRoot: hex.EncodeToString(message.ObjectRoot[:]),
			DataRoot:    hex.EncodeToString(dataRoot[:]),
			ForkVersion: hex.EncodeToString(network.forkVersion[:]),
			NetworkName: network.depositName(),
			CLIVersion:  launchpadVersion,
		}
	}
	return stored.Encode(entries)
}
