package clustertest_test

import (
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

const thief = "0xbad0000000000000000000000000000000000bad"

type namedFaults struct {
	name string
	chain.Faults
}

// beaconFaults are all the ways in which the chain can break a beacon node.
func beaconFaults() []namedFaults {
	return []namedFaults{
		{"down", chain.Faults{Down: true}},
		{"stale head", chain.Faults{StaleHead: true}},
		{"hang", chain.Faults{Hang: true}},
		{"wrong source", chain.Faults{WrongSource: true}},
		{"syncing", chain.Faults{Syncing: true}},
		{"wrong fee recipient", chain.Faults{FeeRecipient: thief}},
		{"late by a slot", chain.Faults{DelayMS: clustertest.SlotTime.Milliseconds()}},
		{"stale parent", chain.Faults{StaleParent: true}},
		{"far target", chain.Faults{FarTarget: true}},
		{"optimistic", chain.Faults{Optimistic: true}},
		{"no execution client", chain.Faults{ExecutionOffline: true}},
		{"no events", chain.Faults{NoEvents: true}},
	}
}

func TestBeaconNodesFailInTurn(t *testing.T) {
	t.Parallel()
	const each = 2
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 6, House: 2, SyncSeats: 2, Beacons: 2, GloasEpoch: 2}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		both := func(operator int, faults chain.Faults) {
			c.Beacon(operator).Set(faults)
			c.Beacon(operator + len(c.Operators)).Set(faults)
		}
		c.Until(0.9)
		for operator := range c.Operators {
			c.Beacon(operator).Set(chain.Faults{Hang: true}) // Each first node, while the second works.
		}
		c.Play(each)
		c.SetBeacons(chain.Faults{})
		for _, fault := range beaconFaults()[:7] { // TestHardChain has the others.
			c.Logf("from slot %.1f: %s", c.Now(), fault.name)
			both(3, fault.Faults)
			c.Play(each)
		}
		last := c.Slot()
		both(3, chain.Faults{StaleHead: true})
		both(2, chain.Faults{StaleHead: true})
		report := c.NothingMissed(0, last-1)
		// One validator has both seats, and on this preset every seat aggregates.
		if requirePaid(c, report); report.Contribution.Done != 2*report.SyncMessage.Done {
			c.Errorf("%d contributions for %d sync messages", report.Contribution.Done, report.SyncMessage.Done)
		}
		requireAttested(c, last, last+each)
	})
}

// Each fault lasts across two epochs' ends and the fork, past any duty that was known ahead.
func TestOnlyBeaconNodeFailsForLong(t *testing.T) {
	t.Parallel()
	for i, fault := range beaconFaults()[:8] {
		t.Run(fault.name, func(t *testing.T) {
			t.Parallel()
			setup := clustertest.Setup{
				Seed: uint64(i), Preset: chain.Minimal, Validators: 2, House: 2, FirstSlot: 7, GloasEpoch: 2,
			}
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				c.Until(7.5)
				c.Beacon(i % len(c.Operators)).Set(fault.Faults)
				report := c.NothingMissed(7, 19)
				if requirePaid(c, report); report.WrongSource > 0 {
					c.Errorf("%d attestations had a wrong source", report.WrongSource)
				}
			})
		})
	}
}

// acrossTheFork has a block and an attestation in nearly every slot, and forks to Gloas at slot 32.
func acrossTheFork() clustertest.Setup {
	return clustertest.Setup{House: 2, Validators: 30, SyncSeats: 1, FirstSlot: 30, GloasEpoch: 1, Manual: true}
}

func startAll(operators []*clustertest.Operator) {
	for _, o := range operators {
		o.Start()
	}
}

func TestFirstBeaconNodesHangFromTheStart(t *testing.T) {
	t.Parallel()
	setup := acrossTheFork()
	setup.Beacons = 2
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		for operator := range c.Operators {
			c.Beacon(operator).Set(chain.Faults{Hang: true})
		}
		startAll(c.Operators)
		c.Perfect(30, 33)
	})
}

func TestTwoStaleHeads(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, acrossTheFork(), func(c *clustertest.Cluster) {
		c.Beacon(0).Set(chain.Faults{StaleHead: true})
		c.Beacon(1).Set(chain.Faults{StaleHead: true})
		startAll(c.Operators)
		requireAttested(c, 30, 33)
	})
}

func TestClockIsSecondsOff(t *testing.T) {
	t.Parallel()
	// At 12 s a slot, three seconds are a quarter of one. The other two are whole slots off.
	for name, shift := range map[string]int64{"ahead": -3, "behind": 3, "slots ahead": -36, "slots behind": 36} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			setup := acrossTheFork()
			setup.SyncSeats = 0
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				c.Beacon(0).Set(chain.Faults{GenesisShift: shift})
				startAll(c.Operators)
				c.NothingMissed(30, 33)
			})
		})
	}
}

// The sync committee changes at slot 64, validators come and go, and a fork is scheduled that this build
// does not know.
func TestHardChain(t *testing.T) {
	t.Parallel()
	const first = 53
	setup := clustertest.Setup{
		Preset: chain.Minimal, Validators: 10, House: 1, SyncSeats: 1, FirstSlot: first,
		Chain: func(c *chain.Config) {
			c.UnknownForkEpoch = 100
			c.Validators[0].Deposit, c.Validators[0].Activation = 7, 9
			c.Validators[1].Activation = 8
			c.Validators[2].Exit = 8
		},
	}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.Until(first + 0.9)
		c.Beacon(1).Set(chain.Faults{StaleParent: true})
		c.Until(57.9)
		c.Chain.Reorg() // The duties from slot 64 on are drawn again.
		c.Until(59.9)
		for _, faults := range []chain.Faults{{Optimistic: true}, {ExecutionOffline: true}, {FarTarget: true}} {
			c.Beacon(1).Set(faults)
			c.Play(2)
		}
		c.SetBeacons(chain.Faults{NoEvents: true})
		c.Until(67.9)
		c.SetBeacons(chain.Faults{})
		c.Chain.Slash(3)
		// The reorg took the block that slot 57's sync messages were for.
		c.NothingMissed(first, 56)
		requireAttested(c, 57, 57)
		c.NothingMissed(58, 72)

		// Two of four may not sign a wrong source, and no quorum a far target. In the other order, the
		// two without an answer for the earlier slots would rightly follow the two that are wrong.
		c.Until(74.9)
		c.Beacon(0).Set(chain.Faults{WrongSource: true})
		c.Beacon(1).Set(chain.Faults{WrongSource: true})
		c.Until(76.9)
		c.SetBeacons(chain.Faults{FarTarget: true})
		c.Until(78.9)
		c.SetBeacons(chain.Faults{})
		requireAttested(c, 79, 80)
		if split := c.Peek(75, 75).Attestation; *split.Expected == 0 || split.Done > 0 {
			c.Errorf("with two wrong sources, %d of %d attestations were signed", split.Done, *split.Expected)
		}
		report := c.Peek(75, 78)
		if report.WrongSource > 0 || strings.Contains(strings.Join(report.RejectedReasons, " "), "target epoch") {
			c.Errorf("a far target or a wrong source was signed: %+v", report)
		}
		c.Says(c.Operators[0].Log(), "epoch 100")
		c.Says(c.Operators[1].Log(), "optimistic")
		c.Says(c.Operators[1].Log(), "execution client")
	})
}
