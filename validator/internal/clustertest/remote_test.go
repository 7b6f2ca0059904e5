package clustertest_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/testing/signingserver"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// moveToSigner gives an operator's key shares to a remote signer, and deletes them from its data directory.
func moveToSigner(c *clustertest.Cluster, o *clustertest.Operator) *signingserver.Server {
	listener, err := c.Sockets.Listen(c.Context(), "tcp", "127.0.0.1:0")
	c.Check(err)
	config := signingserver.Config{Keys: o.Shares, Dir: c.TempDir(), Listener: listener}
	if c.Setup.Preset == chain.Minimal {
		config.Minimal, config.GenesisForkVersion = true, phase0.Version{3: 1}
	}
	server, err := signingserver.Start(config)
	c.Check(err)
	c.Cleanup(server.Close)
	folders, _ := filepath.Glob(filepath.Join(o.Config.DataDir, "keys", "*", "shares"))
	c.Check(os.RemoveAll(folders[0]))
	o.Config.RemoteSigner = signer.RemoteConfig{
		URL: server.URL, CAFile: server.CAFile, CertFile: server.CertFile, KeyFile: server.KeyFile,
	}
	return server
}

func TestRemoteSigner(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{
		Preset: chain.Minimal, Validators: 4, House: 2, SyncSeats: 1, Node: withBuilder, Manual: true,
	}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		server := moveToSigner(c, c.Operators[0])
		startAll(c.Operators[:3]) // There is no quorum without the remote signer.
		c.Until(6.9)
		if report := c.Peek(0, 0); report.Registrations != len(c.Validators) {
			c.Errorf("%d registrations", report.Registrations)
		}
		for _, kind := range []string{
			"ATTESTATION", "RANDAO_REVEAL", "BLOCK_V2", "AGGREGATION_SLOT",
			"AGGREGATE_AND_PROOF_V2", "VALIDATOR_REGISTRATION",
			"SYNC_COMMITTEE_MESSAGE", "SYNC_COMMITTEE_SELECTION_PROOF", "SYNC_COMMITTEE_CONTRIBUTION_AND_PROOF",
		} {
			if server.Signed()[kind] == 0 {
				c.Errorf("the remote signer made no signature of type %s", kind)
			}
		}
		c.Operators[3].Start()
		c.Until(8)
		server.SetFault(signingserver.Hang)
		c.Perfect(0, 11)
		c.Says(c.Operators[0].NotReady(), "remote signer")
		server.SetFault(signingserver.None)
		c.Operators[0].AwaitReady()
		if rejected := server.Rejected(); rejected != nil {
			c.Errorf("the remote signer rejected %q", rejected)
		}
	})
}
