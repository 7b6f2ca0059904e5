// Package approval is what operators decide one at a time: exits, pre-signed exits, deposits and changes of the
// settings.
//
// An approval is a statement that one of the operator's key shares has endorsed. A [Ledger] holds the latest ones of
// each operator. Ledgers merge to the same result in any order, so commands and nodes can sync them through a file
// ([Store]) and through gossip, and nobody has to be there when another approves. A running node's [Service] acts on
// them.
//
// The first release signed approvals with the operator's identity alone. See upgrade.go for how a cluster leaves
// that behind.
package approval

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// Key endorses a statement with this operator's key share.
type Key func(statement []byte) (endorsement []byte, err error)

// Ledger is the verified approvals that one operator knows of. Its entries are replaced and never
// changed, so a clone may be read while the original moves on.
type Ledger struct {
	member *datadir.Member

	consents [purposes][]consent // by purpose and operator
	// mislaid has the validators that this operator approved once, and that its latest consent lacks.
	mislaid [purposes]validatorSet
	votes   []vote // by operator
	// eras has the settings of the cluster file or of changes that won, the oldest first.
	eras []era

	legacyExits  []legacyExit  // by operator
	declarations []declaration // by operator
	// strict means that an approval without an endorsement does not count.
	strict bool
}

func newLedger(m *datadir.Member) *Ledger {
	operators := len(m.Cluster.Operators)
	l := &Ledger{
		member:       m,
		votes:        make([]vote, operators),
		eras:         []era{newEra(motion{Change: Change{Settings: m.Cluster.Settings}}, time.Time{})},
		legacyExits:  make([]legacyExit, operators),
		declarations: make([]declaration, operators),
		strict:       m.EndorsementsRequired(),
	}
	for purpose := range l.consents {
		l.consents[purpose] = make([]consent, operators)
	}
	return l
}

func (l *Ledger) clone() *Ledger {
	c := *l
	for purpose := range c.consents {
		c.consents[purpose] = slices.Clone(l.consents[purpose])
	}
	c.votes, c.eras = slices.Clone(l.votes), slices.Clone(l.eras)
	c.legacyExits, c.declarations = slices.Clone(l.legacyExits), slices.Clone(l.declarations)
	return &c
}

func (l *Ledger) threshold() int { return l.member.Cluster.Threshold() }

func (l *Ledger) isOperator(operator int) bool { return operator >= 0 && operator < len(l.votes) }

// Digest is the same for ledgers that have nothing to tell one another.
type Digest struct {
	// Legacy covers what the first release knows, as that release works it out. It is zero for an empty ledger.
	Legacy cluster.Hash
	// Endorsed covers the rest. It is zero only for a node of the first release.
	Endorsed cluster.Hash
}

// matches compares as much as the peer knows of.
func (d Digest) matches(peer Digest) bool {
	return peer.Legacy == d.Legacy && (peer.Endorsed == d.Endorsed || peer.Endorsed == cluster.Hash{})
}

// Digest sums the ledger up.
func (l *Ledger) Digest() (d Digest) {
	var legacy []byte
	won := l.current()
	endorsed := fmt.Appendln(nil, won.Change.Timestamp)
	for i, v := range l.votes {
		if signature := []byte(l.legacyExits[i].Signature); signature != nil || v.change != nil {
			legacy = fmt.Appendf(legacy, "%d %x %x\n", i, signature, v.id[:])
		}
		endorsed = fmt.Appendln(endorsed, l.hasDeclared(i), v.endorsement != nil, won.Endorsements[i] != nil)
		for purpose := range l.consents {
			endorsed = append(endorsed, l.consents[purpose][i].Endorsement...)
		}
	}
	if legacy != nil {
		d.Legacy = sha256.Sum256(fmt.Append(legacy, won.Change.Timestamp))
	}
	d.Endorsed = sha256.Sum256(endorsed)
	return d
}

// records are a ledger's entries as they are stored and sent. The first release skips the fields that it lacks.
type records struct {
	LegacyExits  []legacyExit  `json:"exits,omitempty"`
	Changes      []motion      `json:"changes,omitempty"`
	Consents     []consent     `json:"consents,omitempty"`
	Declarations []declaration `json:"declarations,omitempty"`
}

// records starts with the change in force, which is what a peer needs most.
func (l *Ledger) records() (r records) {
	won := l.current().motion
	if won.Signatures != nil {
		r.Changes = append(r.Changes, won)
	}
	for _, t := range l.tallies() {
		if t.change.Timestamp != won.Change.Timestamp || !won.covers(t.voters) {
			r.Changes = append(r.Changes, l.motionOf(t))
		}
	}
	for operator := range l.votes {
		if l.legacyExits[operator].Signature != nil {
			r.LegacyExits = append(r.LegacyExits, l.legacyExits[operator])
		}
		for purpose := range l.consents {
			if c := l.consents[purpose][operator]; c.Endorsement != nil {
				r.Consents = append(r.Consents, c)
			}
		}
		if l.hasDeclared(operator) {
			r.Declarations = append(r.Declarations, l.declarations[operator])
		}
	}
	return r
}

// merge takes in what is new and rightly signed. No correct operator passes on what gives an error.
func (l *Ledger) merge(r records, now time.Time) error {
	const maxPurposes = 16 // leaves room for those of later releases
	n := len(l.votes)
	if len(r.LegacyExits) > n || len(r.Changes) > n+1 || len(r.Consents) > maxPurposes*n || len(r.Declarations) > n {
		return errors.New("there are more approvals than operators")
	}
	for _, m := range r.Changes {
		if err := l.mergeMotion(m, now); err != nil {
			return err
		}
	}
	for _, exit := range r.LegacyExits {
		if err := l.mergeLegacyExit(exit); err != nil {
			return err
		}
	}
	for _, c := range r.Consents {
		if err := l.mergeConsent(c); err != nil {
			return err
		}
	}
	for _, d := range r.Declarations {
		if err := l.mergeDeclaration(d); err != nil {
			return err
		}
	}
	return nil
}

func (l *Ledger) verifySignature(operator int, statement, signature []byte) error {
	if !l.member.Cluster.Operators[operator].Identity.Verify(statement, signature) {
		return fmt.Errorf("an approval is not signed by operator %d", operator)
	}
	return nil
}

func (l *Ledger) verifyEndorsement(operator int, statement, endorsement []byte) error {
	if !l.member.EndorserOf(operator).Verify(statement, endorsement) {
		return fmt.Errorf("an approval is not endorsed by the key share of operator %d", operator)
	}
	return nil
}

// needsUpkeep reports whether upkeep has anything to do.
func (l *Ledger) needsUpkeep(now time.Time) bool {
	_, redate := l.commonTimestamp(now)
	return redate || l.lacksOwnEndorsement() ||
		slices.ContainsFunc(l.mislaid[:], func(s validatorSet) bool { return s != nil })
}

// upkeep signs what follows from this operator's approvals, and from the change in force, without asking it.
func (l *Ledger) upkeep(key Key, now time.Time) error {
	return errors.Join(l.agreeOnTimestamp(key, now), l.endorseInForce(key, now), l.restoreMislaid(key, now))
}
