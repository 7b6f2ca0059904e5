package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// requireSentence requires a failure whose last word is one line that names the cause.
func requireSentence(t testing.TB, got result, cause string) {
	t.Helper()
	_, sentence, _ := strings.Cut("\n"+got.Stderr, "\ndvnode: ")
	if got.Code != 1 || strings.Count(sentence, "\n") != 1 || !strings.Contains(sentence, cause) {
		t.Errorf("want one sentence with %q, and got exit code %d and:\n%s", cause, got.Code, got.Stderr)
	}
}

func TestNodeRefusesToStartWrongly(t *testing.T) {
	play(t, setup{Validators: 2, Manual: true}, func(r *run) {
		n := r.Nodes[0]
		refuses := func(cause string, flags ...string) { requireSentence(r, dvnode(r, n.Args(flags...)...), cause) }

		for _, address := range []string{n.Listen, n.Monitor} {
			taken, err := net.Listen("tcp", address)
			check(r, err)
			refuses("in use")
			check(r, taken.Close())
		}
		refuses("--listen", "--listen", "127.0.0.1:port")

		replace := func(path string, edit func([]byte) []byte, cause string) {
			original, err := os.ReadFile(path)
			check(r, err)
			check(r, os.WriteFile(path, edit(original), 0o600))
			refuses(cause)
			check(r, os.WriteFile(path, original, 0o600))
		}
		clusterFile := findFile(r, n.Dir, "cluster.json")
		replace(clusterFile, func(text []byte) []byte { return text[:len(text)/2] }, "cluster.json")
		replace(clusterFile, func(text []byte) []byte {
			return bytes.ReplaceAll(bytes.ToLower(text), []byte(feeRecipient), []byte(thief))
		}, "cluster.json")
		replace(findFile(r, n.Dir, "keystore-0*.json"), func([]byte) []byte {
			foreign, err := os.ReadFile(findFile(r, r.Nodes[1].Dir, "keystore-0*.json"))
			check(r, err)
			return foreign
		}, "keystore-0")
		replace(findFile(r, n.Dir, "shares-password.txt"), func([]byte) []byte { return []byte("not the password") }, "password")

		// Another fork version is known to be wrong at once; another genesis, once the first is pinned.
		refusesChain := func(config chain.Config) {
			config.SlotTime, config.Genesis, config.Endpoints, config.House = time.Second, r.Genesis, 1, 8
			other, err := chain.Start(config)
			check(r, err)
			defer other.Close()
			own := n.Beacons
			n.Beacons = []string{other.Endpoints()[0].URL}
			refuses("chain")
			n.Beacons = own
		}
		refusesChain(chain.Config{Preset: chain.Mainnet})
		for _, n := range r.Nodes[:3] {
			n.Start()
		}
		n.AwaitReady()
		requireSentence(r, dvnode(r, "run", "--data-dir", n.Dir, "--beacon", r.URLs[0], "--listen", freeAddress(r), "--monitor", freeAddress(r)), "in use")
		n.Stop()
		refusesChain(chain.Config{Preset: chain.Minimal, Seed: 1})
	})
}

func findFile(t testing.TB, dir, name string) string {
	t.Helper()
	for _, pattern := range []string{name, "*/" + name, "*/*/" + name, "*/*/*/" + name} {
		if found, _ := filepath.Glob(filepath.Join(dir, pattern)); len(found) > 0 {
			return found[0]
		}
	}
	t.Fatalf("%s holds no %s", dir, name)
	return ""
}

// The nodes start in the worst order, and one validator has signed in this epoch and the next.
func TestNodesWaitForEachOtherAndOneRefusalCostsNoOther(t *testing.T) {
	play(t, setup{Validators: 16, House: 4, Manual: true, FirstSlot: 16}, func(r *run) {
		refused := uint64(r.House)
		history := filepath.Join(r.TempDir(), "history.json")
		check(r, os.WriteFile(history, fmt.Appendf(nil, `{
			"metadata": {"interchange_format_version": "5", "genesis_validators_root": %q},
			"data": [{"pubkey": %q, "signed_blocks": [], "signed_attestations": [{"source_epoch": "0", "target_epoch": "2"}]}]
		}`, r.Chain.GenesisValidatorsRoot().String(), r.Validator(0).PublicKey.String()), 0o600))
		r.faultAll(chain.Faults{Down: true})
		for _, n := range r.Nodes {
			succeed(r, "slashing", "import", "--data-dir", n.Dir, history)
		}
		r.Nodes[0].Start()
		eventually(r, "the node says that it lacks a beacon node", func() bool {
			status, why := r.Nodes[0].Get("/readyz")
			return status == http.StatusServiceUnavailable && strings.Contains(why, "beacon")
		})
		r.faultAll(chain.Faults{})
		for _, n := range r.Nodes[1:] {
			n.Start()
		}
		for _, n := range r.Nodes {
			n.AwaitReady()
		}
		attestations := r.Report(max(16, r.Slot()+1), 23).Attestation
		if len(attestations.Missed) != 1 || attestations.Missed[0].Validator != refused {
			r.Errorf("want only validator %d to miss, and got %v", refused, attestations.Missed)
		}
	})
}
