package clustertest_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/ops"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const backupPassword = "correct horse battery"

func backUp(c *clustertest.Cluster, o *clustertest.Operator) (file string) {
	c.Helper()
	file = filepath.Join(c.TempDir(), "backup")
	o.Do(func(cmd clustertest.Command) error {
		config := ops.BackupConfig{DataDir: cmd.Dir, Out: file, Answers: strings.NewReader(backupPassword)}
		return ops.BackupWith(cmd.Ctx, config, 1)
	})
	return file
}

func restore(o *clustertest.Operator, file, into string) (string, error) {
	return o.Try(func(cmd clustertest.Command) error {
		return ops.Restore(cmd.Ctx, ops.RestoreConfig{
			DataDir: into, File: file, Answers: strings.NewReader(backupPassword), Console: cmd.Console,
		})
	})
}

func refusesRestore(c *clustertest.Cluster, o *clustertest.Operator, file, why string) {
	c.Helper()
	into := filepath.Join(c.TempDir(), "new")
	printed, err := restore(o, file, into)
	if left, _ := os.ReadDir(filepath.Dir(into)); err == nil || len(left) > 0 {
		c.Fatalf("it was restored, or left %v: %s", left, printed)
	}
	c.Says(err.Error(), why)
}

// loseDisk restores an operator in the place of its data directory.
func loseDisk(c *clustertest.Cluster, o *clustertest.Operator, file string) (printed string) {
	c.Helper()
	c.Check(os.RemoveAll(o.Config.DataDir))
	printed, err := restore(o, file, o.Config.DataDir)
	c.Check(err)
	return printed
}

func TestOperatorWhoseDiskIsLostIsBackInTwoCommands(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 8, House: 24, FirstSlot: 7}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		lost := c.Operators[3]
		c.Until(7.5)
		file := backUp(c, lost)
		c.Until(9.5)
		refusesRestore(c, lost, file, "old node is still linked to node0, node1 and node2")

		lost.Kill()
		c.Until(10.5)
		printed := loseDisk(c, lost, file)
		if c.Says(printed, "from the other operators and the clock"); strings.Contains(printed, "watches") {
			c.Errorf("three healthy operators did not vouch for the keys: %s", printed)
		}
		logged := len(lost.Log())
		lost.Config.Doppelganger = true // The keys were split, and the backup tells of no watch.
		lost.Start()
		for c.Now() < 15.5 {
			c.Play(1)
			for _, o := range []*clustertest.Operator{lost, c.Operators[0]} {
				if s := o.Status(); s.Level == status.Fail || s.State == status.StateLost ||
					s.State == status.StateWatching {
					c.Errorf("in slot %d, %s raises an alarm: %+v", c.Slot(), o, s.Verdict)
				}
			}
		}
		c.Says(lost.Status().Headline, "rejoins with the next epoch")
		c.Says(lost.NotReady(), "again from slot 16")
		for _, report := range lost.Reports() {
			if kind := report.Kind.String(); report.Slot > 10 && kind == "attestation" && len(report.Signers) == 4 {
				c.Errorf("it attested in slot %d, having forgotten the epoch", report.Slot)
			}
		}

		c.Until(15.9)
		c.Operators[1].Kill() // From here on, every duty takes the restored operator.
		c.NothingMissed(7, 20)
		since := lost.Log()[logged:]
		if strings.Contains(since, "level=ERROR") || strings.Contains(since, "refused") || lost.NotReady() != "" ||
			lost.Metric("dvnode_slashing_refusals_total") != 0 {
			c.Errorf("a false alarm: %s\n%s", lost.NotReady(), since)
		}
	})
}

// The others say that the backup is out of date. If they are not asked, the watch sees the keys in use.
func TestBackupFromBeforeAReshareNeverSigns(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{
		Preset: chain.Minimal, Validators: 4, House: 28, FirstSlot: 7, Create: byCeremony, Manual: true,
		Node: func(_ int, config *node.Config) { config.Doppelganger = true },
	}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		old := c.Operators[3]
		file := backUp(c, old)
		plan := ops.PlanConfig{DataDir: c.Operators[0].Config.DataDir, Out: filepath.Join(c.TempDir(), "plan.json")}
		c.Check(ops.PlanReshare(plan))
		together(c, c.Operators, func(cmd clustertest.Command) error {
			return ops.Reshare(cmd.Ctx, ceremonyOf(cmd, plan.Out))
		})
		for _, o := range c.Operators[:3] {
			o.Start()
		}
		c.Play(0.5)
		refusesRestore(c, old, file, "from before a reshare")

		c.Check(os.RemoveAll(old.Config.DataDir))
		c.Says(old.Do(func(cmd clustertest.Command) error {
			return ops.Restore(cmd.Ctx, ops.RestoreConfig{
				DataDir: cmd.Dir, File: file, Answers: strings.NewReader(backupPassword), Offline: true,
				Console: cmd.Console,
			})
		}), "first watches the chain")
		old.Start()
		c.Until(float64(c.NextAttestation(c.Slot()/8*8+8)) + 2)
		c.Says(old.NotReady(), "live elsewhere")
	})
}
