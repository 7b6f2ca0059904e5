package cluster

import (
	"crypto/rand"
	"fmt"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const maxDefinitionSize = 1 << 20

// Definition is the cluster that operators mean to make in a ceremony. It is
// not signed: each operator reads it, and the ceremony compares their hashes.
type Definition struct {
	stored.Header
	// ID tells apart definitions that are otherwise alike.
	ID         userfile.Hex  `json:"id"`
	Validators userfile.Uint `json:"validators"`
	Deposit    Deposit       `json:"deposit"`
	Terms
}

func definitionFormat() stored.Header { return stored.Header{Format: "dvnode-definition", Version: 1} }

// NewDefinition returns a checked definition with a new ID.
func NewDefinition(terms Terms, validators int, deposit Deposit) (*Definition, error) {
	d := &Definition{definitionFormat(), make([]byte, 16), userfile.Uint(max(validators, 0)), deposit, terms}
	rand.Read(d.ID)
	return d, d.validate()
}

// ReadDefinition reads and checks a definition file.
func ReadDefinition(path string) (*Definition, error) {
	d := new(Definition)
	if err := stored.Read(path, maxDefinitionSize, definitionFormat(), d); err != nil {
		return nil, err
	}
	d.TidyNames()
	if err := d.validate(); err != nil {
		return nil, fmt.Errorf("cannot use %s: %w", path, err)
	}
	return d, nil
}

func (d *Definition) validate() error {
	if err := d.Validate(int(min(d.Validators, 1<<31-1))); err != nil {
		return err
	}
	return d.Deposit.Validate(d.Network)
}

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
	return h.sum()
}

// Describe sets the definition out for a person to check.
func (d *Definition) Describe() string {
	return fmt.Sprintf("Definition     %s\n%sValidators     %d\n%s",
		d.Hash().Grouped(), d.Terms.Describe(), d.Validators, d.Deposit.Describe(d.Network))
}
