package e2e

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/internal/tools/loopback"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	feeRecipient = "0xfee0000000000000000000000000000000000fee"
	logTail      = 30
)

// setup describes a run of four operators. Its zero value has eight of the built-in chain's nine validators, with
// new keys, on the minimal preset and with slots of two seconds.
type setup struct {
	Referee    bool
	Preset     chain.Preset
	SlotTime   time.Duration
	GloasEpoch uint64
	Validators int
	House      int // the chain's other validators
	// Edit has the last word on the built-in chain, in which the cluster has no seat of the sync committee.
	Edit func(*chain.Config)

	SplitKeys bool     // split keys of the chain's, in place of depositing new ones
	Addresses []string // in the cluster file, if they are not where the nodes listen
	Create    []string // more flags for `dvnode create cluster`
	Flags     []string // for every `dvnode run`
}

// run is a chain and a cluster. Use it in place of the test's t.
type run struct {
	*testing.T
	setup
	Nodes       []*node
	DepositFile string
	URLs        []string
	Genesis     time.Time

	ctx       context.Context
	processes sync.WaitGroup
	chainLog  output
}

// play starts a chain, makes a cluster, and calls the scenario, which starts the nodes. Anything slashable, a
// panic and a data race fail it.
func play(t *testing.T, s setup, scenario func(*run)) {
	t.Helper()
	s.Preset, s.SlotTime = cmp.Or(s.Preset, chain.Minimal), cmp.Or(s.SlotTime, 2*time.Second)
	s.Validators, s.House = cmp.Or(s.Validators, 8), cmp.Or(s.House, 1)
	ctx, stop := context.WithCancel(t.Context())
	r := &run{T: t, setup: s, ctx: ctx}
	defer func() {
		stop()
		r.processes.Wait()
		r.checkLogs()
	}()
	r.createCluster()
	r.startChain()
	for i, n := range r.Nodes {
		n.Beacon = r.URLs[i]
	}
	scenario(r)
	if last := r.Report(0, 0); last.Slashable > 0 || last.Errors > 0 {
		t.Errorf("%d faults in the chain itself, and %d slashable: %q",
			last.Errors, last.Slashable, last.SlashableDetails)
	}
}

func (r *run) checkLogs() {
	for i, n := range r.Nodes {
		for _, crash := range []string{"DATA RACE", "panic: ", "fatal error: "} {
			if _, trace, found := strings.Cut(n.Log(), crash); found {
				r.Errorf("operator %d: %s%.4000s", i, crash, trace)
			}
		}
	}
	if r.Failed() {
		r.keepLogs()
	}
}

// keepLogs writes the logs to a folder that outlives the test, and shows the end of each.
func (r *run) keepLogs() {
	dir, err := os.MkdirTemp("", "dvnode-logs-") // It must outlive the test.
	check(r, err)
	keep := func(name, log string) {
		check(r, os.WriteFile(filepath.Join(dir, name+".log"), []byte(log), 0o600))
		if lines := strings.Split(log, "\n"); log != "" {
			r.Logf("%s:\n%s", name, strings.Join(lines[max(0, len(lines)-logTail):], "\n"))
		}
	}
	keep("chain", r.chainLog.String())
	for i, n := range r.Nodes {
		keep(fmt.Sprint("node", i), n.Log())
	}
	r.Logf("genesis was at %s; the whole logs are in %s", r.Genesis.Format(time.TimeOnly), dir)
}

// freeAddress returns a loopback address that is this test's until it ends.
func freeAddress(t testing.TB) string {
	t.Helper()
	address, reservation, err := loopback.Reserve()
	check(t, err)
	t.Cleanup(func() { _ = reservation.Close() })
	return address
}

func fourAddresses(t testing.TB) []string {
	return []string{freeAddress(t), freeAddress(t), freeAddress(t), freeAddress(t)}
}

func (r *run) createCluster() {
	out, listen := filepath.Join(r.TempDir(), "cluster"), fourAddresses(r)
	for i, address := range listen {
		dir := filepath.Join(out, fmt.Sprint("node", i))
		r.Nodes = append(r.Nodes, &node{run: r, Program: binary, Dir: dir, Listen: address, Monitor: freeAddress(r)})
	}
	if r.Addresses == nil {
		r.Addresses = listen
	}
	args := append([]string{
		"create", "cluster", "--operators", "4", "--addresses", strings.Join(r.Addresses, ","),
		"--network", r.Preset.Network(), "--fee-recipient", feeRecipient, "--out", out,
	}, r.Create...)
	if r.SplitKeys {
		succeed(r, append(args, "--split-keys", r.WriteKeystores())...)
		return
	}
	r.DepositFile = filepath.Join(out, "deposit-data.json")
	succeed(r, append(args, "--validators", strconv.Itoa(r.Validators), "--withdrawal-address", feeRecipient)...)
}

// StartAll starts every node, and does not wait for them to be ready.
func (r *run) StartAll() {
	for _, n := range r.Nodes {
		n.Start()
	}
}

// Validator returns one of the validators whose keys are split, in the chain's order.
func (r *run) Validator(position int) chain.Validator {
	return chain.InteropValidator(r.House + position)
}

// WriteKeystores returns a folder with the whole keys, and their passwords beside them.
func (r *run) WriteKeystores() string {
	const password = "public test keys"
	dir := r.TempDir()
	writer, err := keystore.NewWriter(password, keystore.PBKDF2)
	check(r, err)
	for i := range r.Validators {
		v := r.Validator(i)
		secret, err := tbls.ParseSecretKey(v.Secret.Serialize())
		check(r, err)
		name := filepath.Join(dir, fmt.Sprintf("keystore-%d", i))
		check(r, os.WriteFile(name+".json", writer.Encrypt(secret, tbls.PublicKey(v.PublicKey)), 0o600))
		check(r, os.WriteFile(name+".txt", []byte(password+"\r\n"), 0o600))
	}
	return dir
}
