package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Limits on a cluster's size.
const (
	MinOperators  = 4
	MaxOperators  = 64
	MaxValidators = 250_000
	maxShares     = 2_000_000 // validators times operators
)

// Terms is what operators agree on before they have keys.
type Terms struct {
	Network   Network      `json:"network"`
	Auth      p2p.Auth     `json:"auth"`
	Mode      oneshot.Mode `json:"mode"`
	Settings  Settings     `json:"settings"`
	Operators []Operator   `json:"operators"`
}

// Threshold returns how many operators it takes to sign.
func (t *Terms) Threshold() int { return tbls.Quorum(len(t.Operators)) }

// Index returns the number of the operator with this identity.
func (t *Terms) Index(identity p2p.PublicIdentity) (int, bool) {
	for i, operator := range t.Operators {
		if operator.Identity == identity {
			return i, true
		}
	}
	return 0, false
}

// TidyNames is for terms from a file that people may have edited.
func (t *Terms) TidyNames() {
	for i := range t.Operators {
		t.Operators[i].Name = TidyName(t.Operators[i].Name)
	}
}

// CheckSize refuses a cluster that would be too small or too large.
func CheckSize(operators, validators int) error {
	switch {
	case operators < MinOperators:
		return fmt.Errorf("a cluster needs at least %d operators, so that one may fail, and this has %d",
			MinOperators, operators)
	case operators > MaxOperators:
		return fmt.Errorf("a cluster has at most %d operators, and this has %d", MaxOperators, operators)
	case validators < 1:
		return errors.New("a cluster needs at least one validator")
	case validators > min(MaxValidators, maxShares/operators):
		return fmt.Errorf("%d operators can have at most %d validators, and this has %d; make several clusters",
			operators, min(MaxValidators, maxShares/operators), validators)
	}
	return nil
}

// Validate says why the terms do not suit a cluster of so many validators, if they do not.
func (t *Terms) Validate(validators int) error {
	if err := CheckSize(len(t.Operators), validators); err != nil {
		return err
	}
	if t.Network == (Network{}) {
		return errors.New("there is no network")
	}
	owners := map[p2p.Address]int{}
	for i, operator := range t.Operators {
		if err := operator.validate(); err != nil {
			return err
		}
		for j, earlier := range t.Operators[:i] {
			if earlier.Identity == operator.Identity {
				return fmt.Errorf("operators %d and %d have the same identity; each needs its own", j, i)
			}
			if strings.EqualFold(earlier.Name, operator.Name) {
				return fmt.Errorf("operators %d and %d are both named %s; each needs its own name", j, i, operator.Name)
			}
		}
		for _, address := range operator.Addresses {
			if j, taken := owners[address]; taken && j != i {
				return fmt.Errorf("operators %d and %d both have the address %s; each needs its own", j, i, address)
			}
			owners[address] = i
		}
	}
	return cmp.Or(t.Settings.Validate(), t.Settings.checkPositions(validators))
}

func (t *Terms) hashInto(h hasher) {
	h.text(t.Network.String())
	h.text(t.Auth.String())
	h.text(t.Mode.String())
	t.Settings.hashInto(h)
	h.count(len(t.Operators))
	for _, operator := range t.Operators {
		h.text(operator.Name)
		h.bytes(operator.Identity.Bytes())
		h.count(len(operator.Addresses))
		for _, address := range operator.Addresses {
			h.text(address.String())
		}
	}
}

// Describe sets the terms out for a person to check.
func (t *Terms) Describe() string {
	var text strings.Builder
	fmt.Fprintf(&text, "Operators      %d, of whom %d must sign\n", len(t.Operators), t.Threshold())
	for i, operator := range t.Operators {
		fmt.Fprintf(&text, "  %2d  %s, identity %s, at %v\n",
			i, operator.Name, Fingerprint(operator.Identity), operator.Addresses)
	}
	fmt.Fprintf(&text, "Network        %s\n", t.Network)
	fmt.Fprintf(&text, "Consensus      %s mode, %s authentication\n", t.Mode, t.Auth)
	return text.String() + t.Settings.Describe()
}

// Fingerprint returns 128 bits of an identity's hash for people to compare.
func Fingerprint(identity p2p.PublicIdentity) string {
	h := newHasher("dvnode/fingerprint/1")
	h.bytes(identity.Bytes())
	sum := h.sum()
	return fmt.Sprintf("%x-%x-%x-%x", sum[:4], sum[4:8], sum[8:12], sum[12:16])
}
