// Package approval is what operators decide one at a time: exits, and changes of the settings.
//
// An approval is a statement signed with the operator's identity. A [Ledger] holds the latest ones
// of each operator. Ledgers merge to the same result in any order, so commands and nodes can swap
// them through a file ([Book]) and through gossip, and nobody has to be there when another approves.
// A running node's [Service] acts on them.
package approval

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

const exitLabel = "dvnode/exit-approval/1\n"

// Ledger is the verified approvals that one operator knows of. Its entries are replaced and never
// changed, so a clone may be read while the original moves on.
type Ledger struct {
	member *datadir.Member
	exits  []exitApproval // by operator
	votes  []vote         // by operator
	// eras has the settings of the cluster file or of changes that won, the oldest first.
	eras []era
}

func newLedger(m *datadir.Member) *Ledger {
	operators := len(m.Cluster.Operators)
	return &Ledger{
		member: m, exits: make([]exitApproval, operators), votes: make([]vote, operators),
		eras: []era{newEra(motion{Change: Change{Settings: m.Cluster.Settings}}, time.Time{})},
	}
}

func (l *Ledger) clone() *Ledger {
	return &Ledger{l.member, slices.Clone(l.exits), slices.Clone(l.votes), slices.Clone(l.eras)}
}

func (l *Ledger) threshold() int { return l.member.Cluster.Threshold() }

// Digest is the same for ledgers that have nothing to tell one another, and zero for an empty one.
func (l *Ledger) Digest() cluster.Hash {
	var content []byte
	for i := range l.exits {
		if l.exits[i].Signature != nil || l.votes[i].change != nil {
			content = fmt.Appendf(content, "%d %x %x\n", i, []byte(l.exits[i].Signature), l.votes[i].id[:])
		}
	}
	if content == nil {
		return cluster.Hash{}
	}
	return sha256.Sum256(fmt.Append(content, l.InForce().Timestamp))
}

// records are a ledger's entries as they are stored and sent.
type records struct {
	Exits   []exitApproval `json:"exits,omitempty"`
	Changes []motion       `json:"changes,omitempty"`
}

// records starts with the change in force, which is what a peer needs most.
func (l *Ledger) records() (r records) {
	if won := l.eras[len(l.eras)-1].motion; won.Signatures != nil {
		r.Changes = append(r.Changes, won)
	}
	for _, t := range l.tallies() {
		if t.change.Timestamp != l.InForce().Timestamp || len(r.Changes) == 0 || !r.Changes[0].covers(t.voters) {
			r.Changes = append(r.Changes, l.motionOf(t))
		}
	}
	for _, approval := range l.exits {
		if approval.Signature != nil {
			r.Exits = append(r.Exits, approval)
		}
	}
	return r
}

// merge takes in what is new and rightly signed. No correct operator passes on what gives an error.
func (l *Ledger) merge(r records, now time.Time) error {
	if len(r.Exits) > len(l.exits) || len(r.Changes) > len(l.votes)+1 {
		return errors.New("there are more approvals than operators")
	}
	for _, m := range r.Changes {
		if err := l.mergeMotion(m, now); err != nil {
			return err
		}
	}
	for _, approval := range r.Exits {
		if err := l.mergeExits(approval); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) verify(operator int, message, signature []byte) error {
	if !l.member.Cluster.Operators[operator].Identity.Verify(message, signature) {
		return fmt.Errorf("an approval is not signed by operator %d", operator)
	}
	return nil
}

// exitApproval names all the validators whose exit one operator has ever approved.
type exitApproval struct {
	Operator   int          `json:"operator"`
	Validators validatorSet `json:"validators"`
	Signature  userfile.Hex `json:"signature"`
}

func (l *Ledger) exitStatement(validators validatorSet) []byte {
	return slices.Concat([]byte(exitLabel), l.member.Cluster.Hash[:], validators)
}

// ApproveExits adds this operator's approval for the validators at these positions.
func (l *Ledger) ApproveExits(validators []int) {
	self := l.member.Self
	approved := newValidatorSet(len(l.member.Cluster.Validators))
	copy(approved, l.exits[self].Validators)
	for _, validator := range validators {
		approved.add(validator)
	}
	l.exits[self] = exitApproval{self, approved, l.member.Identity.Sign(l.exitStatement(approved))}
}

func (l *Ledger) mergeExits(approval exitApproval) error {
	operator := approval.Operator
	if operator < 0 || operator >= len(l.exits) || !approval.Validators.fits(len(l.member.Cluster.Validators)) {
		return errors.New("an exit approval is not for this cluster")
	}
	known, own := l.exits[operator], operator == l.member.Self
	order := cmp.Or(cmp.Compare(approval.Validators.len(), known.Validators.len()), bytes.Compare(approval.Signature, known.Signature))
	if order == 0 || order < 0 && !own {
		return nil
	}
	if err := l.verify(operator, l.exitStatement(approval.Validators), approval.Signature); err != nil {
		return err
	}
	if own {
		// After a restore from backup, neither approval need contain the other.
		l.ApproveExits(approval.Validators.members())
	} else {
		l.exits[operator] = approval
	}
	return nil
}

// ExitApprovers returns the operators that have approved a validator's exit.
func (l *Ledger) ExitApprovers(validator int) (operators quorum.Set) {
	for operator, approval := range l.exits {
		if approval.Validators.has(validator) {
			operators.Add(operator)
		}
	}
	return operators
}

// validatorSet has a bit for each position in the cluster file, the lowest bit first.
type validatorSet []byte

func newValidatorSet(validators int) validatorSet { return make(validatorSet, (validators+7)/8) }

func (s validatorSet) add(validator int) { s[validator/8] |= 1 << (validator % 8) }

func (s validatorSet) has(validator int) bool {
	return validator/8 < len(s) && s[validator/8]&(1<<(validator%8)) != 0
}

func (s validatorSet) fits(validators int) bool {
	return len(s) == (validators+7)/8 && s[len(s)-1]>>((validators-1)%8) <= 1
}

func (s validatorSet) len() (count int) {
	for _, b := range s {
		count += bits.OnesCount8(b)
	}
	return count
}

func (s validatorSet) members() (validators []int) {
	for validator := range 8 * len(s) {
		if s.has(validator) {
			validators = append(validators, validator)
		}
	}
	return validators
}
