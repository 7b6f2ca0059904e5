package ops

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/internal/version"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/ceremony"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/peering"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// DefaultCeremonyTimeout is the timeout of a CeremonyConfig that names none.
const DefaultCeremonyTimeout = time.Hour

// ceremonyProtocol stands in for the cluster's hash on a ceremony's links. It is the same for all
// ceremonies, so that operators with different files still meet and can tell each other so.
const ceremonyProtocol = "dvnode/ceremony/1"

// CeremonyConfig is one operator's part in DKG or Reshare.
type CeremonyConfig struct {
	DataDir string
	// File is the definition or the plan.
	File               string
	SharesPasswordFile string
	// Brought is for a definition that moves a cluster in.
	Brought Brought
	peering.Links
	// Yes agrees to the file unasked. Otherwise the answer is read from Answers.
	Yes     bool
	Answers io.Reader
	// Timeout is the longest wait for the others at any one step.
	Timeout time.Duration
	// Finish is the cluster file of an operator that finished. It ends a broken ceremony without the network.
	Finish string
	// Abandon gives up an earlier ceremony that nobody finished.
	Abandon bool
	Console cli.Console
}

// DKG makes a new cluster's keys together with its other operators, so that nobody ever holds one whole.
func DKG(ctx context.Context, config CeremonyConfig) error {
	definition, err := cluster.ReadDefinition(config.File)
	if err != nil {
		return err
	}
	if err := config.Brought.check(definition.Origin); err != nil {
		return err
	}
	return config.hold(ctx, ceremony.PlanOf(definition))
}

// Reshare replaces a cluster, together with the others, by the one in a plan from PlanReshare.
func Reshare(ctx context.Context, config CeremonyConfig) error {
	plan, err := ceremony.ReadPlan(config.File)
	if err != nil {
		return err
	}
	return config.hold(ctx, plan)
}

func (c CeremonyConfig) hold(ctx context.Context, plan *ceremony.Plan) error {
	if c.Timeout < 0 {
		return errors.New("--timeout cannot be negative; give a time such as 30m")
	}
	dir, err := datadir.Lock(c.DataDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	config := ceremony.Config{
		Plan: plan, Dir: dir, Abandon: c.Abandon, Timeout: cmp.Or(c.Timeout, DefaultCeremonyTimeout),
		Options: datadir.Options{PasswordFile: c.SharesPasswordFile, Progress: c.Console.Err},
		Say:     func(line string) { cli.Say(c.Console, line) },
		Bring:   bringer{c.Brought, plan, c.Console}.bring,
		Confirm: func(self int) error { return c.confirm(ctx, dir, plan, self) },
		Connect: func(self int, receive func(int, []byte)) (ceremony.Link, error) {
			links := p2p.Config{
				Cluster: sha256.Sum256([]byte(ceremonyProtocol)), Self: self, Identity: dir.Identity,
				Auth: p2p.HMAC, Version: version.String(), Receive: receive,
			}
			if err := peering.Configure(c.Links, &links, plan.Participants()); err != nil {
				return nil, err
			}
			return peering.Join(ctx, links)
		},
	}
	var outcome ceremony.Outcome
	if c.Finish == "" {
		outcome, err = ceremony.Run(ctx, config)
	} else {
		outcome, err = ceremony.Finish(config, c.Finish)
	}
	if err == nil {
		c.report(outcome)
	}
	return err
}

// noteSettings points out what is easy to overlook in a plan: that it pays somebody else.
func (c CeremonyConfig) noteSettings(dir *datadir.Dir, plan *ceremony.Plan) error {
	member, err := dir.Member()
	if err != nil {
		return nil // a newcomer has nothing to compare with
	}
	present, err := approval.InForce(member)
	if err != nil {
		return err
	}
	before, beforeErr := json.Marshal(present)
	after, afterErr := json.Marshal(plan.Settings.OfFirst(len(member.Cluster.Validators)))
	if !bytes.Equal(before, after) {
		cli.Warn(c.Console, "this plan changes the fee recipient or gas limit, or predates a change; "+
			"until now they were as follows")
		cli.Tell(c.Console, present.Describe())
	}
	return errors.Join(beforeErr, afterErr)
}

func (c CeremonyConfig) confirm(ctx context.Context, dir *datadir.Dir, plan *ceremony.Plan, self int) error {
	cli.Tell(c.Console, fmt.Sprintf("%s\nYou are %s.\n", plan.Describe(), plan.Participants()[self].Name))
	if err := c.noteSettings(dir, plan); err != nil {
		return err
	}
	if c.Yes {
		return nil
	}
	cli.Tell(c.Console, "Compare the whole first line with the other operators. Do you agree to all of this? "+
		"Type yes: ")
	agreed, err := cli.ReadYes(ctx, c.Answers)
	if err == nil && !agreed {
		cli.Tell(c.Console, "\n")
		return errors.New("you did not agree, so no keys were made; type yes, or give --yes")
	}
	return err
}

func (c CeremonyConfig) report(outcome ceremony.Outcome) {
	if len(outcome.Unconfirmed) > 0 {
		cli.Warn(c.Console, fmt.Sprintf("no word came that %s finished; "+
			"whoever has not can end the ceremony alone, with --finish and a copy of the new cluster.json",
			strings.Join(outcome.Unconfirmed, ", ")))
	}
	member := outcome.Member
	if member == nil {
		cli.Printf(c.Console, "The keys are handed over to cluster %s, and the shares in %s are retired.\n",
			outcome.Cluster.Short(), c.DataDir)
		return
	}
	cli.Printf(c.Console, "Cluster %s is ready, with %s and %s.\n", outcome.Cluster.Short(),
		status.Count(len(member.Cluster.Operators), "operator"),
		status.Count(len(member.Cluster.Validators), "validator"))
	if outcome.DepositData != "" {
		cli.Printf(c.Console, "Deposit data: %s. Every operator has the same file; deposit it only once.\n",
			outcome.DepositData)
	}
	cli.Printf(c.Console, "Back up %[1]s. Then run: dvnode run --data-dir %[1]s --beacon URL\n", c.DataDir)
}
