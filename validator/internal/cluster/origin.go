package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Software is what ran a cluster before dvnode.
type Software string

// The programs from which a cluster can move in.
const (
	Charon Software = "Charon"
	SSV    Software = "SSV"
)

// Origin is a cluster of other software, whose validators a definition takes over. The holders that are
// not left out become the first operators, in the same order, and any further operators are newcomers.
type Origin struct {
	Software   Software      `json:"software"`
	Lock       Hash          `json:"lock_hash,omitzero"` // Charon's
	Threshold  userfile.Uint `json:"threshold"`
	Holders    []Holder      `json:"holders"`
	Validators []Validator   `json:"validators"` // with their shares by holder
}

// Holder is an operator of the old cluster.
type Holder struct {
	// X is where its shares lie on the sharing polynomials.
	X       userfile.Uint `json:"x"`
	LeftOut bool          `json:"left_out,omitempty"`

	// In SSV: its public key in PKIX form, and its share of each validator, encrypted to that key.
	RSAKey    userfile.Hex   `json:"rsa_key,omitempty"`
	Encrypted []userfile.Hex `json:"encrypted_shares,omitempty"`
}

// Number returns what the old software calls a holder: Charon counts from 0, and SSV has IDs.
func (o *Origin) Number(holder int) uint64 {
	if o.Software == Charon {
		return o.X(holder) - 1
	}
	return o.X(holder)
}

// Name names a holder in a sentence.
func (o *Origin) Name(holder int) string {
	return fmt.Sprintf("%s's operator %d", o.Software, o.Number(holder))
}

// X returns where a holder's shares lie.
func (o *Origin) X(holder int) uint64 { return uint64(o.Holders[holder].X) }

// Movers returns, by operator of the new cluster, which holder it was. Newcomers lie past the end.
func (o *Origin) Movers() (holders []int) {
	for i, holder := range o.Holders {
		if !holder.LeftOut {
			holders = append(holders, i)
		}
	}
	return holders
}

// KeepsShares reports whether the old shares serve a cluster of so many operators as they are. SSV's never
// do: they lie at other points, and are on the chain for good, under nothing but the RSA keys.
func (o *Origin) KeepsShares(operators int) bool {
	return o.Software == Charon && len(o.Holders) == operators && len(o.Movers()) == operators &&
		int(o.Threshold) == tbls.Quorum(operators)
}

// Keys returns the validators as package dkg takes them.
func (o *Origin) Keys() []signer.Validator {
	keys := make([]signer.Validator, len(o.Validators))
	for i, validator := range o.Validators {
		keys[i] = signer.Validator(validator)
	}
	return keys
}

// Verify checks that any threshold of the holders can sign for each validator.
func (o *Origin) Verify() error {
	if o.Software != Charon && o.Software != SSV {
		return fmt.Errorf("it comes from %.40q, which is neither Charon nor SSV", o.Software)
	}
	if len(o.Holders) > MaxOperators || o.Threshold < 1 || o.Threshold > userfile.Uint(len(o.Holders)) {
		return fmt.Errorf("its keys are shared %d of %d, and there can be at most %d operators, "+
			"with a threshold among them",
			o.Threshold, len(o.Holders), MaxOperators)
	}
	if err := CheckSize(max(len(o.Holders), MinOperators), len(o.Validators)); err != nil {
		return err
	}
	xs := make([]uint64, len(o.Holders))
	for i, holder := range o.Holders {
		switch xs[i] = o.X(i); {
		case xs[i] == 0, i > 0 && xs[i] <= xs[i-1], o.Software == Charon && xs[i] != uint64(i+1):
			return errors.New("its operators' numbers do not rise from 1")
		case o.Software == SSV && len(holder.Encrypted) != len(o.Validators):
			return fmt.Errorf("it lacks encrypted shares of %s", o.Name(i))
		}
	}
	seen := map[tbls.PublicKey]bool{}
	for _, validator := range o.Validators {
		if seen[validator.PublicKey] {
			return fmt.Errorf("it lists validator %s twice", validator.PublicKey)
		}
		seen[validator.PublicKey] = true
	}
	if i := dkg.FirstInconsistent(o.Keys(), xs, int(o.Threshold)); i >= 0 {
		return fmt.Errorf("the public shares of validator %s do not make its key", o.Validators[i].PublicKey)
	}
	return nil
}

