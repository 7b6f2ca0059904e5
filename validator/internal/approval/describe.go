package approval

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// maxListed bounds every list in a text.
const maxListed = 10

func date(timestamp userfile.Uint) string {
	return time.Unix(int64(timestamp), 0).UTC().Format("2006-01-02 15:04:05 UTC")
}

func (l *Ledger) names(operators quorum.Set) (names []string) {
	for i := range operators.Members() {
		names = append(names, status.Operator{Number: i, Name: l.member.Cluster.Operators[i].Name}.String())
	}
	return names
}

// describeApprovers says who has approved, and how many more must.
func (l *Ledger) describeApprovers(operators quorum.Set) string {
	names := l.names(operators)
	switch lacking := l.threshold() - len(names); {
	case len(names) == 0:
		return fmt.Sprintf("approved by nobody yet, and it takes %d", lacking)
	case lacking > 0:
		return fmt.Sprintf("approved by %s, and it takes %d more", status.List(names), lacking)
	}
	return fmt.Sprintf("approved by %s, which is enough", status.List(names))
}

func (l *Ledger) describeValidators(validators []int) string {
	switch all := l.member.Cluster.Validators; {
	case len(validators) == 1:
		return "validator " + all[validators[0]].PublicKey.String()
	case len(validators) == len(all):
		return fmt.Sprintf("all %d validators", len(all))
	case len(validators) > maxListed:
		return status.Count(len(validators), "validator")
	}
	var keys []string
	for _, validator := range validators {
		keys = append(keys, l.member.Cluster.Validators[validator].PublicKey.String()[:14]+"…")
	}
	return "validators " + status.List(keys)
}

// describeEach gives one line to the validators that have the same key, unless that is zero.
func describeEach[K comparable](
	l *Ledger, validators []int, keyOf func(int) K, line func(whom string, key K) string,
) (lines []string) {
	var keys []K
	var none K
	groups := map[K][]int{}
	for _, validator := range validators {
		key := keyOf(validator)
		if key != none && groups[key] == nil {
			keys = append(keys, key)
		}
		groups[key] = append(groups[key], validator)
	}
	for _, key := range keys {
		lines = append(lines, line(l.describeValidators(groups[key]), key))
	}
	return lines
}

func shorten(lines []string) []string {
	if len(lines) <= maxListed {
		return lines
	}
	return append(lines[:maxListed], fmt.Sprintf("and %d more", len(lines)-maxListed))
}

// Describe says who has approved the Exit or Presign of some validators.
func (l *Ledger) Describe(purpose Purpose, validators []int) []string {
	return describeEach(l, validators,
		func(validator int) string { return l.describeApprovers(l.Approvers(purpose, validator)) },
		func(whom, approvers string) string { return fmt.Sprintf("%s of %s: %s", purpose, whom, approvers) })
}

// DescribeDeposit sets a deposit out, and says who has approved it.
func (l *Ledger) DescribeDeposit(r DepositRequest) string {
	return fmt.Sprintf("deposit for %s of %s: %s",
		l.describeValidators(r.Validators), r.Terms.Phrase(l.member.Cluster.Network),
		l.describeApprovers(l.DepositApprovers(r)))
}

// DescribeLegacy says why approvals by identity alone still count. It returns "" if they do not.
func (l *Ledger) DescribeLegacy() string {
	if l.strict {
		return ""
	}
	return "approvals that are signed with an identity file alone still count, until a node of this release has been " +
		"heard from " + status.List(shorten(l.names(l.undeclared())))
}

// DescribeWithdrawal says how far the changes that were withdrawn are from lapsing. It returns "" if there are none.
func (l *Ledger) DescribeWithdrawal() string {
	withdrawers := l.ChangeApprovers(l.Unchanged())
	if withdrawers == 0 {
		return ""
	}
	return fmt.Sprintf("withdrawn by %s; a faulty operator can still use the approvals that were withdrawn, "+
		"until %d more run 'dvnode settings withdraw' or another change takes effect",
		status.List(l.names(withdrawers)), max(1, l.threshold()-withdrawers.Len()))
}

func (c choice) String() string {
	var parts []string
	if c.feeRecipient != (cluster.Address{}) {
		parts = append(parts, "fee recipient "+c.feeRecipient.String())
	}
	if c.gasLimit != 0 {
		parts = append(parts, "gas limit "+strconv.FormatUint(uint64(c.gasLimit), 10))
	}
	if parts == nil {
		return "the cluster's settings"
	}
	return status.List(parts)
}

// DescribeSettings sets out the settings in force.
func (l *Ledger) DescribeSettings() []string {
	e := l.current()
	lines := []string{fmt.Sprintf("the cluster: %s, dated %s", e.choiceOf(-1), date(e.Change.Timestamp))}
	return append(lines, describeEach(l, l.AllValidators(),
		func(validator int) choice { return e.overrides[validator] },
		func(whom string, own choice) string { return fmt.Sprintf("%s: %s", whom, own) })...)
}

// DescribeChange says in what a change differs from the settings in force, and who has approved it.
func (l *Ledger) DescribeChange(c *Change) string {
	var parts []string
	before, after := l.current(), overridesOf(c.Settings)
	if c.FeeRecipient != before.Change.FeeRecipient {
		parts = append(parts,
			fmt.Sprintf("the cluster's fee recipient from %s to %s", before.Change.FeeRecipient, c.FeeRecipient))
	}
	if c.GasLimit != before.Change.GasLimit {
		parts = append(parts, fmt.Sprintf("the cluster's gas limit from %d to %d", before.Change.GasLimit, c.GasLimit))
	}
	type edited struct {
		differs bool
		to      choice
	}
	parts = append(parts, describeEach(l, l.AllValidators(), func(validator int) (e edited) {
		if after[validator] != before.overrides[validator] {
			e = edited{true, after[validator]}
		}
		return e
	}, func(whom string, e edited) string { return fmt.Sprintf("%s to %s", whom, e.to) })...)
	return "change of " + strings.Join(shorten(parts), "; ") + ": " + l.describeApprovers(l.ChangeApprovers(c))
}

// DescribeChanges lists the changes that some operator has approved, and that are not in force yet.
func (l *Ledger) DescribeChanges() (lines []string) {
	for _, change := range l.openChanges() {
		lines = append(lines, l.DescribeChange(change))
	}
	return lines
}
