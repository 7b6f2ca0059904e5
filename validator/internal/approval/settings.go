package approval

import (
	"cmp"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

const (
	// notice is how long a node only accepts a new fee recipient before it asks for it, so that the
	// other operators know of it by the time they see a block that pays it.
	notice = 3 * time.Second
	// graceEpochs is how many whole epochs the old one stays acceptable after that. A proposer's
	// preferences are signed up to an epoch ahead, and cannot be changed.
	graceEpochs = 2
	// remembered is far longer than any grace.
	remembered = 24 * time.Hour
)

// era is settings that are or were in force.
type era struct {
	motion
	// Learned is when this operator heard that they had won.
	Learned   time.Time `json:"learned"`
	overrides map[int]choice
}

// choice is what a validator's blocks ask for. In an override, zero stands for the cluster's value.
type choice struct {
	feeRecipient cluster.Address
	gasLimit     userfile.Uint
}

func newEra(m motion, learned time.Time) era { return era{m, learned, overridesOf(m.Change.Settings)} }

func overridesOf(s cluster.Settings) map[int]choice {
	overrides := map[int]choice{}
	for _, override := range s.Overrides {
		for _, validator := range override.Validators {
			overrides[validator] = choice{override.FeeRecipient, override.GasLimit}
		}
	}
	return overrides
}

func (e *era) choiceOf(validator int) choice {
	own := e.overrides[validator]
	return choice{cmp.Or(own.feeRecipient, e.Change.FeeRecipient), cmp.Or(own.gasLimit, e.Change.GasLimit)}
}

func (l *Ledger) enact(m motion, now time.Time) {
	l.eras = append(l.eras, newEra(m, now.UTC()))
	for len(l.eras) > 2 && now.Sub(l.eras[1].Learned) > remembered {
		l.eras = l.eras[1:]
	}
}

func (l *Ledger) current() *era { return &l.eras[len(l.eras)-1] }

// InForce returns the settings of the latest change that has won, or else the cluster file's.
func (l *Ledger) InForce() cluster.Settings { return l.current().Change.Settings }

// settings returns what a validator asks for at a moment, and which other addresses it accepts.
func (l *Ledger) settings(validator int, now time.Time, clock func() *signer.Chain) duties.Settings {
	current := len(l.eras) - 1
	for current > 0 && !now.Before(l.eras[current].Learned) && now.Sub(l.eras[current].Learned) < notice {
		current--
	}
	asked := l.eras[current].choiceOf(validator)
	s := duties.Settings{
		FeeRecipient: bellatrix.ExecutionAddress(asked.feeRecipient), GasLimit: uint64(asked.gasLimit),
		Since: time.Unix(int64(l.eras[current].Change.Timestamp), 0),
	}
	for i := range l.eras {
		payee := l.eras[i].choiceOf(validator).feeRecipient
		if payee != asked.feeRecipient && (i > current || inGrace(l.eras[i+1].Learned.Add(notice), now, clock())) {
			s.AlsoAccepted = append(s.AlsoAccepted, bellatrix.ExecutionAddress(payee))
		}
	}
	return s
}

// inGrace turns false only between epochs, so a block that passed consensus still passes at signing.
func inGrace(replaced, now time.Time, chain *signer.Chain) bool {
	if chain == nil {
		return false
	}
	return epochAt(chain, now) <= epochAt(chain, replaced)+graceEpochs
}

// Edit is what an operator asks to change. A zero field changes nothing.
type Edit struct {
	// Validators are positions. Without any, the edit is of the cluster's settings.
	Validators   []int
	FeeRecipient cluster.Address
	GasLimit     uint64
	// Reset first drops what the validators had of their own.
	Reset bool
}

// Draft returns the change that an edit makes of the settings in force. Edits with the same
// outcome give the same change, however they were put.
func (l *Ledger) Draft(edit Edit) (*Change, error) {
	change := l.Unchanged()
	apply := func(c choice) choice {
		return choice{cmp.Or(edit.FeeRecipient, c.feeRecipient), cmp.Or(userfile.Uint(edit.GasLimit), c.gasLimit)}
	}
	if len(edit.Validators) == 0 {
		all := apply(choice{change.FeeRecipient, change.GasLimit})
		change.FeeRecipient, change.GasLimit = all.feeRecipient, all.gasLimit
		return change, l.check(change)
	}
	overrides := overridesOf(change.Settings)
	for _, validator := range edit.Validators {
		if edit.Reset {
			delete(overrides, validator)
		}
		overrides[validator] = apply(overrides[validator])
	}
	change.Overrides = nil
	groups := map[choice]int{}
	for validator := range l.member.Cluster.Validators {
		own := overrides[validator]
		if own == (choice{}) {
			continue
		}
		if _, known := groups[own]; !known {
			groups[own] = len(change.Overrides)
			override := cluster.Override{FeeRecipient: own.feeRecipient, GasLimit: own.gasLimit}
			change.Overrides = append(change.Overrides, override)
		}
		group := &change.Overrides[groups[own]]
		group.Validators = append(group.Validators, validator)
	}
	return change, l.check(change)
}

// openChanges lists each open change once, whatever timestamps it has.
func (l *Ledger) openChanges() (changes []*Change) {
	for _, t := range l.tallies() {
		if l.open(t.change) && !slices.ContainsFunc(changes, t.change.sameContent) {
			changes = append(changes, t.change)
		}
	}
	return changes
}
