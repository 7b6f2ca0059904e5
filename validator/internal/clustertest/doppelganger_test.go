package clustertest_test

import (
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/ops"
)

// withOriginal gives the scenario a cluster that watches for doppelgangers and has not started, and a running
// one on the same keys, which stands for the client that they came from.
func withOriginal(t *testing.T, scenario func(c *clustertest.Cluster, original []*clustertest.Operator)) {
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 2, House: 14, FirstSlot: 6, Manual: true}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		for _, o := range c.Operators {
			o.Config.Doppelganger = true
		}
		original := c.Deal()[:3]
		startAll(original)
		scenario(c, original)
	})
}

func killAll(operators []*clustertest.Operator) {
	for _, o := range operators {
		o.Kill()
	}
}

func TestDoppelgangerIsSeen(t *testing.T) {
	t.Parallel()
	withOriginal(t, func(c *clustertest.Cluster, original []*clustertest.Operator) {
		first := c.Operators[0]
		startAll(c.Operators)
		for _, o := range c.Operators {
			o.AwaitStatus("live elsewhere in epoch")
			c.Says(o.NotReady(), "live elsewhere")
		}
		c.Eventually("the log says why", func() bool {
			return strings.Contains(first.Log(), "dvnode doppelganger clear")
		})
		c.Says(first.Do(func(cmd clustertest.Command) error {
			return ops.WriteStatus(cmd.Ctx, cmd.Console.Out, cmd.Dir, false)
		}), "live elsewhere")
		c.Until(float64(c.Slot()) + 0.95)
		killAll(original)

		// Neither a restart nor the flag gets round a sighting.
		for _, o := range c.Operators {
			o.Config.Doppelganger = false
			o.Restart()
		}
		first.AwaitStatus("live elsewhere in epoch")
		c.NothingSigned(c.Slot()+1, c.NextAttestation(c.Slot()+2))
		for _, o := range c.Operators {
			o.Stop()
			history, err := ops.ExportSlashing(o.Config.DataDir)
			c.Check(err)
			if strings.Contains(string(history), "target_epoch") || strings.Contains(string(history), `"slot"`) {
				c.Errorf("%s has signed: %s", o, history)
			}
			o.Config.Doppelganger = true
			o.Start()
			o.AwaitStatus("live elsewhere in epoch")
		}

		watched := c.Slot()/8*8 + 8
		for _, o := range c.Operators {
			c.Says(o.Do(func(cmd clustertest.Command) error { return ops.ClearSighting(cmd.Ctx, cmd.Approval()) }),
				"Cleared")
		}
		c.NothingSigned(watched, watched+12)
		first.AwaitReady()
		c.NothingMissed(c.Slot()+4, c.NextAttestation(c.Slot()+4))
	})
}

func TestDoppelgangerWatchEnds(t *testing.T) {
	t.Parallel()
	withOriginal(t, func(c *clustertest.Cluster, original []*clustertest.Operator) {
		// The original votes in the very epoch in which the watch is started.
		voted := c.NextAttestation(8)
		c.Until(float64(voted) + 0.9)
		if killAll(original); c.Peek(voted, voted).Attestation.Done == 0 {
			c.Fatalf("the original did not vote")
		}
		startAll(c.Operators[:3])
		c.Operators[0].AwaitStatus("has covered epochs 2 and 3")
		c.Until(26)
		c.Operators[3].Start() // By itself it would watch epochs 4 and 5, and see the others.
		c.NothingSigned(voted+1, 29)
		c.NothingMissed(35, c.NextAttestation(35))
		c.Says(c.Operators[3].Log(), "other operators have finished theirs")

		// What is finished stays finished, with nobody to ask.
		killAll(c.Operators)
		startAll(c.Operators[1:])
		c.NothingMissed(c.Slot()+3, c.NextAttestation(c.Slot()+3))
	})
}
