package e2e

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/sys/unix"

	"github.com/alea-dv/dvnode/internal/testing/signingserver"
	"github.com/alea-dv/dvnode/signer/keystore"
)

// limitFiles sets the size beyond which the kernel refuses the node's writes.
func (n *node) limitFiles(size uint64) {
	limit := unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}
	check(n.run, unix.Prlimit(n.cmd.Process.Pid, unix.RLIMIT_FSIZE, &limit, nil))
}

// moveToSigner loads an operator's keystores into a remote signer, and deletes them from its data directory.
func (n *node) moveToSigner() {
	r := n.run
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
	n.Flags = []string{
		"--remote-signer", server.URL, "--remote-signer-ca", server.CAFile,
		"--remote-signer-cert", server.CertFile, "--remote-signer-key", server.KeyFile,
	}
}

// Each operator that comes back is needed for the next quorum, and the one with a remote signer for all of them.
func TestNodesComeBackFromSignalsAndAFullDisk(t *testing.T) {
	inParallel(t)
	play(t, setup{SplitKeys: true}, func(r *run) {
		remote, frozen, killed, full := r.Nodes[0], r.Nodes[1], r.Nodes[2], r.Nodes[3]
		remote.moveToSigner()
		config := "validator-graffiti:\n"
		for i := range r.Validators {
			config += "  - " + r.Validator(i).PublicKey.String() + "=from the file\n"
		}
		for _, n := range r.Nodes {
			check(r, os.WriteFile(filepath.Join(n.Dir, "config.yaml"), []byte(config), 0o600))
		}
		r.StartAll()
		frozen.AwaitReady()

		frozen.Signal(syscall.SIGSTOP)
		if report := r.AwaitDuties("while a node is frozen"); report.Graffiti["from the file"] != report.Block.Done {
			r.Errorf("the blocks had the graffiti %v", report.Graffiti)
		}
		killed.Kill()
		remote.AwaitNotReady("quorum")
		frozen.Signal(syscall.SIGCONT)
		r.AwaitDuties("after SIGCONT")

		killed.Start()
		full.limitFiles(0)
		full.AwaitNotReady("slashing database")
		r.AwaitDuties("after SIGKILL and a restart")

		full.limitFiles(unix.RLIM_INFINITY)
		frozen.Stop()
		r.AwaitDuties("after the disk has room again")
	})
}
