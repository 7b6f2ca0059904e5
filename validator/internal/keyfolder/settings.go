package keyfolder

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// own is a validator's own settings. What is zero is as for the cluster.
type own struct {
	feeRecipient cluster.Address
	gasLimit     userfile.Uint
}

// Overrides returns the settings that the folder gives single keys, where they differ from the
// cluster's. It refuses a key for which two files disagree.
func (f *Folder) Overrides(keys []Key, common cluster.Settings) (overrides []cluster.Override, err error) {
	groups, kept, graffiti := map[own]int{}, 0, ""
	for position, key := range keys {
		settings, err := agree(f.choices[key.Public], common)
		if err != nil {
			return nil, fmt.Errorf("for validator %s, %w", key.Public, err)
		}
		for _, c := range f.choices[key.Public] {
			if c.graffiti != "" {
				graffiti = c.file
			}
		}
		if settings.feeRecipient == common.FeeRecipient {
			settings.feeRecipient = cluster.Address{}
		}
		if settings.gasLimit == common.GasLimit {
			settings.gasLimit = 0
		}
		if settings == (own{}) {
			continue
		}
		if _, exists := groups[settings]; !exists {
			groups[settings] = len(overrides)
			overrides = append(overrides, cluster.Override{
				FeeRecipient: settings.feeRecipient, GasLimit: settings.gasLimit,
			})
		}
		group := &overrides[groups[settings]]
		group.Validators = append(group.Validators, position)
		kept++
	}
	if graffiti != "" {
		f.note("the graffiti in %s is not kept; each operator can give it with --validator-graffiti", graffiti)
	}
	if kept > 0 {
		f.note("kept the folder's own fee recipient or gas limit for %s; 'dvnode settings approve --reset' drops it",
			status.Count(kept, "validator"))
	}
	f.noteDefaults(common)
	return overrides, nil
}

// agree returns what all the files say of one validator.
func agree(choices []choice, common cluster.Settings) (agreed own, err error) {
	var recipientFrom, limitFrom string
	for _, c := range choices {
		next, err := c.parse(common)
		if err != nil {
			return own{}, fmt.Errorf("%s cannot be used: %w", c.file, err)
		}
		if err := cmp.Or(
			join("fee recipient", &agreed.feeRecipient, &recipientFrom, next.feeRecipient, c.file),
			join("gas limit", &agreed.gasLimit, &limitFrom, next.gasLimit, c.file),
		); err != nil {
			return own{}, err
		}
	}
	return agreed, nil
}

func join[T cluster.Address | userfile.Uint](what string, agreed *T, from *string, next T, file string) error {
	var none T
	if next == none {
		return nil
	}
	if *agreed != none && *agreed != next {
		return fmt.Errorf("%s has the %s %v and %s has %v; remove the one that is out of date",
			*from, what, *agreed, file, next)
	}
	*agreed, *from = next, file
	return nil
}

func (c choice) parse(common cluster.Settings) (settings own, err error) {
	if c.feeRecipient != "" {
		if settings.feeRecipient, err = cluster.ParseAddress(c.feeRecipient); err != nil {
			return own{}, err
		}
	}
	if c.gasLimit != "" && settings.gasLimit.UnmarshalJSON([]byte(c.gasLimit)) != nil {
		return own{}, fmt.Errorf("the gas limit %.20q is not a whole number; correct it", c.gasLimit)
	}
	common.Overrides = []cluster.Override{{GasLimit: settings.gasLimit}}
	return settings, common.Validate()
}

// noteDefaults shows where the flags take the place of a file's default_config.
func (f *Folder) noteDefaults(common cluster.Settings) {
	for _, c := range f.defaults {
		var differences []string
		if address, _ := cluster.ParseAddress(c.feeRecipient); c.feeRecipient != "" && address != common.FeeRecipient {
			differences = append(differences,
				fmt.Sprintf("--fee-recipient %s in place of %.42s", common.FeeRecipient, c.feeRecipient))
		}
		if c.gasLimit != "" && c.gasLimit != fmt.Sprint(common.GasLimit) {
			differences = append(differences,
				fmt.Sprintf("--gas-limit %d in place of %.20s", common.GasLimit, c.gasLimit))
		}
		if len(differences) > 0 {
			f.Notes = append(f.Notes, fmt.Sprintf("validators that ran on the default_config of %s now get %s",
				c.file, strings.Join(differences, ", and ")))
		}
	}
}
