package ceremony

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const maxPlanSize = 512 << 20 // it holds a cluster file

// Plan is what a ceremony is to bring about. It is not signed: each participant reads it, and the
// ceremony compares their hashes.
type Plan struct {
	stored.Header
	ID userfile.Hex `json:"id"` // tells apart plans that are otherwise alike
	cluster.Terms
	NewValidators userfile.Uint    `json:"new_validators"`
	Deposit       cluster.Deposit  `json:"deposit,omitzero"`
	Deposits      cluster.Deposits `json:"deposits,omitempty"` // in place of Deposit
	// Helpers are operators of Previous, by number, that hand over their shares as they leave.
	Helpers []int `json:"helpers"`
	// Previous is the cluster whose validators are reshared. It is nil for a first ceremony.
	Previous *cluster.Cluster `json:"previous"`
	// Origin is the cluster of other software that a first ceremony takes over, if any.
	Origin *cluster.Origin `json:"-"`
}

// formatOf keeps version 2 for a file with a deposit for each validator, so that the first release reads the others.
func formatOf(format string, deposits bool) stored.Header {
	if deposits {
		return stored.Header{Format: format, Version: 2}
	}
	return stored.Header{Format: format, Version: 1}
}

func planFormat(deposits bool) stored.Header { return formatOf("dvnode-reshare-plan", deposits) }

// PlanOf returns the plan that makes a definition's cluster.
func PlanOf(d *cluster.Definition) *Plan {
	return &Plan{
		ID: d.ID, Terms: d.Terms, NewValidators: d.Validators, Deposit: d.Deposit, Deposits: d.Deposits,
		Origin: d.Origin,
	}
}

// Change is how a cluster is to differ. Operators are given by name.
type Change struct {
	Remove, Helpers []string
	Add             []cluster.Operator // one that has a member's identity changes its name and addresses
	Settings        cluster.Settings
	NewValidators   int
	Deposit         cluster.Deposit
	Deposits        cluster.Deposits
}

// NewPlan returns a checked plan with a new ID. Newcomers take the numbers of those who leave, so that
// those who stay keep theirs as far as possible.
func NewPlan(previous *cluster.Cluster, change Change) (*Plan, error) {
	p := &Plan{
		Header: planFormat(len(change.Deposits) > 0), ID: make([]byte, 16), Terms: previous.Terms, Previous: previous,
		NewValidators: userfile.Uint(change.NewValidators), Deposit: change.Deposit, Deposits: change.Deposits,
	}
	rand.Read(p.ID)
	p.Settings = change.Settings
	leavers, err := numbersOf(previous, slices.Concat(change.Remove, change.Helpers))
	if err != nil {
		return nil, err
	}
	p.Helpers, _ = numbersOf(previous, change.Helpers)
	operators := slices.Clone(previous.Operators)
	var newcomers []cluster.Operator
	for _, operator := range change.Add {
		switch i, member := previous.Index(operator.Identity); {
		case member && slices.Contains(leavers, i):
			return nil, fmt.Errorf("%s is both removed and added; "+
				"to change its name or addresses, only add its new record", previous.Operators[i].Name)
		case member:
			operators[i] = operator
		default:
			newcomers = append(newcomers, operator)
		}
	}
	p.Operators = nil
	for i, operator := range operators {
		if !slices.Contains(leavers, i) {
			p.Operators = append(p.Operators, operator)
		} else if len(newcomers) > 0 {
			p.Operators, newcomers = append(p.Operators, newcomers[0]), newcomers[1:]
		}
	}
	p.Operators = append(p.Operators, newcomers...)
	return p, p.validate()
}

func numbersOf(c *cluster.Cluster, names []string) (numbers []int, err error) {
	for _, name := range names {
		i := slices.IndexFunc(c.Operators,
			func(o cluster.Operator) bool { return strings.EqualFold(o.Name, strings.TrimSpace(name)) })
		if i < 0 {
			return nil, fmt.Errorf("the cluster has no operator named %.50q; choose from %s",
				name, nameList(c.Operators))
		}
		numbers = append(numbers, i)
	}
	slices.Sort(numbers)
	return slices.Compact(numbers), nil
}

func nameList(operators []cluster.Operator) string {
	names := make([]string, len(operators))
	for i, operator := range operators {
		names[i] = operator.Name
	}
	return strings.Join(names, ", ")
}

