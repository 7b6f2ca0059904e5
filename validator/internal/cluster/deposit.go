package cluster

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	ether = 1_000_000_000 // in Gwei
	// The launchpad refuses a file that does not name a recent enough deposit CLI.
	launchpadVersion = "2.7.0"
)

// Deposit is how each new validator is funded, and where its stake returns to.
type Deposit struct {
	WithdrawalAddress Address `json:"withdrawal_address"`
	// Compounding chooses 0x02 credentials in place of 0x01.
	Compounding bool          `json:"compounding"`
	Gwei        userfile.Uint `json:"amount_gwei"`
}

var etherPattern = regexp.MustCompile(`^(?i)(\d{1,9})(?:\.(\d{1,9}))? ?(?:eth)?$`)

// ParseEther returns an amount such as 32 or 40.5 in Gwei.
func ParseEther(text string) (userfile.Uint, error) {
	parts := etherPattern.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return 0, fmt.Errorf("%.40q is not an amount of ETH; write it as 32 or 40.5, with no commas and not in Gwei", text)
	}
	gwei, err := strconv.ParseUint(parts[1]+(parts[2] + "000000000")[:9], 10, 64)
	return userfile.Uint(gwei), err
}

func (d Deposit) ether() string {
	return strings.TrimSuffix(strings.TrimRight(fmt.Sprintf("%d.%09d", d.Gwei/ether, d.Gwei%ether), "0"), ".") + " ETH"
}

// Validate says what is wrong with the deposit, if anything.
func (d Deposit) Validate() error {
	switch {
	case d.WithdrawalAddress == Address{}:
		return errors.New("new keys need a withdrawal address, which has no default because the stake returns to it for good; give --withdrawal-address")
	case d.Gwei < ether || d.Gwei > 2048*ether:
		return fmt.Errorf("a deposit must be from 1 to 2048 ETH, and this is %s", d.ether())
	case d.Gwei > 32*ether && !d.Compounding:
		return fmt.Errorf("only 32 ETH of a deposit of %s would be staked; lower the amount or give --compounding", d.ether())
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
func (d Deposit) Describe() string {
	note := ""
	if d.Gwei < 32*ether {
		note = " (a validator starts only once it is topped up to 32 ETH)"
	}
	return fmt.Sprintf("Deposit        %s each%s\nWithdrawals to %s, with %#x credentials\n", d.ether(), note, d.WithdrawalAddress, d.Credentials()[:1])
}

// String sets the deposit out within a sentence.
func (d Deposit) String() string {
	return fmt.Sprintf("%s each, with %#x credentials for %s", d.ether(), d.Credentials()[:1], d.WithdrawalAddress)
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
	entries := make([]launchpadEntry, len(keys))
	for i, key := range keys {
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
