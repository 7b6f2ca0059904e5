package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// The gas limit that builders are asked for, and the range outside which one is a typing mistake.
const (
	DefaultGasLimit = 60_000_000
	minGasLimit     = 1_000_000
	maxGasLimit     = 10_000_000_000
)

// Settings is what the validators tell block builders, until operators approve a change.
type Settings struct {
	FeeRecipient Address       `json:"fee_recipient"`
	GasLimit     userfile.Uint `json:"gas_limit"`
	// Timestamp is when the settings were chosen, in seconds since 1970.
	Timestamp userfile.Uint `json:"timestamp"`
	Overrides []Override    `json:"overrides,omitempty"`
}

// Override is the settings of single validators. What it leaves zero is as for the cluster.
type Override struct {
	FeeRecipient Address       `json:"fee_recipient,omitzero"`
	GasLimit     userfile.Uint `json:"gas_limit,omitzero"`
	Validators   []int         `json:"validators"` // positions in the cluster file
}

// Validate says what is wrong with the settings, if anything.
func (s Settings) Validate() error {
	switch {
	case s.FeeRecipient == Address{}:
		return errors.New("there is no fee recipient")
	case s.Timestamp == 0 || s.Timestamp > 1<<36:
		return errors.New("the settings' timestamp is not a time in seconds since 1970")
	}
	err := checkGasLimit(s.GasLimit)
	for _, override := range s.Overrides {
		err = cmp.Or(err, checkGasLimit(cmp.Or(override.GasLimit, s.GasLimit)))
	}
	return err
}

// WithFeeRecipients returns the settings with fee recipients for new validators, from the position first on.
// One whose address is zero gets the cluster's.
func (s Settings) WithFeeRecipients(first int, recipients []Address) Settings {
	s.Overrides = slices.Clone(s.Overrides)
	groups := map[Address]int{}
	for i, override := range s.Overrides {
		if s.Overrides[i].Validators = slices.Clone(override.Validators); override.GasLimit == 0 {
			groups[override.FeeRecipient] = i
		}
	}
	for i, recipient := range recipients {
		if recipient == (Address{}) || recipient == s.FeeRecipient {
			continue
		}
		if _, exists := groups[recipient]; !exists {
			groups[recipient], s.Overrides = len(s.Overrides), append(s.Overrides, Override{FeeRecipient: recipient})
		}
		group := &s.Overrides[groups[recipient]]
		group.Validators = append(group.Validators, first+i)
	}
	return s
}

// OfFirst returns the settings without those of any but the first so many validators.
func (s Settings) OfFirst(validators int) Settings {
	all := s.Overrides
	s.Overrides = nil
	for _, override := range all {
		later := func(position int) bool { return position >= validators }
		override.Validators = slices.DeleteFunc(slices.Clone(override.Validators), later)
		if len(override.Validators) > 0 {
			s.Overrides = append(s.Overrides, override)
		}
	}
	return s
}

func checkGasLimit(limit userfile.Uint) error {
	if limit < minGasLimit || limit > maxGasLimit {
		return fmt.Errorf("a gas limit of %d is not plausible; give one from %d to %d", limit, minGasLimit, maxGasLimit)
	}
	return nil
}

func (s Settings) checkPositions(validators int) error {
	seen := map[int]bool{}
	for _, override := range s.Overrides {
		for _, position := range override.Validators {
			if position < 0 || position >= validators || seen[position] {
				return fmt.Errorf("the settings name validator %d twice, or the cluster has no such validator",
					position)
			}
			seen[position] = true
		}
	}
	return nil
}

func (s Settings) hashInto(h hasher) {
	h.bytes(s.FeeRecipient[:])
	h.number(uint64(s.GasLimit))
	h.number(uint64(s.Timestamp))
	h.count(len(s.Overrides))
	for _, override := range s.Overrides {
		h.bytes(override.FeeRecipient[:])
		h.number(uint64(override.GasLimit))
		h.count(len(override.Validators))
		for _, position := range override.Validators {
			h.count(position)
		}
	}
}

// Describe sets the settings out for a person to check.
func (s Settings) Describe() string {
	const listed = 8
	var text strings.Builder
	fmt.Fprintf(&text, "Fee recipient  %s\nGas limit      %d\n", s.FeeRecipient, s.GasLimit)
	for _, override := range s.Overrides {
		which := fmt.Sprint(override.Validators[:min(len(override.Validators), listed)])
		if more := len(override.Validators) - listed; more > 0 {
			which += fmt.Sprintf(" and %d more", more)
		}
		fmt.Fprintf(&text, "  except       %s and gas limit %d for validators %s\n",
			cmp.Or(override.FeeRecipient, s.FeeRecipient), cmp.Or(override.GasLimit, s.GasLimit), which)
	}
	return text.String()
}
