package ops

import (
	"errors"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/ceremony"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// PlanConfig says how a cluster is to change. With no change, a reshare only renews the shares.
type PlanConfig struct {
	// DataDir is any operator's. Its node may be running.
	DataDir string
	// Remove names the operators that leave without taking part, and Helpers those that take part.
	Remove, Helpers []string
	// Add has the newcomers' lines from Identity.
	Add           []string
	NewValidators int
	Deposit       Deposit
	// ValidatorsFile is a CSV file with a row for each new validator. Deposit then fills its empty cells.
	ValidatorsFile string
	// Out is a file that does not exist.
	Out     string
	Console cli.Console
}

// PlanReshare writes the file that every participant brings to Reshare.
func PlanReshare(config PlanConfig) error {
	member, err := datadir.Inspect(config.DataDir)
	if err != nil {
		return err
	}
	change := ceremony.Change{Remove: config.Remove, Helpers: config.Helpers, NewValidators: config.NewValidators}
	if change.Settings, err = approval.InForce(member); err != nil {
		return err
	}
	if change.Add, err = parseRecords("--add", config.Add); err != nil {
		return err
	}
	switch {
	case config.NewValidators < 0:
		return errors.New("a reshare cannot remove validators; end them with 'dvnode exit'")
	case config.NewValidators > 0 || config.ValidatorsFile != "":
		added := newValidators{
			config.NewValidators, config.Deposit, config.ValidatorsFile, len(member.Cluster.Validators),
		}
		change.Deposit, change.Deposits, change.NewValidators, err =
			added.plan(member.Cluster.Network, &change.Settings, config.Console)
	case config.Deposit != Deposit{}:
		err = errors.New("a withdrawal address and an amount apply only to new validators, " +
			"and cannot be changed for the others; give --add-validators, or leave them out")
	}
	if err != nil {
		return err
	}
	plan, err := ceremony.NewPlan(member.Cluster, change)
	if err != nil {
		return err
	}
	file, err := plan.Encode()
	if err != nil {
		return err
	}
	if err := safefile.Create(config.Out, file, 0o644); err != nil {
		return err
	}
	cli.Printf(config.Console, "%s\nSend %s to every participant. Then all stop their nodes and run: dvnode reshare "+
		"--data-dir DIR --plan FILE\n", plan.Describe(), config.Out)
	return nil
}
