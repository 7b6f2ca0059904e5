package e2e

import (
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const thief = "0xbad0000000000000000000000000000000000bad"

type namedFaults struct {
	name string
	chain.Faults
}

// sharedFaults are those that both chains know.
func sharedFaults(r *run) []namedFaults {
	return []namedFaults{
		{"down", chain.Faults{Down: true}},
		{"stale head", chain.Faults{StaleHead: true}},
		{"hang", chain.Faults{Hang: true}},
		{"wrong source", chain.Faults{WrongSource: true}},
		{"syncing", chain.Faults{Syncing: true}},
		{"wrong fee recipient", chain.Faults{FeeRecipient: thief}},
		{"late by a slot", chain.Faults{DelayMS: r.SlotTime.Milliseconds()}},
	}
}

// requireAttested is for slots in which the cluster may sign a stale head, so that its sync
// messages go out and are of no use.
func requireAttested(r *run, from, to uint64) {
	if a := r.Report(from, to).Attestation; a.Done == 0 || a.Done != *a.Expected || *a.Included != a.Done {
		r.Errorf("slots %d to %d: of %d attestations, %d were done and %d included", from, to, *a.Expected, a.Done, *a.Included)
	}
}

func TestBeaconNodesFailInTurn(t *testing.T) {
	const each = 3
	onOneChain(t, setup{Validators: 16, House: 4, Beacons: 2, GloasEpoch: 2}, func(r *run) {
		slot := 1.9
		both := func(operator int, faults chain.Faults) {
			r.Fault(operator, faults)
			r.Fault(operator+r.Operators, faults)
		}
		r.Until(slot)
		for operator := range r.Operators {
			r.Fault(operator, chain.Faults{Hang: true}) // each first node, while the second works
		}
		slot += each
		r.Until(slot)
		r.faultAll(chain.Faults{})
		for _, fault := range sharedFaults(r) {
			r.Logf("from slot %.0f: %s", slot, fault.name)
			both(3, fault.Faults)
			slot += each
			r.Until(slot)
		}
		both(3, chain.Faults{StaleHead: true})
		both(2, chain.Faults{StaleHead: true})
		report := r.NothingMissed(0, uint64(slot)-1)
		// There are more seats than validators, and on this preset every seat aggregates.
		if requirePaid(r, report); report.Contribution.Done <= report.SyncMessage.Done {
			r.Errorf("no validator contributed for two subcommittees: %d contributions, %d sync messages", report.Contribution.Done, report.SyncMessage.Done)
		}
		requireAttested(r, uint64(slot), uint64(slot)+each)
	})
}

// Each fault lasts across two epochs' ends and the fork, past any duty that was known ahead.
func TestOnlyBeaconNodeFailsForLong(t *testing.T) {
	long(t)
	for i, fault := range sharedFaults(new(run)) {
		t.Run(fault.name, func(t *testing.T) {
			onEachChain(t, setup{GloasEpoch: 2, House: 8}, func(r *run) {
				r.Until(1.5)
				r.Fault(i%r.Operators, sharedFaults(r)[i].Faults)
				report := r.NothingMissed(0, 23)
				if requirePaid(r, report); report.WrongSource > 0 {
					r.Errorf("%d attestations had a wrong source", report.WrongSource)
				}
			})
		})
	}
}

func TestFirstBeaconNodesHangFromTheStart(t *testing.T) {
	long(t)
	onEachChain(t, setup{Beacons: 2, GloasEpoch: 2, Manual: true}, func(r *run) {
		for operator, n := range r.Nodes {
			r.Fault(operator, chain.Faults{Hang: true})
			n.Start()
		}
		r.Perfect(0, 23)
	})
}

func TestTwoStaleHeads(t *testing.T) {
	long(t)
	onEachChain(t, setup{GloasEpoch: 2}, func(r *run) {
		r.Fault(0, chain.Faults{StaleHead: true})
		r.Fault(1, chain.Faults{StaleHead: true})
		requireAttested(r, 0, 23)
	})
}

// What only the built-in chain can do, while the sync committee changes at slot 64, validators
// come and go, and a fork is scheduled that this build does not know.
func TestHardChain(t *testing.T) {
	const first = 50
	s := setup{Validators: 24, House: 2, FirstSlot: first, Edit: func(c *chain.Config) {
		c.UnknownForkEpoch = 100
		c.Validators[0].Deposit, c.Validators[0].Activation = 7, 9
		c.Validators[1].Activation = 8
		c.Validators[2].Exit = 8
	}}
	play(t, s, func(r *run) {
		r.Until(first + 0.9)
		r.Fault(1, chain.Faults{StaleParent: true})
		r.Until(57.9)
		r.Chain.Reorg() // the duties from slot 64 on are drawn again
		r.Until(59.9)
		for i, faults := range []chain.Faults{{Optimistic: true}, {ExecutionOffline: true}, {FarTarget: true}} {
			r.Fault(1, faults)
			r.Until(float64(62+2*i) - 0.1)
		}
		r.faultAll(chain.Faults{NoEvents: true})
		r.Until(67.9)
		r.faultAll(chain.Faults{})
		r.Chain.Slash(3)
		// The reorg took the block that slot 57's sync messages were for.
		r.NothingMissed(first+1, 56)
		requireAttested(r, 57, 57)
		r.NothingMissed(58, 72)

		// Two of four may not sign a wrong source, and no quorum a far target. In the other order, the
		// two without an answer for the earlier slots would rightly follow the two that are wrong.
		r.Until(74.9)
		r.Fault(0, chain.Faults{WrongSource: true})
		r.Fault(1, chain.Faults{WrongSource: true})
		r.Until(76.9)
		r.faultAll(chain.Faults{FarTarget: true})
		r.Until(78.9)
		r.faultAll(chain.Faults{})
		requireAttested(r, 79, 80)
		if report := r.Peek(75, 78); r.Peek(75, 75).Attestation.Done > 0 || report.WrongSource > 0 ||
			strings.Contains(strings.Join(report.RejectedReasons, " "), "target epoch") {
			r.Errorf("a far target or a wrong source was signed: %+v", report)
		}
		if log := strings.ToLower(r.Nodes[0].Log()); !strings.Contains(log, "fork") || !strings.Contains(log, "100") {
			r.Errorf("the unknown fork at epoch 100 was not announced")
		}
		if log := r.Nodes[1].Log(); !strings.Contains(log, "optimistic") || !strings.Contains(log, "execution client") {
			r.Errorf("operator 1 did not say what was wrong with its beacon node")
		}
	})
}

func TestStaleParentNeverWins(t *testing.T) {
	long(t)
	play(t, setup{House: 1, Validators: 16, GloasEpoch: 2}, func(r *run) {
		r.Fault(2, chain.Faults{StaleParent: true})
		r.NothingMissed(0, 31)
	})
}

func TestClockIsSecondsOff(t *testing.T) {
	long(t)
	for name, shift := range map[string]int64{"ahead": -3, "behind": 3} {
		t.Run(name, func(t *testing.T) {
			play(t, setup{House: 4, Validators: 16, GloasEpoch: 1, Manual: true}, func(r *run) {
				r.Fault(0, chain.Faults{GenesisShift: shift})
				for _, n := range r.Nodes {
					n.Start()
				}
				r.NothingMissed(0, 15)
			})
		})
	}
}
