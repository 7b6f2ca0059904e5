package e2e

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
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
	attempts     = 3
	logTail      = 30
)

// setup describes a run. Its zero value is four operators with 32 of 64 validators, on the
// built-in chain, with the minimal preset and slots of a second.
type setup struct {
	Referee    bool
	Preset     chain.Preset
	SlotTime   time.Duration // stretched on a busy machine
	Exact      bool          // but not in a measurement
	GloasEpoch uint64
	Operators  int
	Validators int
	House      int // the chain's other validators
	Beacons    int // endpoints for each operator; operator i has i, i+Operators, and so on

	Auth, Mode string
	NewKeys    bool     // make keys and deposit them, in place of splitting the chain's
	Flags      []string // for every `dvnode run`
	Manual     bool     // the test starts the nodes itself

	// Create makes the data directories in place of `create cluster`. It sets each node's Dir, and
	// DepositFile if the keys are new.
	Create func(*run)

	// Only for the built-in chain:
	FirstSlot uint64 // the slot that the chain is about to reach when the nodes start
	Edit      func(*chain.Config)
}

// run is one attempt at a scenario. Use it in place of the test's t, so that the failures of
// an attempt that does not count can be dropped.
type run struct {
	testing.TB
	setup
	Nodes       []*node
	Addresses   []string
	DepositFile string
	Chain       *chain.Chain // nil on the referee
	URLs        []string
	Genesis     time.Time

	ctx        context.Context
	processes  sync.WaitGroup
	slowness   int
	crowdedOut bool
	chainLog   output
	mu         sync.Mutex
	failures   []string
}

// onEachChain plays a scenario on the built-in chain, and on the referee if there is one.
func onEachChain(t *testing.T, s setup, scenario func(*run)) {
	t.Run("built-in", func(t *testing.T) { play(t, s, scenario) })
	t.Run("referee", func(t *testing.T) {
		onReferee := s
		onReferee.Referee = true
		play(t, onReferee, scenario)
	})
}

// onOneChain saves time: unless DVNODE_LONG is set, it leaves out the built-in chain when
// there is a referee.
func onOneChain(t *testing.T, s setup, scenario func(*run)) {
	if isLong() {
		onEachChain(t, s, scenario)
		return
	}
	s.Referee = os.Getenv("DVNODE_REFEREE") != ""
	play(t, s, scenario)
}

// play starts a chain and a cluster, and calls the scenario a few seconds before the first
// slot. A failure while the chain lagged, or other programs crowded the cluster out, does not count,
// and the scenario is played again with longer slots. Anything slashable always counts.
func play(t *testing.T, s setup, scenario func(*run)) {
	t.Helper()
	switch {
	case testing.Short():
		t.Skip("it runs on a real clock")
	case s.Referee && os.Getenv("DVNODE_REFEREE") == "":
		t.Skip("DVNODE_REFEREE does not name the referee's run script")
	}
	factor := slowness()
	for range attempts {
		requireTime(t, factor)
		r := &run{TB: t, setup: s.withDefaults(factor), slowness: factor}
		lag := r.attempt(scenario)
		if len(r.failures) == 0 && !t.Failed() {
			return
		}
		if t.Failed() || s.Exact || lag <= r.SlotTime/4 && !r.crowdedOut && slowness() <= factor {
			r.keepLogs(true)
			t.Fatalf("with slots of %v:\n%s", r.SlotTime, strings.Join(r.failures, "\n"))
		}
		t.Logf("the machine was too busy for slots of %v to count (the chain lagged by %v; crowded out: %t): %s", r.SlotTime, lag, r.crowdedOut, strings.Join(r.failures, "\n"))
		r.keepLogs(false)
		factor = max(factor+1, slowness())
	}
	t.Fatalf("the machine was too busy for any of %d attempts to count", attempts)
}

func (s setup) withDefaults(slowness int) setup {
	s.Preset = cmp.Or(s.Preset, chain.Minimal)
	if s.SlotTime = cmp.Or(s.SlotTime, time.Second); !s.Exact {
		s.SlotTime *= time.Duration(slowness)
	}
	s.Operators, s.Beacons = cmp.Or(s.Operators, 4), cmp.Or(s.Beacons, 1)
	s.Validators, s.House = cmp.Or(s.Validators, 32), cmp.Or(s.House, 32)
	s.Auth, s.Mode = cmp.Or(s.Auth, "hmac"), cmp.Or(s.Mode, "fast")
	return s
}