// ReadPlan reads and checks a reshare's plan.
func ReadPlan(path string) (*Plan, error) {
	p := new(Plan)
	if err := stored.Read(path, maxPlanSize, planFormat(true), p); err != nil {
		return nil, err
	}
	if p.Previous == nil || p.Previous.Verify() != nil {
		return nil, fmt.Errorf("the cluster file within %s is damaged or was edited; ask for the plan again", path)
	}
	p.TidyNames()
	if err := p.validate(); err != nil {
		return nil, fmt.Errorf("cannot use %s: %w", path, err)
	}
	return p, nil
}

func (p *Plan) validate() error {
	if err := p.Validate(len(p.Previous.Validators) + int(min(p.NewValidators, 1<<30))); err != nil {
		return err
	}
	if p.Network != p.Previous.Network {
		return errors.New("a reshare cannot move validators to another network")
	}
	for i, helper := range p.Helpers {
		if helper < 0 || helper >= len(p.Previous.Operators) || slices.Index(p.Helpers, helper) != i ||
			p.stays(p.Previous.Operators[helper]) {
			return errors.New("a helper must be an operator that leaves")
		}
	}
	if present := len(p.Previous.Operators) - len(p.leavers()) + len(p.Helpers); present < p.Previous.Threshold() {
		return fmt.Errorf("it takes %d of the present operators to hand the keys over, and only %d would take part; "+
			"name %d of those who leave with --helper",
			p.Previous.Threshold(), present, p.Previous.Threshold()-present)
	}
	return p.definition().EachDeposit().Validate(p.Network, int(p.NewValidators))
}

func (p *Plan) stays(operator cluster.Operator) bool {
	_, stays := p.Index(operator.Identity)
	return stays
}

func (p *Plan) leavers() []cluster.Operator {
	return slices.DeleteFunc(slices.Clone(p.Previous.Operators), p.stays)
}

// Participants returns the new cluster's operators, and after them the helpers.
func (p *Plan) Participants() []cluster.Operator {
	participants := slices.Clone(p.Operators)
	for _, helper := range p.Helpers {
		participants = append(participants, p.Previous.Operators[helper])
	}
	return participants
}

// Encode returns the plan's file.
func (p *Plan) Encode() ([]byte, error) {
	text, err := json.MarshalIndent(p, "", "  ")
	return append(text, '\n'), err
}

func (p *Plan) definition() *cluster.Definition {
	return &cluster.Definition{
		ID: p.ID, Validators: p.NewValidators, Deposit: p.Deposit, Deposits: p.Deposits,
		Terms: p.Terms, Origin: p.Origin,
	}
}

// Hash is the same for two participants exactly if their plans mean the same.
func (p *Plan) Hash() cluster.Hash {
	if p.Previous == nil {
		return p.definition().Hash()
	}
	return sha256.Sum256(fmt.Appendf(nil, "dvnode/reshare-plan/1\n%s\n%s\n%v",
		p.definition().Hash(), p.Previous.Hash, p.Helpers))
}

// noun is what users call the file.
func (p *Plan) noun() string {
	if p.Previous == nil {
		return "definition"
	}
	return "plan"
}

// Describe sets the plan out for a person to check.
func (p *Plan) Describe() string {
	if p.Previous == nil {
		return p.definition().Describe()
	}
	var text strings.Builder
	fmt.Fprintf(&text, "Plan           %s, to replace cluster %s\n", p.Hash().Grouped(), p.Previous.Hash.Short())
	joiners := slices.DeleteFunc(slices.Clone(p.Operators), func(o cluster.Operator) bool {
		_, member := p.Previous.Index(o.Identity)
		return member
	})
	line := func(label string, operators []cluster.Operator) {
		if len(operators) > 0 {
			fmt.Fprintf(&text, "%-14s %s\n", label, nameList(operators))
		}
	}
	line("Leaving", p.leavers())
	line("Helping", p.Participants()[len(p.Operators):])
	line("Joining", joiners)
	text.WriteString(p.Terms.Describe())
	fmt.Fprintf(&text, "Validators     %d that keep their public keys, and %d new\n",
		len(p.Previous.Validators), p.NewValidators)
	if p.NewValidators > 0 {
		text.WriteString(p.definition().EachDeposit().Describe(p.Network, len(p.Previous.Validators)))
	}
	return text.String()
}
