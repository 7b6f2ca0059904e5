package approval

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

// Purpose is what the validators' keys are to sign. The numbers are stored and sent.
type Purpose uint8

const (
	// capellaExit is an Exit with Capella's epoch, which is all that the first release signs. It has no consents.
	capellaExit Purpose = iota
	// Exit is an exit that the nodes submit.
	Exit
	// Presign is an exit that the nodes only keep.
	Presign
	// Deposit is deposit data.
	Deposit
	purposes
)

func (p Purpose) String() string {
	return [purposes]string{"exit", "exit", "pre-signed exit", "deposit"}[p]
}

const (
	consentLabel = "dvnode/consent/1\n"
	// recently is how old the date of another operator's approval may be, for this one to take it over.
	recently = 7 * 24 * time.Hour
)

// consent is an operator's approval that the validators' keys sign something. For exits it lists every validator that
// the operator has ever approved. For deposits it lists those of the latest.
type consent struct {
	Purpose  Purpose `json:"purpose"`
	Operator int     `json:"operator"`
	// Date, in seconds since 1970, orders an operator's deposits. For an exit it names the epoch: by a time and not
	// a number, because a command may not know the chain's clock.
	Date        userfile.Uint   `json:"date"`
	Validators  validatorSet    `json:"validators"`
	Deposit     cluster.Deposit `json:"deposit,omitzero"`
	Endorsement userfile.Hex    `json:"endorsement"`
}

func (l *Ledger) consentStatement(c consent) []byte {
	return fmt.Appendf(nil, "%s%s %d %d %x %d %x", consentLabel, l.member.Cluster.Hash,
		c.Purpose, c.Date, c.Deposit.Credentials(), c.Deposit.Gwei, []byte(c.Validators))
}

// compare is positive if c takes the place of other. An operator's exits only grow, so of two consents with as many the
// later is from one that has lost its file. The earlier then stays, for that operator to hear of again.
func (c consent) compare(other consent) int {
	order := cmp.Compare(c.Date, other.Date)
	if c.Purpose != Deposit {
		order = cmp.Or(cmp.Compare(c.Validators.len(), other.Validators.len()), -order)
	}
	return cmp.Or(order, bytes.Compare(c.Endorsement, other.Endorsement))
}

func (l *Ledger) own(purpose Purpose) consent { return l.consents[purpose][l.member.Self] }

func (l *Ledger) give(c consent, key Key) (err error) {
	c.Operator = l.member.Self
	if c.Endorsement, err = key(l.consentStatement(c)); err == nil {
		l.consents[c.Purpose][c.Operator] = c
	}
	return err
}

// HasApproved reports whether this operator has endorsed the Exit or Presign of all these validators.
func (l *Ledger) HasApproved(purpose Purpose, validators []int) bool {
	return l.setOf(nil, validators).without(l.own(purpose).Validators) == nil
}

// Approve adds this operator's approval for the Exit or Presign of the validators at these positions.
func (l *Ledger) Approve(purpose Purpose, validators []int, key Key, now time.Time) error {
	if own := l.own(purpose); !l.HasApproved(purpose, validators) {
		date := l.commonDate(purpose, validators, now)
		err := l.give(consent{Purpose: purpose, Date: date, Validators: l.setOf(own.Validators, validators)}, key)
		if err != nil {
			return err
		}
	}
	if purpose == Exit {
		l.approveLegacyExits(validators)
	}
	return nil
}

// commonDate returns the date that others have recently named for these exits, so that the partial signatures which
// they have made stay of use. Without one it returns the present.
func (l *Ledger) commonDate(purpose Purpose, validators []int, now time.Time) userfile.Uint {
	var latest time.Time
	for _, validator := range validators {
		if named, ok := l.namedDate(purpose, validator, now); ok && named.After(latest) {
			latest = named
		}
	}
	if now.Sub(latest) > recently {
		latest = now
	}
	return userfile.Uint(latest.Unix())
}

// namedDate returns the time whose epoch a validator's exit is to have: the latest, up to now, that an approver names.
func (l *Ledger) namedDate(purpose Purpose, validator int, now time.Time) (date time.Time, ok bool) {
	var latest userfile.Uint
	for _, c := range l.consents[purpose] {
		if c.Validators.has(validator) && c.Date <= userfile.Uint(now.Unix()) {
			latest, ok = max(latest, c.Date), true
		}
	}
	return time.Unix(int64(latest), 0), ok
}

// Approvers returns the operators that have approved a validator's Exit or Presign.
func (l *Ledger) Approvers(purpose Purpose, validator int) (operators quorum.Set) {
	if purpose == capellaExit {
		purpose = Exit
	}
	for operator, c := range l.consents[purpose] {
		if c.Validators.has(validator) || purpose == Exit && l.legacyExits[operator].Validators.has(validator) {
			operators.Add(operator)
		}
	}
	return operators
}

func (l *Ledger) mergeConsent(c consent) error {
	if c.Purpose >= purposes { // from a later release
		return nil
	}
	if c.Purpose == capellaExit || !l.isOperator(c.Operator) || !c.Validators.fits(len(l.member.Cluster.Validators)) {
		return errors.New("an approval is not for this cluster")
	}
	known := l.consents[c.Purpose][c.Operator]
	loser, winner := c, known
	if c.compare(known) > 0 {
		loser, winner = known, c
	}
	var mislaid []int // After a restore from backup, neither of this operator's own need contain the other.
	if c.Operator == l.member.Self && c.Purpose != Deposit {
		mislaid = loser.Validators.without(winner.Validators)
	}
	if c.compare(known) <= 0 && mislaid == nil {
		return nil
	}
	if err := l.verifyEndorsement(c.Operator, l.consentStatement(c), c.Endorsement); err != nil {
		return err
	}
	if c.Purpose == Deposit {
		if err := c.Deposit.Validate(l.member.Cluster.Network); err != nil {
			return err
		}
	}
	if l.consents[c.Purpose][c.Operator] = winner; mislaid != nil {
		l.mislaid[c.Purpose] = l.setOf(l.mislaid[c.Purpose], mislaid)
	}
	return nil
}

func (l *Ledger) restoreMislaid(key Key, now time.Time) error {
	for purpose, mislaid := range l.mislaid {
		if mislaid == nil {
			continue
		}
		if err := l.Approve(Purpose(purpose), mislaid.members(), key, now); err != nil {
			return err
		}
		l.mislaid[purpose] = nil
	}
	return nil
}
