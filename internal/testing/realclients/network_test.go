package realclients

import (
	"fmt"
	"strings"
	"time"
)

const operators = 4

// network is two pairs of a beacon node and an execution client, the client's own validator client, and the cluster.
type network struct {
	*workspace
	clock
	// The steady beacon node serves the client's own validators and the judge. The other is restarted.
	steady, restarted *beaconNode
	execution         []*executionClient // the steady node's first
	operators         []*process
	processes         []*process
	// An execution client takes either blobs or other transactions from an account, not both at once.
	transfers, blobs *wallet
}

// startNetwork dates the genesis so that the first epoch, which is not judged, is only as long as starting takes.
func startNetwork(w *workspace, slot time.Duration) *network {
	const warmUp = 80 * time.Second
	n := &network{workspace: w, transfers: newWallet(w), blobs: newWallet(w)}
	var addresses []string
	for range operators {
		addresses = append(addresses, "127.0.0.1:"+w.port())
	}
	w.run(w.dvnode, "create", "cluster", "--out", w.path("cluster"), "--addresses", strings.Join(addresses, ","),
		"--operators", fmt.Sprint(operators), "--validators", fmt.Sprint(clusterValidators),
		"--network", fmt.Sprintf("%#x", genesisForkVersion),
		"--fee-recipient", string(clusterRecipient), "--withdrawal-address", string(withdrawalAddress))

	n.clock = clock{time.Now().Add(warmUp - slotsPerEpoch*slot).Truncate(time.Second), slot}
	writeGenesis(w, n.clock, w.read("cluster/deposit-data.json"), n.transfers.address(), n.blobs.address())
	n.execution = []*executionClient{startGeth(w, "geth-steady"), startGeth(w, "geth-restarted")}
	steady := startPrysm(w, "beacon-steady", slot, n.execution[0], nil)
	steady.awaitReady(0)
	restarted := startPrysm(w, "beacon-restarted", slot, n.execution[1], steady)
	restarted.awaitReady(1)
	n.steady, n.restarted = steady.beaconNode, restarted.beaconNode
	own := startPrysmValidator(w, "validator", steady)

	// The restart leaves two operators with no beacon node, and makes a third change over and back.
	for i, beacons := range []string{restarted.url, restarted.url, restarted.url + "," + steady.url, steady.url} {
		n.operators = append(n.operators, w.launch(operatorName(i), w.dvnode,
			"run", "--data-dir", n.dataDir(i), "--beacon", beacons, "--monitor", "127.0.0.1:"+w.port(),
			"--graffiti", operatorName(i), "--log-level", "debug"))
	}
	n.processes = append(n.processes, n.operators...)
	n.processes = append(n.processes, own, steady.process, restarted.process)
	n.processes = append(n.processes, n.execution[0].process, n.execution[1].process)
	if left := time.Until(n.start(slotsPerEpoch)); left < 3*slot {
		w.Fatalf("starting took %s, which is too long; use an idle machine", (warmUp - left).Round(time.Second))
	}
	return n
}

func operatorName(operator int) string { return fmt.Sprint("operator", operator) }

func (n *network) dataDir(operator int) string { return n.path(fmt.Sprint("cluster/node", operator)) }

// awaitSlot waits for the middle of a slot, when its block and attestations are out and the clients have time.
func (n *network) awaitSlot(slot number) {
	time.Sleep(time.Until(n.start(slot).Add(n.slot / 2)))
	for _, p := range n.processes {
		p.requireAlive()
	}
}

// send gives a transaction to both execution clients, as their peers would.
func (n *network) send(transaction []byte) {
	for _, e := range n.execution {
		_, err := call[string](e, "eth_sendRawTransaction", fmt.Sprintf("%#x", transaction))
		// A block from the other client may have brought it already.
		if err != nil && !strings.Contains(err.Error(), "nonce too low") {
			n.Error(err)
		}
	}
}
