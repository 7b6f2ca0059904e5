package approval

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

// DepositRequest is deposit data that operators ask for. They agree only if they name the same terms and validators.
type DepositRequest struct {
	Terms      cluster.Deposit
	Validators []int // positions, in order
}

func (c consent) request() DepositRequest { return DepositRequest{c.Deposit, c.Validators.members()} }

// DepositApprovers returns the operators whose latest approval of a deposit is of this one.
func (l *Ledger) DepositApprovers(r DepositRequest) (operators quorum.Set) {
	validators := l.setOf(nil, r.Validators)
	for operator, c := range l.consents[Deposit] {
		if c.Deposit == r.Terms && bytes.Equal(c.Validators, validators) {
			operators.Add(operator)
		}
	}
	return operators
}

// OwnDeposit returns the deposit that this operator approved last.
func (l *Ledger) OwnDeposit() (r DepositRequest, ok bool) {
	own := l.own(Deposit)
	return own.request(), own.Endorsement != nil
}

// ApproveDeposit approves a deposit in place of any earlier one.
func (l *Ledger) ApproveDeposit(r DepositRequest, key Key, now time.Time) error {
	if l.DepositApprovers(r).Has(l.member.Self) {
		return nil
	}
	date := max(userfile.Uint(now.Unix()), l.own(Deposit).Date+1)
	return l.give(consent{Purpose: Deposit, Date: date, Validators: l.setOf(nil, r.Validators), Deposit: r.Terms}, key)
}

// depositRequests lists each deposit that is some operator's latest.
func (l *Ledger) depositRequests() (requests []DepositRequest) {
	var seen quorum.Set
	for operator, c := range l.consents[Deposit] {
		if c.Endorsement != nil && !seen.Has(operator) {
			requests = append(requests, c.request())
			seen |= l.DepositApprovers(c.request())
		}
	}
	return requests
}

// agreedDeposit returns the deposit that a threshold backs. Two thresholds overlap, so there is at most one.
func (l *Ledger) agreedDeposit() (r DepositRequest, ok bool) {
	for _, r := range l.depositRequests() {
		if l.DepositApprovers(r).Len() >= l.threshold() {
			return r, true
		}
	}
	return r, false
}

// latestDeposit returns the deposit that this operator approved last, unless a threshold has agreed on one since.
func (l *Ledger) latestDeposit() (r DepositRequest, ok bool) {
	agreed, ok := l.agreedDeposit()
	if !ok {
		return l.OwnDeposit()
	}
	var dates []userfile.Uint
	for operator := range l.DepositApprovers(agreed).Members() {
		dates = append(dates, l.consents[Deposit][operator].Date)
	}
	// The middle date is a correct operator's, or lies between two such.
	if slices.Sort(dates); l.own(Deposit).Date > dates[len(dates)/2] {
		return l.OwnDeposit()
	}
	return agreed, true
}

// DepositData returns the latest deposit, and its file for the launchpad.
func (l *Ledger) DepositData() (r DepositRequest, file []byte, err error) {
	r, ok := l.latestDeposit()
	if !ok {
		return r, nil, errors.New("no deposit has been approved; each operator first runs 'dvnode deposit'")
	}
	store, err := openSignatures(l.member, Deposit, folder(l.member))
	if err != nil {
		return r, nil, err
	}
	var keys []tbls.PublicKey
	var signatures []tbls.Signature
	for _, validator := range r.Validators {
		whole, ok := store.whole[validator]
		if !ok || whole.subject != depositSubject(r.Terms) {
			return r, nil, fmt.Errorf("this node has no signature yet for the %s; the nodes of %d operators must run "+
				"once enough have approved, and 'dvnode status' follows it", l.DescribeDeposit(r), l.threshold())
		}
		keys = append(keys, l.member.Cluster.Validators[validator].PublicKey)
		signatures = append(signatures, whole.signature)
	}
	file, err = r.Terms.Encode(l.member.Cluster.Network, keys, signatures)
	return r, file, err
}
