package promises

import (
	"fmt"
	"slices"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/testing/release"
)

const (
	secondRecipient = "0x2222222222222222222222222222222222222222"
	thirdRecipient  = "0x3333333333333333333333333333333333333333"
)

// While an operator is down for its upgrade, every duty takes all the other three. So old and new
// must have understood each other, and not merely have left the work to a majority.
func TestUpgradeOneOperatorAtATime(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs on a real clock")
	}
	released, working := release.Binary(t), release.WorkingBinary(t)
	c := startCluster(t, released)
	first := c.slot() + 1
	c.awaitBlock(firstRecipient)
	served := c.operators[0].served()

	for i, o := range c.operators {
		o.stop()
		c.awaitBlock("")
		o.start(working)
		c.awaitReady()
		t.Logf("slot %d: %d old and %d new", c.slot(), len(c.operators)-i-1, i+1)
		switch i {
		case 1:
			approveAtTwoAndTwo(c)
		case 2:
			presignBesideAnOldNode(c)
		}
	}
	// What was approved before an upgrade holds after it.
	c.awaitRecipient(thirdRecipient)
	for i, o := range c.operators {
		c.await(fmt.Sprintf("operator %d has chosen a block", i), func() bool {
			latest := o.status().Blocks.Latest
			return len(latest) > 0 && latest[0].Operator != nil
		})
	}
	last := c.awaitBlock(thirdRecipient)
	for _, broken := range c.operators[0].served().Breaks(served) {
		t.Errorf("since the upgrade, %s", broken)
	}
	c.requireNothingMissed(first, last)
}

// approveAtTwoAndTwo has each side begin an exit and a change, which need an approval from the other.
func approveAtTwoAndTwo(c *cluster) {
	for i, round := range []struct {
		approvers []int
		recipient string
	}{{[]int{0, 1, 2}, secondRecipient}, {[]int{3, 2, 1}, thirdRecipient}} {
		for _, approver := range round.approvers {
			c.operators[approver].do("exit", "--yes", "--validator", c.validators[i].PublicKey.String())
			c.operators[approver].do("settings", "approve", "--yes", "--fee-recipient", round.recipient)
		}
		c.awaitRecipient(round.recipient)
		c.await(fmt.Sprint("the chain has included the exit approved by ", round.approvers), func() bool {
			return c.chain.Report(0, 0).ExitsIncluded > i
		})
		c.awaitBlock(round.recipient)
		c.t.Logf("slot %d: operators %v have exited a validator and changed the fee recipient",
			c.slot(), round.approvers)
	}
}

// presignBesideAnOldNode has an exit signed that requireNothingMissed must not find on the chain.
func presignBesideAnOldNode(c *cluster) {
	for _, o := range c.operators[:3] {
		o.do("exit", "--presign", "--yes", "--validator", c.validators[2].PublicKey.String())
	}
	o, out := c.operators[0], c.t.TempDir()
	c.await("the pre-signed exit can be exported", func() bool {
		return command(c.t, o.process.Path, "exit", "export", "--data-dir", o.dir, "--out", out).Run() == nil
	})
}

func (c *cluster) requireNothingMissed(first, last phase0.Slot) {
	c.await("the last attestations can be in a block", func() bool {
		return c.chain.Report(0, 0).HeadSlot > uint64(last)
	})
	report := c.chain.Report(first, last)
	for kind, tally := range report.Tallies() {
		if len(tally.Missed) > 0 {
			c.t.Errorf("%s: missed {slot validator} %v", kind, tally.Missed)
		}
		// A sync message has one block to get into, which a busy machine can cost it.
		if (kind == "attestation" || kind == "block") && *tally.Included < *tally.Expected {
			c.t.Errorf("%s: %d of %d were included", kind, *tally.Included, *tally.Expected)
		}
		if tally.Done == 0 && kind != "payload_attestation" && kind != "envelope" {
			c.t.Errorf("%s: none was done", kind)
		}
		c.t.Logf("slots %d to %d: %s: %d done, the latest after %d ms", first, last, kind, tally.Done, tally.MaxMS)
	}
	for recipient := range report.FeeRecipients {
		if !slices.Contains([]string{firstRecipient, secondRecipient, thirdRecipient}, recipient) {
			c.t.Errorf("a block paid %s", recipient)
		}
	}
	if report.Slashable > 0 || report.WrongSource > 0 || report.Exits != 2 {
		c.t.Errorf("%d votes had a wrong source, %d validators exited, and this was slashable: %q",
			report.WrongSource, report.Exits, report.SlashableDetails)
	}
}
