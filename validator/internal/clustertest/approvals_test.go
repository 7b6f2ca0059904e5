package clustertest_test

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/ops"
)

const (
	newRecipient   = "0x1111111111111111111111111111111111111111"
	rivalRecipient = "0x2222222222222222222222222222222222222222"
	ownRecipient   = "0x3333333333333333333333333333333333333333"
)

// exitOf is `dvnode exit --yes`, with --all if no key is given.
func exitOf(keys ...string) func(clustertest.Command) error {
	return func(cmd clustertest.Command) error { return ops.Exit(cmd.Ctx, cmd.Approval(), keys, keys == nil) }
}

// approvalOf is `dvnode settings approve --yes`.
func approvalOf(change ops.SettingsChange) func(clustertest.Command) error {
	return func(cmd clustertest.Command) error { return ops.ApproveSettings(cmd.Ctx, cmd.Approval(), change) }
}

func awaitExits(c *clustertest.Cluster, count int) {
	c.Helper()
	c.Eventually("the exits are included", func() bool { return c.Peek(0, 0).ExitsIncluded >= count })
	if report := c.Peek(0, 0); report.Exits != count {
		c.Errorf("%d validators' exits went out, not %d", report.Exits, count)
	}
}

func TestExitTakesAThreshold(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Validators: 4}, func(c *clustertest.Cluster) {
		exit := exitOf(c.Validators[2].PublicKey.String())
		c.Until(0)
		c.Says(c.Operators[0].Do(exit), "the running node passes it on")
		c.Operators[1].Do(exit)
		c.Operators[3].AwaitStatus("approved by operator 0 (node0) and operator 1 (node1), and it takes 1 more")
		if c.Play(3); c.Peek(0, 0).Exits > 0 {
			c.Fatalf("the exit went out with two approvals")
		}

		// The two who approved never come back, so the others must have kept their partial signatures.
		for _, o := range c.Operators {
			o.Kill()
		}
		c.Operators[3].Start()
		c.Operators[3].AwaitStatus("it takes 1 more")
		printed := c.Operators[2].Do(exit)
		c.Says(printed, "approved by operator 0 (node0), operator 1 (node1) and operator 2 (node2), which is enough")
		c.Says(printed, "handed to operator 3")
		c.Operators[2].Start()
		awaitExits(c, 1)
		if report := c.Peek(0, 0); report.Rejected > 0 {
			c.Errorf("the chain rejected %q", report.RejectedReasons)
		}
	})
}

// A block has room for 16 exits.
func TestExitOfAllWaitsForPendingValidators(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Validators: 20, FirstSlot: 60, Manual: true, Chain: func(c *chain.Config) {
		c.Validators[0].Activation = 2
		c.Validators[1].Deposit, c.Validators[1].Activation = 2, 2
	}}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.Says(c.Operators[0].Do(exitOf()), "It counts once you start the node")
		startAll(c.Operators[:3])
		c.Operators[1].AwaitStatus("exit of all 20 validators: approved by operator 0 (node0),")
		c.Operators[1].Do(exitOf())
		c.Says(c.Operators[3].Do(exitOf()), "handed to")
		c.Operators[2].AwaitStatus("it goes out once the chain shows the validator as active")
		awaitExits(c, 20)
		if reasons := c.Peek(0, 0).RejectedReasons; strings.Contains(strings.Join(reasons, " "), "active") {
			c.Errorf("the chain rejected %q", reasons)
		}
	})
}

func TestFeeRecipientChanges(t *testing.T) {
	t.Parallel()
	for name, setup := range map[string]clustertest.Setup{
		"local blocks": {}, "builder": {Node: withBuilder}, "gloas": {GloasEpoch: 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			setup.Preset, setup.Validators, setup.House, setup.FirstSlot = chain.Minimal, 2, 1, 6
			clustertest.Run(t, setup, changeFeeRecipient)
		})
	}
}