func (r *run) attempt(scenario func(*run)) (lag time.Duration) {
	var stop context.CancelFunc
	r.ctx, stop = context.WithCancel(r.Context())
	inGoroutine(func() {
		r.createCluster()
		r.startChain()
		r.processes.Go(func() { r.crowdedOut = crowdedOut(r.ctx, max(r.SlotTime/2, 500*time.Millisecond)) })
		for i, n := range r.Nodes {
			for k := range r.Beacons {
				n.Beacons = append(n.Beacons, r.URLs[i+k*r.Operators])
			}
			if !r.Manual {
				n.Start()
			}
		}
		scenario(r)
	})
	inGoroutine(func() {
		if r.URLs == nil {
			return
		}
		last := r.Peek(0, r.Slot())
		lag = time.Duration(last.LagMS) * time.Millisecond
		// The chain builds and checks every operator's block on one thread, between its own timers. If
		// that outlasts the deadline, the sync committee rightly votes for the block before.
		if !slices.ContainsFunc(r.failures, func(f string) bool { return !strings.Contains(f, "sync_message") || !strings.Contains(f, "included") }) {
			lag = max(lag, time.Duration(last.Block.MaxMS)*time.Millisecond)
		}
		if last.Slashable > 0 || last.Errors > 0 {
			r.TB.Errorf("%d faults in the chain itself, and %d slashable: %q", last.Errors, last.Slashable, last.SlashableDetails)
		}
	})
	stop()
	r.processes.Wait()
	for i, n := range r.Nodes {
		for _, crash := range []string{"DATA RACE", "panic: ", "fatal error: "} {
			if _, trace, found := strings.Cut(n.Log(), crash); found {
				r.TB.Errorf("operator %d: %s%.4000s", i, crash, trace)
			}
		}
	}
	return lag
}

// inGoroutine lets Fatalf end f alone.
func inGoroutine(f func()) {
	var done sync.WaitGroup
	done.Go(f)
	done.Wait()
}

func (r *run) Errorf(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failures = append(r.failures, fmt.Sprintf("in slot %d: ", r.Slot())+fmt.Sprintf(format, args...))
}

func (r *run) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}

func (r *run) Error(args ...any) { r.Errorf("%s", fmt.Sprint(args...)) }
func (r *run) Fatal(args ...any) { r.Fatalf("%s", fmt.Sprint(args...)) }

// keepLogs writes the logs to a folder that outlives the test, and can show the end of each.
func (r *run) keepLogs(show bool) {
	dir, err := os.MkdirTemp("", "dvnode-logs-") // It must outlive the test.
	check(r.TB, err)
	keep := func(name, log string) {
		check(r.TB, os.WriteFile(filepath.Join(dir, name+".log"), []byte(log), 0o600))
		if lines := strings.Split(log, "\n"); show && log != "" {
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

func (r *run) createCluster() {
	out := filepath.Join(r.TempDir(), "cluster")
	for i := range r.Operators {
		n := &node{run: r, Program: binary, Dir: filepath.Join(out, fmt.Sprintf("node%d", i)), Listen: freeAddress(r), Monitor: freeAddress(r)}
		r.Nodes, r.Addresses = append(r.Nodes, n), append(r.Addresses, n.Listen)
	}
	if r.Create != nil {
		r.Create(r)
		return
	}
	args := []string{
		"create", "cluster", "--operators", strconv.Itoa(r.Operators), "--addresses", strings.Join(r.Addresses, ","),
		"--network", r.Preset.Network(), "--fee-recipient", feeRecipient, "--auth", r.Auth, "--mode", r.Mode, "--out", out,
	}
	if r.NewKeys {
		r.DepositFile = filepath.Join(out, "deposit-data.json")
		succeed(r, append(args, "--validators", strconv.Itoa(r.Validators), "--withdrawal-address", feeRecipient)...)
	} else {
		succeed(r, append(args, "--split-keys", r.WriteKeystores())...)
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
