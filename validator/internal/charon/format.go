package charon

import (
	"encoding/base64"
	"errors"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// lockFile has the fields of every version of cluster-lock.json. A comment gives the versions, by their
// middle number, of a field that not all have.
type lockFile struct {
	Definition     definition  `json:"cluster_definition"`
	Validators     []validator `json:"distributed_validators"`
	Hash           blob        `json:"lock_hash"`
	Aggregate      *blob       `json:"signature_aggregate"`
	NodeSignatures []blob      `json:"node_signatures"` // from 7
}

type definition struct {
	UUID        string        `json:"uuid"`
	Name        string        `json:"name"`
	Version     string        `json:"version"`
	Timestamp   string        `json:"timestamp"`
	Count       userfile.Uint `json:"num_validators"`
	Threshold   userfile.Uint `json:"threshold"`
	Algorithm   string        `json:"dkg_algorithm"`
	ForkVersion blob          `json:"fork_version"`
	Operators   []operator    `json:"operators"`
	ConfigHash  blob          `json:"config_hash"`
	Hash        blob          `json:"definition_hash"`

	addresses                   // up to 4, for all validators
	Creator     operator        `json:"creator"`            // from 4
	Addresses   []addresses     `json:"validators"`         // from 5
	Amounts     []userfile.Uint `json:"deposit_amounts"`    // from 8
	Consensus   string          `json:"consensus_protocol"` // from 9
	GasLimit    userfile.Uint   `json:"target_gas_limit"`   // from 10
	Compounding bool            `json:"compounding"`        // from 10
}

// addresses are text, because the oldest versions hash them as they are spelt.
type addresses struct {
	FeeRecipient string `json:"fee_recipient_address"`
	Withdrawal   string `json:"withdrawal_address"`
}

type operator struct {
	Address         string `json:"address"`
	ENR             string `json:"enr"`
	ConfigSignature blob   `json:"config_signature"`
	ENRSignature    blob   `json:"enr_signature"`
}

type validator struct {
	Key          blob         `json:"distributed_public_key"`
	Shares       []blob       `json:"public_shares"`
	Deposit      deposit      `json:"deposit_data"`         // 6 and 7
	Registration registration `json:"builder_registration"` // from 7
	Deposits     []deposit    `json:"partial_deposit_data"` // from 8
}

type deposit struct {
	Key         blob          `json:"pubkey"`
	Credentials blob          `json:"withdrawal_credentials"`
	Amount      userfile.Uint `json:"amount"`
	Signature   blob          `json:"signature"`
}

type registration struct {
	Message struct {
		FeeRecipient blob          `json:"fee_recipient"`
		GasLimit     userfile.Uint `json:"gas_limit"`
		Timestamp    userfile.Uint `json:"timestamp"`
		Key          blob          `json:"pubkey"`
	} `json:"message"`
	Signature blob `json:"signature"`
}

// blob is bytes in hexadecimal or, as versions 0 and 1 have most of them, in base64.
type blob []byte

func (b blob) MarshalText() ([]byte, error) { return userfile.Hex(b).MarshalText() }

func (b *blob) UnmarshalText(text []byte) (err error) {
	if (*userfile.Hex)(b).UnmarshalText(text) == nil {
		return nil
	}
	if *b, err = base64.StdEncoding.Strict().AppendDecode(nil, text); err != nil {
		return errors.New("a key, hash or signature in it is not hexadecimal")
	}
	return nil
}
