package realclients

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"
)

// What happens when, in slots. Epochs 1 to 6 are judged.
const (
	firstEpoch, lastEpoch number = 1, 6

	firstSlot   = firstEpoch * slotsPerEpoch
	restartSlot = firstSlot + slotsPerEpoch/2
	exitSlot    = 2*slotsPerEpoch + 8 // late enough that the validator has duties to the end
	killSlot    = 3*slotsPerEpoch - 1
	reviveSlot  = killSlot + 2*slotsPerEpoch + 1
	lastSlot    = (lastEpoch+1)*slotsPerEpoch - 1
	// An epoch's rewards are known once the next is over.
	endSlot = lastSlot + slotsPerEpoch + 1

	killed         = 3
	leaver  number = validators - 1
	settled number = 3 // slots after which a block is scored
)

// TestRealBeaconNode has a cluster validate beside Prysm and go-ethereum, through a restart of a beacon node, an exit,
// and two epochs without one operator.
func TestRealBeaconNode(t *testing.T) {
	clients := os.Getenv("DVNODE_REAL_CLIENTS")
	if clients == "" {
		t.Skip("DVNODE_REAL_CLIENTS names no folder with Prysm and go-ethereum; see docs/real-clients.md")
	}
	n := startNetwork(newWorkspace(t, clients, "beacon-chain", "validator", "prysmctl", "geth"), slotTime(t))
	gethVersion, err := call[string](n.execution[0], "web3_clientVersion")
	check(t, err)
	t.Logf("%s and %s, with slots of %s from %s",
		must[struct{ Version string }](n.steady, "/eth/v1/node/version", nil).Version, gethVersion, n.slot, n.genesis)

	j := newJudge(t, n.steady, n.execution[0])
	for slot := firstSlot; slot <= endSlot; slot++ {
		n.awaitSlot(slot)
		observe(j, slot)
		transact(n, j, slot)
		disturb(n, slot)
	}

	finalized := must[struct{ Finalized struct{ Epoch number } }](
		n.steady, "/eth/v1/beacon/states/head/finality_checkpoints", nil).Finalized.Epoch
	if t.Logf("finalized epoch %d", finalized); finalized < lastEpoch {
		t.Errorf("the chain has not finalized epoch %d", lastEpoch)
	}
	if want := int(lastEpoch-firstEpoch+1) * clusterValidators; j.cluster.attestations.due != want {
		t.Errorf("the beacon node scored %d attestations of the cluster, want %d", j.cluster.attestations.due, want)
	}
	rewards := j.rewards()
	if t.Logf("rewards: %.2f %% of the client's own", 100*rewards); !(rewards >= 0.99) {
		t.Error("the cluster earned less than 99 % of what the client's own validators did")
	}
	checkBlocks(t, j.blocks)
	checkValidators(j)
}

func slotTime(t *testing.T) time.Duration {
	slot, err := time.ParseDuration(cmp.Or(os.Getenv("DVNODE_REAL_SLOT"), "12s"))
	if err != nil || slot%time.Second != 0 || slot < 3*time.Second || slot > 12*time.Second {
		t.Fatal("DVNODE_REAL_SLOT must be whole seconds from 3s to 12s")
	}
	needed := (time.Duration(endSlot-firstSlot)*slot + 3*time.Minute).Round(time.Minute)
	if deadline, limited := t.Deadline(); limited && time.Until(deadline) < needed {
		t.Fatalf("this takes up to %s; run it with -timeout 0", needed)
	}
	return slot
}

// observe scores whatever has become known by a slot.
func observe(j *judge, slot number) {
	if past := slot - settled; past >= firstSlot && past <= lastSlot {
		j.slot(past)
	}
	switch epoch := slot / slotsPerEpoch; slot % slotsPerEpoch {
	case 0:
		j.learnProposers(epoch)
		if epoch-2 >= firstEpoch {
			j.attestations(epoch - 2)
		}
	case slotsPerEpoch / 4:
		if epoch > firstEpoch {
			j.liveness(epoch - 1)
		}
	}
}

// transact sends a transfer in every slot. Blobs cost the clients much, so one goes only where the cluster is
// about to propose twice, in a few slots of each epoch.
func transact(n *network, j *judge, slot number) {
	n.send(n.transfers.transfer())
	if slot%4 == 0 && inCluster(j.proposers[slot+1]) && inCluster(j.proposers[slot+2]) {
		n.send(n.blobs.blob())
	}
}

func disturb(n *network, slot number) {
	switch slot {
	case restartSlot:
		n.Logf("slot %d: restarting a beacon node", slot)
		n.restarted.stop(syscall.SIGTERM)
		n.restarted.start()
	case exitSlot:
		n.Logf("slot %d: three operators approve the exit of validator %d", slot, leaver)
		for operator := range 3 {
			key := validatorOf(n.steady, leaver).Validator.Pubkey
			n.run(n.dvnode, "exit", "--data-dir", n.dataDir(operator), "--validator", key, "--yes")
		}
	case killSlot:
		n.Logf("slot %d: killing operator %d", slot, killed)
		n.operators[killed].stop(syscall.SIGKILL)
	case reviveSlot:
		n.Logf("slot %d: starting operator %d", slot, killed)
		n.operators[killed].start()
	}
}

// checkBlocks requires that the cluster's blocks, each of which paid the right address, put that to the test.
func checkBlocks(t *testing.T, blocks []clusterBlock) {
	var total clusterBlock
	for _, b := range blocks {
		total.transactions += b.transactions
		total.blobs += b.blobs
		total.tips += b.tips
	}
	t.Logf("the cluster's blocks carried %d transactions and %d blobs, and paid it %d wei",
		total.transactions, total.blobs, total.tips)
	if total.tips == 0 || total.blobs == 0 {
		t.Error("the cluster's blocks must carry tips and a blob")
	}
	// Operators 0 and 1 have only the restarted node, so their graffiti marks the blocks that it built.
	rebuilt := slices.DeleteFunc(slices.Clone(blocks), func(b clusterBlock) bool {
		return b.slot <= restartSlot || b.graffiti != operatorName(0) && b.graffiti != operatorName(1)
	})
	if len(rebuilt) == 0 {
		t.Error("the restarted beacon node built none of the cluster's later blocks")
		return
	}
	t.Logf("the restarted beacon node built at least %d of them, from slot %d", len(rebuilt), rebuilt[0].slot)
}

// checkValidators requires that the one exit went through, and that nothing else befell any validator.
func checkValidators(j *judge) {
	if slot, included := j.exits[leaver]; included {
		j.Logf("the exit is in slot %d", slot)
	} else {
		j.Error("no block has the exit")
	}
	for _, index := range everyone() {
		status := validatorOf(j.beacon, index).Status
		left := status == "active_exiting" || status == "exited_unslashed"
		if index == leaver && !left || index != leaver && status != "active_ongoing" {
			j.Errorf("validator %d is %s", index, status)
		}
	}
}

type validatorState struct {
	Status    string
	Validator struct{ Pubkey string }
}

func validatorOf(b *beaconNode, index number) validatorState {
	return must[validatorState](b, fmt.Sprintf("/eth/v1/beacon/states/head/validators/%d", index), nil)
}
