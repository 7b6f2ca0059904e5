package cluster

import (
	"fmt"
	"slices"
	"strings"
)

// Deposits has one deposit for each new validator, in order. Where a file leaves it empty, all get the same.
type Deposits []Deposit

// Or returns the deposits or, if there are none, the common one for so many validators.
func (all Deposits) Or(common Deposit, validators int) Deposits {
	if len(all) > 0 {
		return all
	}
	return slices.Repeat(Deposits{common}, validators)
}

// Validate says what is wrong with the deposits of so many validators, if anything.
func (all Deposits) Validate(network Network, validators int) error {
	if len(all) != validators {
		return fmt.Errorf("there are %d deposits for %d new validators", len(all), validators)
	}
	for _, d := range all {
		if err := d.Validate(network); err != nil {
			return err
		}
	}
	return nil
}

// Describe sets every deposit out for a person to check. The first is for the validator at that position.
func (all Deposits) Describe(network Network, first int) string {
	var distinct Deposits
	positions := map[Deposit][]int{}
	for i, d := range all {
		if positions[d] = append(positions[d], first+i); len(positions[d]) == 1 {
			distinct = append(distinct, d)
		}
	}
	if len(distinct) == 1 {
		return all[0].Describe(network)
	}
	var text strings.Builder
	var total Deposit
	for _, d := range distinct {
		fmt.Fprintf(&text, "  %s: %s\n", describePositions(positions[d]), d.Phrase(network))
		for range positions[d] {
			total.Gwei += d.Gwei
		}
	}
	if slices.ContainsFunc(distinct, func(d Deposit) bool { return d.Gwei < FullDeposit }) {
		fmt.Fprintf(&text, "  A validator starts only once it is topped up to %s\n", network.Coin().Format(FullDeposit))
	}
	return fmt.Sprintf("Deposits       %s in all\n%s", network.Coin().Format(total.Gwei), &text)
}

// describePositions writes runs of positions as 3-7.
func describePositions(positions []int) string {
	if len(positions) == 1 {
		return fmt.Sprint("validator ", positions[0])
	}
	var runs []string
	for start, i := 0, 0; i < len(positions); i++ {
		if i+1 < len(positions) && positions[i+1] == positions[i]+1 {
			continue
		}
		run := fmt.Sprint(positions[start])
		if i > start {
			run += fmt.Sprint("-", positions[i])
		}
		runs, start = append(runs, run), i+1
	}
	return "validators " + strings.Join(runs, ", ")
}

// hashInto adds nothing for no deposits, so that files without them keep their hashes.
func (all Deposits) hashInto(h hasher) {
	if len(all) == 0 {
		return
	}
	h.text("deposits")
	h.count(len(all))
	for _, d := range all {
		h.bytes(d.Credentials())
		h.number(uint64(d.Gwei))
	}
}
