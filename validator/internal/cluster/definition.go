package cluster

import (
	"crypto/rand"
	"fmt"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

// Definition is the cluster that operators mean to make in a ceremony. It is
// not signed: each operator reads it, and the ceremony compares their hashes.
type Definition struct {
	stored.Header
	// ID tells apart definitions that are otherwise alike.
	ID         userfile.Hex  `json:"id"`
	Validators userfile.Uint `json:"validators"`
	Deposit    Deposit       `json:"deposit,omitzero"`
	Deposits   Deposits      `json:"deposits,omitempty"` // in place of Deposit
	Terms
	// Origin is the cluster whose validators are taken over, in place of making any.
	Origin *Origin `json:"origin,omitempty"`
}

// definitionFormat keeps version 2 for what needs it, so that the first release reads all other definitions.
func definitionFormat(extended bool) stored.Header {
	if extended {
		return stored.Header{Format: "dvnode-definition", Version: 2}
	}
	return stored.Header{Format: "dvnode-definition", Version: 1}
}

// NewDefinition returns a checked definition with a new ID.
func NewDefinition(terms Terms, validators int, deposit Deposit, each ...Deposit) (*Definition, error) {
	d := &Definition{
		Header: definitionFormat(len(each) > 0), ID: make([]byte, 16), Terms: terms,
		Validators: userfile.Uint(max(validators, 0)), Deposit: deposit, Deposits: each,
	}
	rand.Read(d.ID)
	return d, d.validate()
}

// NewMove is NewDefinition for a cluster that takes over the validators of origin.
func NewMove(terms Terms, origin *Origin) (*Definition, error) {
	d := &Definition{Header: definitionFormat(true), ID: make([]byte, 16), Terms: terms, Origin: origin}
	rand.Read(d.ID)
	return d, d.validate()
}

// ReadDefinition reads and checks a definition file.
func ReadDefinition(path string) (*Definition, error) {
	d := new(Definition)
	if err := stored.Read(path, maxFileSize, definitionFormat(true), d); err != nil {
		return nil, err
	}
	d.TidyNames()
	if err := d.validate(); err != nil {
		return nil, fmt.Errorf("cannot use %s: %w", path, err)
	}
	return d, nil
}

func (d *Definition) validate() error {
	if d.Origin != nil {
		return d.validateMove()
	}
	if err := d.Validate(int(min(d.Validators, 1<<31-1))); err != nil {
		return err
	}
	return d.EachDeposit().Validate(d.Network, int(d.Validators))
}

// EachDeposit returns the deposit of each new validator.
func (d *Definition) EachDeposit() Deposits { return d.Deposits.Or(d.Deposit, int(d.Validators)) }

// Encode returns the definition file.
func (d *Definition) Encode() ([]byte, error) { return stored.Encode(d) }

// Hash is the same for two operators exactly if their definitions mean the same.
func (d *Definition) Hash() Hash {
	h := newHasher("dvnode/definition/1")
	h.bytes(d.ID)
	h.number(uint64(d.Validators))
	h.bytes(d.Deposit.Credentials())
	h.number(uint64(d.Deposit.Gwei))
	d.hashInto(h)
	d.Deposits.hashInto(h)
	if d.Origin != nil {
		origin := d.Origin.Hash()
		h.bytes(origin[:])
	}
	return h.sum()
}

// Describe sets the definition out for a person to check.
func (d *Definition) Describe() string {
	if d.Origin != nil {
		return fmt.Sprintf("Definition     %s\n%s%s",
			d.Hash().Grouped(), d.Terms.Describe(), d.Origin.describe(d.Operators))
	}
	return fmt.Sprintf("Definition     %s\n%sValidators     %d\n%s",
		d.Hash().Grouped(), d.Terms.Describe(), d.Validators, d.EachDeposit().Describe(d.Network, 0))
}