func paidOnly(c *clustertest.Cluster, report *chain.Report, addresses ...string) {
	c.Helper()
	paid := slices.Sorted(maps.Keys(report.FeeRecipients))
	if len(paid) == 0 || slices.ContainsFunc(paid, func(a string) bool { return !slices.Contains(addresses, a) }) {
		c.Errorf("slots %d to %d paid %v, and may pay only %v", report.From, report.To, report.FeeRecipients, addresses)
	}
}

func changeFeeRecipient(c *clustertest.Cluster) {
	builder, first := c.Operators[0].Config.Builder, c.Setup.FirstSlot
	approve := func(operator int, address string) {
		c.Operators[operator].Do(approvalOf(ops.SettingsChange{FeeRecipient: address}))
	}
	c.SetBeacons(chain.Faults{Builder: builder})
	c.Until(float64(first) + 0.5)
	approve(3, rivalRecipient)
	c.Operators[3].Stop()
	approve(0, newRecipient)
	approve(1, newRecipient)
	c.Operators[2].AwaitStatus(
		newRecipient + ": approved by operator 0 (node0) and operator 1 (node1), and it takes 1 more")
	// Too few have approved this address, whatever a beacon node makes of it.
	c.Beacon(0).Set(chain.Faults{FeeRecipient: newRecipient})
	c.Play(4)
	c.Beacon(0).Set(chain.Faults{Builder: builder})
	paidOnly(c, c.Peek(first, c.Slot()), clustertest.FeeRecipient)

	if !builder { // What a builder's block pays cannot be checked.
		c.Beacon(1).Set(chain.Faults{FeeRecipient: clustertest.FeeRecipient})
	}
	approve(2, newRecipient)
	c.Operators[0].AwaitStatus(`"fee_recipient":"` + newRecipient)
	won := c.Slot()

	// The operator who was away comes back, and is then needed for the quorum.
	c.Play(2)
	c.Operators[3].Start()
	c.Operators[3].AwaitReady()
	c.Operators[3].AwaitStatus(`"fee_recipient":"` + newRecipient)
	c.Until(float64(c.Slot()+1) + 0.9)
	c.Operators[0].Stop()

	// By now the old address is refused.
	settled := (won+4)/8*8 + 25
	report := c.Report(settled, settled+4)
	if paidOnly(c, report, newRecipient); builder && report.Blinded == 0 {
		c.Errorf("no block came from the builder")
	}
	report = c.Peek(first, settled+4)
	paidOnly(c, report, clustertest.FeeRecipient, newRecipient)
	if b := report.Block; len(b.Missed) > 0 || *b.Included < *b.Expected {
		c.Errorf("of %d blocks %d were included, and %v missed", *b.Expected, *b.Included, b.Missed)
	}
	for _, reason := range report.RejectedReasons {
		if regexp.MustCompile(`(?i)block|regist|prepar|preferences`).MatchString(reason) {
			c.Errorf("the chain rejected: %s", reason)
		}
	}
}

func TestSettingsOfSingleValidators(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Validators: 4, House: 1, Manual: true}, func(c *clustertest.Cluster) {
		keys := []string{c.Validators[0].PublicKey.String(), c.Validators[1].PublicKey.String()}
		change := ops.SettingsChange{Validators: keys, FeeRecipient: ownRecipient, GasLimit: 45_000_000}
		// Nobody can reach anybody, so each dates the change differently.
		for _, o := range c.Operators[:3] {
			c.Says(o.Do(approvalOf(change)), "It counts once you start the node")
		}
		for _, o := range c.Operators {
			o.Config.Graffiti = "the others"
			o.Config.ValidatorGraffiti = []string{keys[0] + "=singled out", keys[1] + "=singled out"}
			o.Start()
		}
		c.Operators[3].AwaitStatus(`"overridden":2`)
		report := c.NothingMissed(c.Slot()+3, c.Slot()+10)
		own, rest := report.FeeRecipients[ownRecipient], report.FeeRecipients[clustertest.FeeRecipient]
		if own == 0 || rest == 0 || own+rest != report.Block.Done ||
			own != report.Graffiti["singled out"] || rest != report.Graffiti["the others"] {
			c.Errorf("the blocks paid %v, with the graffiti %v", report.FeeRecipients, report.Graffiti)
		}
	})
}
