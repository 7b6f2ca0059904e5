package clustertest_test

import (
	"net/http"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/node"
)

func withBuilder(_ int, config *node.Config) { config.Builder = true }

// The experiment of the Alea-BFT paper, while the chain forks to Gloas. It finalizes only by the cluster's votes.
func TestOperatorsAreKilledAndNothingIsMissed(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 6, House: 4, SyncSeats: 1, GloasEpoch: 2}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.Until(11)
		c.Operators[1].Kill()
		c.Until(21)
		c.Operators[1].Start()
		c.Operators[1].AwaitReady()
		c.Operators[2].Kill()
		report := c.Perfect(0, 30)
		requireEveryKind(c, report)
		requirePaid(c, report)
		if report.FinalizedEpoch == 0 {
			c.Errorf("the chain has not finalized by slot %d", report.CurrentSlot)
		}
		if all := len(c.Validators); report.Preparations != all || report.AttestationSubscriptions != all ||
			report.SyncSubscriptions == 0 || report.ProposerPreferences == 0 {
			c.Errorf("the chain was not told all that it needs ahead of time: %+v", report)
		}
	})
}

func TestEveryDutyAcrossTheFork(t *testing.T) {
	t.Parallel()
	for name, setup := range map[string]clustertest.Setup{
		"fast":            {SyncSeats: 4},
		"paper":           {SyncSeats: 1, Mode: "paper"},
		"seven operators": {SyncSeats: 1, Operators: 7},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			setup.FirstSlot, setup.GloasEpoch, setup.House = 29, 1, 4
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				report := c.Perfect(29, 34)
				if requirePaid(c, report); name == "fast" {
					requireEveryKind(c, report)
				}
			})
		})
	}
}

// The cluster's seats go to another validator at the same moment as the chain forks.
func TestSyncCommitteeChanges(t *testing.T) {
	t.Parallel()
	const period = 256 * 32
	setup := clustertest.Setup{FirstSlot: period - 4, GloasEpoch: 256, Validators: 4, SyncSeats: 2}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		if report := c.Perfect(period-4, period+2); report.SyncMessage.Done != 7 || report.SyncSubscriptions != 2 {
			c.Errorf("%d sync messages, and %d validators subscribed",
				report.SyncMessage.Done, report.SyncSubscriptions)
		}
	})
}

func TestBuildersBlobsAndALostQuorum(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{
		Preset: chain.Minimal, Validators: 6, House: 1, SyncSeats: 1, Mode: "paper", FirstSlot: 2, GloasEpoch: 1,
		Node: func(_ int, config *node.Config) { config.Builder, config.Graffiti = true, "from the test" },
	}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.SetBeacons(chain.Faults{Builder: true, Blobs: 2})
		c.Until(5.9)
		c.SetBeacons(chain.Faults{Blobs: 2}) // The builder offers nothing more.
		report := c.Perfect(2, 8)
		requirePaid(c, report)
		if blocks := report.Block.Done; report.Registrations != len(c.Validators) || report.Blinded == 0 ||
			report.Blinded == blocks || report.Blobs != 2*blocks || report.Graffiti["from the test"] != blocks {
			c.Errorf("want builders' and local blocks, with blobs and graffiti: %+v", report)
		}

		c.Operators[2].Kill()
		c.Operators[3].Stop()
		c.NothingSigned(11, 12)
		c.Says(c.Operators[0].NotReady(), "quorum")
		if code, _ := c.Operators[0].Get("/livez"); code != http.StatusOK {
			c.Errorf("/livez without a quorum: %d", code)
		}
		c.Operators[2].Start()
		c.Operators[2].AwaitReady()
		c.Perfect(c.Slot()+1, c.Slot()+2)
	})
}

func TestBuilderAcrossTheFork(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Validators: 4, House: 1, FirstSlot: 28, GloasEpoch: 1, Node: withBuilder}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.SetBeacons(chain.Faults{Builder: true})
		c.Until(30)
		c.Operators[0].Kill()
		requirePaid(c, c.Perfect(28, 35))
		if fulu, gloas := c.Peek(28, 31), c.Peek(32, 35); fulu.Blinded == 0 || gloas.Blinded == 0 ||
			fulu.Registrations == 0 {
			c.Errorf("%d and %d blocks from builders, and %d registrations",
				fulu.Blinded, gloas.Blinded, fulu.Registrations)
		}
	})
}

func TestFullBlobsAcrossTheFork(t *testing.T) {
	t.Parallel()
	const blobs = 21
	setup := clustertest.Setup{Validators: 16, House: 1, FirstSlot: 30, GloasEpoch: 1}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.SetBeacons(chain.Faults{Blobs: blobs})
		c.Until(30.9)
		c.Operators[3].Kill()
		c.Until(33.9)
		c.SetBeacons(chain.Faults{})
		if report := c.Perfect(30, 33); report.Block.Done < 3 || report.Blobs != blobs*report.Block.Done {
			c.Errorf("%d blocks had %d blobs", report.Block.Done, report.Blobs)
		}
	})
}
