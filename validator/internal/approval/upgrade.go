package approval

// The first release signs approvals with the operator's identity, which is not locked with the key shares and outlives
// a reshare. Its nodes would not follow a cluster that ignored such approvals. So each later node declares that it
// endorses, and approvals by identity count until every operator has declared. From then on the ledger is strict, for
// good. A declaration is itself endorsed and is never dropped, so an identity can neither give nor undo one.
//
// A node that declares also knows how to choose among blocks, so that rule comes into force with the same declarations.

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
)

const (
	declarationLabel = "dvnode/endorses-approvals/1\n"
	legacyExitLabel  = "dvnode/exit-approval/1\n"
)

// declaration says that an operator's node endorses approvals, and checks the endorsements of others.
type declaration struct {
	Operator    int          `json:"operator"`
	Endorsement userfile.Hex `json:"endorsement"`
}

func (l *Ledger) declarationStatement() []byte {
	return slices.Concat([]byte(declarationLabel), l.member.Cluster.Hash[:])
}

func (l *Ledger) hasDeclared(operator int) bool { return l.declarations[operator].Endorsement != nil }

func (l *Ledger) undeclared() (operators quorum.Set) {
	for operator := range l.declarations {
		if !l.hasDeclared(operator) {
			operators.Add(operator)
		}
	}
	return operators
}

// declare first endorses what this operator approved under the first release, so that none of it is lost when the
// ledger turns strict. That happens only here: an approval that turns up later in its name may be forged.
func (l *Ledger) declare(key Key, now time.Time) error {
	self := l.member.Self
	if l.hasDeclared(self) {
		return nil
	}
	if exits := l.legacyExits[self].Validators.members(); exits != nil {
		if err := l.Approve(Exit, exits, key, now); err != nil {
			return err
		}
	}
	if own := l.votes[self]; own.change != nil && own.endorsement == nil {
		if err := l.vote(*own.change, own.change.Timestamp, key, now); err != nil {
			return err
		}
	}
	endorsement, err := key(l.declarationStatement())
	if err == nil {
		l.addDeclaration(declaration{self, endorsement})
	}
	return err
}

func (l *Ledger) mergeDeclaration(d declaration) error {
	if !l.isOperator(d.Operator) {
		return fmt.Errorf("there is no operator %d", d.Operator)
	}
	if l.hasDeclared(d.Operator) {
		return nil
	}
	if err := l.verifyEndorsement(d.Operator, l.declarationStatement(), d.Endorsement); err != nil {
		return err
	}
	l.addDeclaration(d)
	return nil
}

func (l *Ledger) addDeclaration(d declaration) {
	if l.declarations[d.Operator] = d; l.undeclared() != 0 {
		return
	}
	l.strict = true
	clear(l.legacyExits)
	for operator, v := range l.votes {
		if v.endorsement == nil {
			l.votes[operator] = vote{}
		}
	}
}

// lacksOwnEndorsement reports whether the change in force won on identities, and needs this operator's endorsement.
// Without a threshold of those, a strict node that missed the change could never take it.
func (l *Ledger) lacksOwnEndorsement() bool {
	won := l.current()
	return won.Signatures != nil && len(won.Endorsements) < l.threshold() && won.Endorsements[l.member.Self] == nil
}

func (l *Ledger) endorseInForce(key Key, now time.Time) error {
	if !l.lacksOwnEndorsement() {
		return nil
	}
	change := l.current().Change
	endorsement, err := key(changeStatement(l.idOf(&change)))
	if err != nil {
		return err
	}
	return l.mergeMotion(motion{Change: change, Endorsements: byOperator{l.member.Self: endorsement}}, now)
}

// legacyExit names all the validators whose exit one operator has ever approved, under its identity.
type legacyExit struct {
	Operator   int          `json:"operator"`
	Validators validatorSet `json:"validators"`
	Signature  userfile.Hex `json:"signature"`
}

func (l *Ledger) legacyExitStatement(validators validatorSet) []byte {
	return slices.Concat([]byte(legacyExitLabel), l.member.Cluster.Hash[:], validators)
}

func (l *Ledger) approveLegacyExits(validators []int) {
	if self := l.member.Self; !l.strict {
		all := l.setOf(l.legacyExits[self].Validators, validators)
		l.legacyExits[self] = legacyExit{self, all, l.member.Identity.Sign(l.legacyExitStatement(all))}
	}
}

func (l *Ledger) mergeLegacyExit(exit legacyExit) error {
	if !l.isOperator(exit.Operator) || !exit.Validators.fits(len(l.member.Cluster.Validators)) {
		return errors.New("an exit approval is not for this cluster")
	}
	known, own := l.legacyExits[exit.Operator], exit.Operator == l.member.Self
	order := cmp.Or(
		cmp.Compare(exit.Validators.len(), known.Validators.len()),
		bytes.Compare(exit.Signature, known.Signature),
	)
	if l.strict || order == 0 || order < 0 && !own {
		return nil
	}
	if err := l.verifySignature(exit.Operator, l.legacyExitStatement(exit.Validators), exit.Signature); err != nil {
		return err
	}
	if own {
		// After a restore from backup, neither approval need contain the other.
		l.approveLegacyExits(exit.Validators.members())
	} else {
		l.legacyExits[exit.Operator] = exit
	}
	return nil
}