func (d *Definition) validateMove() error {
	if d.Validators != 0 || d.Deposit != (Deposit{}) || len(d.Deposits) > 0 || d.Header != definitionFormat(true) {
		return errors.New("a move has version 2, and makes no new validators; write the definition again")
	}
	if err := d.Origin.Verify(); err != nil {
		return err
	}
	return cmp.Or(d.Origin.checkOperators(len(d.Operators)), d.Validate(len(d.Origin.Validators)))
}

// checkOperators says why so many operators cannot take the validators over, if they cannot.
func (o *Origin) checkOperators(operators int) error {
	movers, threshold := len(o.Movers()), int(o.Threshold)
	// Those that are left out keep their shares, and so must be too few to sign.
	switch needed := max(threshold, len(o.Holders)-threshold+1); {
	case movers < needed:
		return fmt.Errorf("at least %d of %s's %d operators must take part, and only %d would; leave out fewer",
			needed, o.Software, len(o.Holders), movers)
	case operators < movers:
		return fmt.Errorf("%s's cluster has %d operators to move, and there are %d records; give --operator for each, "+
			"in %[1]s's order, or name one that cannot take part with --leave-out", o.Software, movers, operators)
	case operators < MinOperators:
		return fmt.Errorf("%d operators cannot bear one that fails, so dvnode needs at least %d; "+
			"add a newcomer's record as the last --operator, and the ceremony gives it shares", operators, MinOperators)
	}
	return nil
}

// HistoryOf returns what a history says of the validators. A validator client knows each by the public key
// of its share. The second result counts the history's other keys.
func (o *Origin) HistoryOf(all slashing.History) (own slashing.History, others int) {
	own.GenesisValidatorsRoot, others = all.GenesisValidatorsRoot, len(all.Validators)
	for _, validator := range o.Validators {
		for _, key := range append(slices.Clip(validator.Shares), validator.PublicKey) {
			if marks, ok := all.Validators[key]; ok {
				one := own
				one.Validators = map[tbls.PublicKey]slashing.Watermarks{validator.PublicKey: marks}
				_ = own.Merge(one) // of the same chain
				others--
			}
		}
	}
	return own, others
}

// Hash covers all of the origin.
func (o *Origin) Hash() Hash {
	h := newHasher("dvnode/origin/1")
	h.text(string(o.Software))
	h.bytes(o.Lock[:])
	h.number(uint64(o.Threshold))
	h.count(len(o.Holders))
	for _, holder := range o.Holders {
		h.number(uint64(holder.X))
		h.flag(holder.LeftOut)
		h.bytes(holder.RSAKey)
		h.count(len(holder.Encrypted))
		for _, share := range holder.Encrypted {
			h.bytes(share)
		}
	}
	hashValidators(h, o.Validators)
	return h.sum()
}

// describe sets the move to these operators out for a person to check.
func (o *Origin) describe(operators []Operator) string {
	var text strings.Builder
	fmt.Fprintf(&text, "Moving in from %s, where %d of %d operators sign\n", o.Software, o.Threshold, len(o.Holders))
	if o.Software == Charon {
		fmt.Fprintf(&text, "Lock hash      %s\n", o.Lock)
	}
	movers := o.Movers()
	for holder := range o.Holders {
		if i := slices.Index(movers, holder); i >= 0 {
			fmt.Fprintf(&text, "  %s is %s\n", o.Name(holder), operators[i].Name)
		} else {
			fmt.Fprintf(&text, "  %s is left out\n", o.Name(holder))
		}
	}
	for _, newcomer := range operators[len(movers):] {
		fmt.Fprintf(&text, "  %s is new\n", newcomer.Name)
	}
	fmt.Fprintf(&text, "Validators     %d that keep their public keys and withdrawal addresses\n", len(o.Validators))
	if o.KeepsShares(len(operators)) {
		text.WriteString("Shares         stay as they are\n")
	} else {
		text.WriteString("Shares         are made anew from the old ones\n")
	}
	// QBFT needs two thirds of the operators, and Alea all but f.
	before := min(len(o.Holders)-int(o.Threshold), len(o.Holders)/3)
	if now := (len(operators) - 1) / 3; now < before {
		fmt.Fprintf(&text, "Take note      only %d may be down at a time, where %s bore %d; "+
			"that takes %d operators here\n",
			now, o.Software, before, 3*before+1)
	}
	return text.String()
}

func hashValidators(h hasher, validators []Validator) {
	h.count(len(validators))
	for _, validator := range validators {
		h.bytes(validator.PublicKey[:])
		h.count(len(validator.Shares))
		for i := range validator.Shares {
			h.bytes(validator.Shares[i][:])
		}
	}
}
