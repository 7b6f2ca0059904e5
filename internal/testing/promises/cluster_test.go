package promises

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const (
	// A slot's duties take a few tens of milliseconds. The rest is for a busy machine.
	slotTime = 3 * time.Second
	// longestWait ends a wait for something that takes a few slots.
	longestWait = 20 * slotTime
	// With one other validator on the chain, nearly every block is the cluster's.
	validators = 12
)

// cluster is four processes on the built-in chain.
type cluster struct {
	t          *testing.T
	chain      *chain.Chain
	validators []chain.Validator
	operators  []*operator
}

// operator is one `dvnode run`, across restarts.
type operator struct {
	t                    *testing.T
	dir, beacon, monitor string
	log                  *os.File
	process              *exec.Cmd
}

// startCluster makes a cluster with a program, and waits until it validates.
func startCluster(t *testing.T, program string) *cluster {
	c, dir := &cluster{t: t}, filepath.Join(t.TempDir(), "cluster")
	addresses := []string{reserve(t), reserve(t), reserve(t), reserve(t)}
	succeed(t, program, "create", "cluster", "--operators", "4", "--validators", fmt.Sprint(validators),
		"--network", chain.Minimal.Network(), "--addresses", strings.Join(addresses, ","),
		"--fee-recipient", firstRecipient, "--withdrawal-address", firstRecipient, "--out", dir)
	c.validators = readDeposits(t, filepath.Join(dir, "deposit-data.json"))

	var err error
	c.chain, err = chain.Start(chain.Config{
		Preset: chain.Minimal, SlotTime: slotTime, Genesis: time.Now().Truncate(time.Second),
		Endpoints: len(addresses), Validators: c.validators, House: 1,
	})
	check(t, err)
	t.Cleanup(c.chain.Close)
	for i, endpoint := range c.chain.Endpoints() {
		o := &operator{t: t, dir: filepath.Join(dir, fmt.Sprint("node", i)), beacon: endpoint.URL, monitor: reserve(t)}
		o.log, err = os.Create(o.dir + ".log")
		check(t, err)
		t.Cleanup(o.close)
		o.start(program)
		c.operators = append(c.operators, o)
	}
	c.awaitReady()
	return c
}

func readDeposits(t *testing.T, path string) (validators []chain.Validator) {
	text, err := os.ReadFile(path)
	check(t, err)
	var deposits []struct{ Pubkey string }
	check(t, json.Unmarshal(text, &deposits))
	for _, deposit := range deposits {
		key, err := hex.DecodeString(deposit.Pubkey)
		check(t, err)
		validators = append(validators, chain.Validator{PublicKey: phase0.BLSPubKey(key)})
	}
	return validators
}

func (c *cluster) slot() phase0.Slot { return phase0.Slot(time.Since(c.chain.SlotStart(0)) / slotTime) }

func (c *cluster) await(what string, holds func() bool) {
	c.t.Helper()
	for deadline := time.Now().Add(longestWait); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			report := c.chain.Report(0, c.slot())
			c.t.Fatalf("waited in vain until %s; blocks missed: %v; refused by the chain: %q",
				what, report.Block.Missed, report.RejectedReasons)
		}
	}
}

// awaitReady waits for what an operator checks before the next one's upgrade.
func (c *cluster) awaitReady() {
	c.t.Helper()
	for i, o := range c.operators {
		c.await(fmt.Sprintf("operator %d is ready, with one to spare", i), func() bool {
			s := o.status()
			return s.Ready && s.Spare == 1
		})
	}
}

func (c *cluster) awaitRecipient(recipient string) {
	c.t.Helper()
	for i, o := range c.operators {
		c.await(fmt.Sprintf("operator %d has the fee recipient %s", i, recipient), func() bool {
			return o.status().Settings.FeeRecipient == recipient
		})
	}
}

// awaitBlock waits for a slot that has not begun yet to get a block and a sync contribution, its
// last duty, from the cluster. The block must pay the recipient, if one is given.
func (c *cluster) awaitBlock(recipient string) (last phase0.Slot) {
	c.t.Helper()
	first := c.slot() + 1
	c.await("the cluster has made a block "+recipient, func() bool {
		if last = c.slot(); last < first {
			return false
		}
		report := c.chain.Report(first, last)
		return report.Block.Done > 0 && report.Contribution.Done > 0 &&
			(recipient == "" || report.FeeRecipients[recipient] > 0)
	})
	return last
}

func (o *operator) start(program string) {
	o.t.Helper()
	fmt.Fprintln(o.log, "--- starting", program)
	o.process = command(o.t, program, "run", "--data-dir", o.dir, "--beacon", o.beacon, "--monitor", o.monitor)
	o.process.Stdout, o.process.Stderr = o.log, o.log
	check(o.t, o.process.Start())
}

func (o *operator) stop() {
	o.t.Helper()
	check(o.t, o.process.Process.Signal(syscall.SIGTERM))
	defer time.AfterFunc(longestWait, func() { _ = o.process.Process.Kill() }).Stop()
	check(o.t, o.process.Wait())
}

// close waits for the process, which ends with the test's context.
func (o *operator) close() {
	_ = o.process.Wait()
	_ = o.log.Close()
	if log, _ := os.ReadFile(o.log.Name()); o.t.Failed() {
		o.t.Logf("%s:\n%s", filepath.Base(o.log.Name()), log)
	}
}

// do runs a command of the program that the operator's node runs.
func (o *operator) do(args ...string) {
	o.t.Helper()
	succeed(o.t, o.process.Path, append(args, "--data-dir", o.dir)...)
}

type status struct {
	Ready    bool
	Spare    int
	Blocks   struct{ Latest []struct{ Operator *int } }
	Settings struct {
		FeeRecipient string `json:"fee_recipient"`
	}
}

// status is empty while the node does not answer.
func (o *operator) status() (s status) {
	if answer, err := get("http://" + o.monitor + "/status.json"); err == nil {
		check(o.t, json.Unmarshal(answer.body, &s))
	}
	return s
}

// served returns the metrics and status fields of a node at work, without those that come and go.
func (o *operator) served() Surface {
	o.t.Helper()
	surface := Surface{}
	for _, route := range []string{"/readyz", "/metrics"} {
		answer, err := get("http://" + o.monitor + route)
		check(o.t, err)
		if answer.status != http.StatusOK {
			o.t.Errorf("%s answers %d: %s", route, answer.status, answer.body)
		} else if route == "/metrics" {
			addMetrics(o.t, surface, answer.body)
		}
	}
	addSample(o.t, surface, "status --json", succeed(o.t, o.process.Path, "status", "--json", "--data-dir", o.dir))
	for thing := range surface {
		if slices.ContainsFunc(passing, func(part string) bool { return strings.Contains(thing, part) }) {
			delete(surface, thing)
		}
	}
	return surface
}

// passing is part of the name of each thing that a node shows only after a mishap, or when a block is ahead.
var passing = []string{
	".findings", ".proposals", ".cause", ".problem", ".link_error", "].refused", ".dropped", "_operator_refused_",
}

// command keeps the tests' own DVNODE_ variables from the program, and ends it with the test.
func command(t *testing.T, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "DVNODE_") })
	cmd.SysProcAttr = diesWithParent()
	return cmd
}

// succeed runs a command that must succeed, and returns what it prints.
func succeed(t *testing.T, program string, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := command(t, program, args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return output
}
