package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/testing/signingserver"
	"github.com/alea-dv/dvnode/signer/keystore"
)

// moveToSigner loads an operator's keystores into a remote signer, and deletes them from its data
// directory. It returns the flags with which to run the node.
func moveToSigner(r *run, n *node) (*signingserver.Server, []string) {
	password, err := os.ReadFile(filepath.Join(n.Dir, "shares-password.txt"))
	check(r, err)
	paths, _ := filepath.Glob(filepath.Join(n.Dir, "keys", "*", "shares", "*.json"))
	config := signingserver.Config{Minimal: true, GenesisForkVersion: phase0.Version{3: 1}, Dir: r.TempDir()}
	opener := keystore.NewOpener()
	for _, path := range paths {
		k, err := keystore.ReadFile(path)
		check(r, err)
		secret, err := opener.Open(r.ctx, k, string(password))
		check(r, err)
		config.Keys = append(config.Keys, secret)
	}
	check(r, os.RemoveAll(filepath.Dir(paths[0])))
	server, err := signingserver.Start(config)
	check(r, err)
	r.Cleanup(server.Close)
	return server, []string{
		"--remote-signer", server.URL, "--remote-signer-ca", server.CAFile,
		"--remote-signer-cert", server.CertFile, "--remote-signer-key", server.KeyFile,
	}
}

func TestRemoteSigner(t *testing.T) {
	onOneChain(t, setup{Validators: 24, House: 8, Manual: true, Flags: []string{"--builder"}}, func(r *run) {
		server, flags := moveToSigner(r, r.Nodes[0])
		r.Nodes[0].Start(flags...)
		r.Nodes[1].Start()
		r.Nodes[2].Start()
		r.Until(6)
		if report := r.Peek(0, 0); report.Registrations != r.Validators {
			r.Errorf("%d registrations", report.Registrations)
		}
		r.Until(7) // until now there was no quorum without the remote signer
		r.Nodes[3].Start()
		r.Nodes[3].AwaitReady()
		for _, kind := range []string{
			"ATTESTATION", "RANDAO_REVEAL", "BLOCK_V2", "AGGREGATION_SLOT", "AGGREGATE_AND_PROOF_V2", "VALIDATOR_REGISTRATION",
			"SYNC_COMMITTEE_MESSAGE", "SYNC_COMMITTEE_SELECTION_PROOF", "SYNC_COMMITTEE_CONTRIBUTION_AND_PROOF",
		} {
			if server.Signed()[kind] == 0 {
				r.Errorf("the remote signer made no signature of type %s", kind)
			}
		}
		r.Until(float64(r.Slot() + 1))
		server.SetFault(signingserver.Hang)
		r.Perfect(1, r.Slot()+7)
		if _, why := r.Nodes[0].Get("/readyz"); !strings.Contains(why, "remote signer") {
			r.Errorf("its signer hangs, and the node says %q", why)
		}
		server.SetFault(signingserver.None)
		r.Nodes[0].AwaitReady()
		if rejected := server.Rejected(); rejected != nil {
			r.Errorf("the remote signer rejected %q", rejected)
		}
	})
}
