package realclients

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

// prysmFlags are those that the beacon node and the validator client share.
func prysmFlags(w *workspace, name string) []string {
	return []string{
		"--accept-terms-of-use", "--datadir", w.path(name), "--chain-config-file", w.path(configFile),
		"--disable-monitoring", "--disable-ephemeral-log-file", "--disable-log-colors",
	}
}

// prysmNode is a Prysm beacon node.
type prysmNode struct {
	*beaconNode
	grpc string
	p2p  string
}

// startPrysm starts a beacon node. One with a peer syncs from that peer; one without needs nobody.
func startPrysm(w *workspace, name string, slot time.Duration, e *executionClient, other *prysmNode) *prysmNode {
	httpPort, grpcPort, p2pPort := w.port(), w.port(), w.port()
	peering := []string{"--min-sync-peers", "0"}
	if other != nil {
		peering = []string{"--min-sync-peers", "1", "--peer", other.p2p}
	}
	keyFile, id := peerIdentity(w, name) // without discovery, Prysm's API does not tell its own
	p := w.launch(name, w.client("beacon-chain"), slices.Concat(prysmFlags(w, name), peering, []string{
		"--genesis-state", w.path(genesisFile), "--contract-deployment-block", "0",
		"--execution-endpoint", e.engine, "--jwt-secret", w.path(jwtFile),
		"--suggested-fee-recipient", string(wrongRecipient),
		"--http-host", "127.0.0.1", "--http-port", httpPort, "--rpc-host", "127.0.0.1", "--rpc-port", grpcPort,
		"--no-discovery", "--bootstrap-node=", "--disable-quic", "--p2p-priv-key", keyFile,
		"--p2p-local-ip", "127.0.0.1", "--p2p-tcp-port", p2pPort, "--p2p-allowlist", "127.0.0.0/8",
		// With one peer and no discovery, each node must hear every subnet and keep every column.
		"--subscribe-all-subnets", "--supernode", "--minimum-peers-per-subnet", "0",
		// Prysm's defaults, which are for slots of 12 s.
		"--aggregate-first-interval", (slot * 70 / 120).String(),
		"--aggregate-second-interval", (slot * 95 / 120).String(),
		"--aggregate-third-interval", (slot * 118 / 120).String(),
	})...)
	return &prysmNode{
		beaconNode: &beaconNode{p, "http://127.0.0.1:" + httpPort},
		grpc:       "127.0.0.1:" + grpcPort,
		p2p:        fmt.Sprintf("/ip4/127.0.0.1/tcp/%s/p2p/%s", p2pPort, id),
	}
}

// startPrysmValidator starts the client's own validator client, with the first validators of the genesis.
func startPrysmValidator(w *workspace, name string, b *prysmNode) *process {
	return w.launch(name, w.client("validator"), append(prysmFlags(w, name),
		"--beacon-rpc-provider", b.grpc, "--beacon-rest-api-provider", b.url,
		"--interop-num-validators", fmt.Sprint(ownValidators), "--interop-start-index", "0",
		"--suggested-fee-recipient", string(ownRecipient),
	)...)
}

// peerIdentity writes a beacon node's network key.
func peerIdentity(w *workspace, name string) (keyFile string, id peer.ID) {
	key, _, err := crypto.GenerateSecp256k1Key(nil)
	check(w.T, err)
	raw, err := key.Raw()
	check(w.T, err)
	id, err = peer.IDFromPrivateKey(key)
	check(w.T, err)
	return w.write(name+".key", fmt.Appendf(nil, "%x", raw)), id
}
