package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const (
	newRecipient   = "0x1111111111111111111111111111111111111111"
	rivalRecipient = "0x2222222222222222222222222222222222222222"
	ownRecipient   = "0x3333333333333333333333333333333333333333"
)

// Do runs a command on the node's data directory, and returns what it prints.
func (n *node) Do(args ...string) string {
	n.run.Helper()
	return succeed(n.run, append(args, "--data-dir", n.Dir)...).Stdout
}

// AwaitStatus waits until `dvnode status` has a text.
func (n *node) AwaitStatus(text string) {
	n.run.Helper()
	eventually(n.run, fmt.Sprintf("the status of %s says %q", n.Dir, text), func() bool {
		_, body := n.Get("/status.json")
		return strings.Contains(body, text)
	})
}

func (r *run) says(text, want string) {
	r.Helper()
	if !strings.Contains(text, want) {
		r.Errorf("want %q in:\n%s", want, text)
	}
}

func (r *run) awaitExits(count int) {
	r.Helper()
	eventually(r, "the exits are included", func() bool { return r.Peek(0, 0).ExitsIncluded >= count })
	if report := r.Peek(0, 0); report.Exits != count {
		r.Errorf("%d validators' exits went out, not %d", report.Exits, count)
	}
}

func TestExitTakesAThreshold(t *testing.T) {
	onOneChain(t, setup{Validators: 8}, func(r *run) {
		exit := []string{"exit", "--yes", "--validator", r.Validator(5).PublicKey.String()}
		for _, n := range r.Nodes {
			n.AwaitReady()
		}
		r.says(r.Nodes[0].Do(exit...), "the running node passes it on")
		r.Nodes[1].Do(exit...)
		r.Nodes[3].AwaitStatus("approved by operator 0 (node0) and operator 1 (node1), and it takes 1 more")
		if report := r.Report(r.Slot(), r.Slot()+1); report.Exits > 0 {
			r.Fatalf("the exit went out with two approvals")
		}

		// The two who approved never come back, so it is for the others to have kept their shares.
		for _, n := range r.Nodes {
			n.Kill()
		}
		r.Nodes[3].Start()
		r.Nodes[3].AwaitStatus("it takes 1 more")
		got := r.Nodes[2].Do(exit...)
		r.says(got, "approved by operator 0 (node0), operator 1 (node1) and operator 2 (node2), which is enough")
		r.says(got, "handed to operator 3")
		r.Nodes[2].Start()
		r.awaitExits(1)
		if report := r.Peek(0, 0); report.Rejected > 0 {
			r.Errorf("the chain rejected %q", report.RejectedReasons)
		}
	})
}

func TestExitOfAllWaitsForPendingValidators(t *testing.T) {
	long(t)
	s := setup{Validators: 200, Manual: true, Edit: func(c *chain.Config) {
		c.Validators[0].Activation = 2
		c.Validators[1].Deposit, c.Validators[1].Activation = 1, 3
	}}
	play(t, s, func(r *run) {
		r.says(r.Nodes[0].Do("exit", "--all", "--yes"), "It counts once you start the node")
		for _, n := range r.Nodes[:3] {
			n.Start()
		}
		r.Nodes[1].AwaitStatus("exit of all 200 validators: approved by operator 0 (node0),")
		r.Nodes[1].Do("exit", "--all", "--yes")
		r.says(r.Nodes[3].Do("exit", "--all", "--yes"), "handed to")
		r.Nodes[2].AwaitStatus("it goes out once the chain shows the validator as active")
		r.Until(3 * 8) // the last one is active
		r.awaitExits(200)
		if report := r.Peek(0, 0); slices.ContainsFunc(report.RejectedReasons, func(reason string) bool { return strings.Contains(reason, "active") }) {
			r.Errorf("the chain rejected %q", report.RejectedReasons)
		}
	})
}

func TestFeeRecipientChanges(t *testing.T) {
	// Nearly every block is the cluster's.
	s := setup{Validators: 28, House: 4}
	t.Run("local blocks", func(t *testing.T) { onOneChain(t, s, changeFeeRecipient) })
	t.Run("builder", func(t *testing.T) {
		long(t)
		s := s
		s.Flags = []string{"--builder"}
		onEachChain(t, s, changeFeeRecipient)
	})
	t.Run("gloas", func(t *testing.T) {
		long(t)
		s := s
		s.GloasEpoch = 1
		onEachChain(t, s, changeFeeRecipient)
	})
}

func changeFeeRecipient(r *run) {
	builder := len(r.Flags) > 0
	for i, n := range r.Nodes {
		r.Fault(i, chain.Faults{Builder: builder})
		n.AwaitReady()
	}
	approve := func(operator int, address string) string {
		return r.Nodes[operator].Do("settings", "approve", "--yes", "--fee-recipient", address)
	}
	paidOnly := func(report *chain.Report, addresses ...string) {
		r.Helper()
		paid := slices.Sorted(maps.Keys(report.FeeRecipients))
		if len(paid) == 0 || slices.ContainsFunc(paid, func(address string) bool { return !slices.Contains(addresses, address) }) {
			r.Errorf("slots %d to %d paid %v, and may pay only %v", report.From, report.To, report.FeeRecipients, addresses)
		}
	}
	r.Until(1)
	first := r.Slot() + 1
	approve(3, rivalRecipient)
	r.Nodes[3].Stop()
	approve(0, newRecipient)
	approve(1, newRecipient)
	r.Nodes[2].AwaitStatus(newRecipient + ": approved by operator 0 (node0) and operator 1 (node1), and it takes 1 more")
	// Too few have approved this address, whatever a beacon node makes of it.
	r.Fault(0, chain.Faults{FeeRecipient: newRecipient})
	r.Until(float64(r.Slot() + 4))
	r.Fault(0, chain.Faults{Builder: builder})
	paidOnly(r.Peek(first, r.Slot()), feeRecipient)

	if !builder { // What a builder's block pays cannot be checked.
		r.Fault(1, chain.Faults{FeeRecipient: feeRecipient})
	}
	approve(2, newRecipient)
	r.Nodes[0].AwaitStatus(`"fee_recipient":"` + newRecipient)
	won := r.Slot()

	// The operator who was away comes back, and is then needed for the quorum.
	r.Until(float64(won + 4))
	r.Nodes[3].Start()
	r.Nodes[3].AwaitReady()
	r.Nodes[3].AwaitStatus(`"fee_recipient":"` + newRecipient)
	r.Until(float64(r.Slot()+2) + 0.9)
	r.Nodes[0].Stop()
	last := r.Slot() + 4
	if isLong() {
		// By now the old address is refused, which a short run has no time for.
		settled := (won+4)/8*8 + 25
		last = settled + 6
		report := r.Report(settled, last)
		paidOnly(report, newRecipient)
		if builder && report.Blinded == 0 {
			r.Errorf("no block came from the builder")
		}
	}
	report := r.Report(first, last)
	paidOnly(report, feeRecipient, newRecipient)
	if report.FeeRecipients[newRecipient] == 0 || len(report.Block.Missed) > 0 || *report.Block.Included < *report.Block.Expected {
		r.Errorf("of %d blocks %d were included, %v missed, and they paid %v", *report.Block.Expected, *report.Block.Included, report.Block.Missed, report.FeeRecipients)
	}
	for _, reason := range report.RejectedReasons {
		if regexp.MustCompile(`(?i)block|regist|prepar|preferences`).MatchString(reason) {
			r.Errorf("the chain rejected: %s", reason)
		}
	}
}

func TestSettingsOfSingleValidators(t *testing.T) {
	long(t)
	onEachChain(t, setup{Validators: 28, House: 4, Manual: true}, func(r *run) {
		var keys []string
		config := "graffiti: the others\nvalidator-graffiti:\n"
		for i := range r.Validators / 2 {
			keys = append(keys, r.Validator(i).PublicKey.String())
			config += fmt.Sprintf("  - %s=singled out\n", keys[i])
		}
		// Nobody can reach anybody, so each dates the change differently.
		for _, n := range r.Nodes[:3] {
			r.says(n.Do("settings", "approve", "--yes", "--fee-recipient", ownRecipient, "--gas-limit", "45000000", "--validator", strings.Join(keys, ",")),
				"It counts once you start the node")
		}
		for _, n := range r.Nodes {
			check(r, os.WriteFile(filepath.Join(n.Dir, "config.yaml"), []byte(config), 0o600))
			n.Start()
		}
		r.Nodes[3].AwaitStatus(`"overridden":14`)
		from := r.Slot() + 6
		report := r.NothingMissed(from, from+15)
		if own, rest := report.FeeRecipients[ownRecipient], report.FeeRecipients[feeRecipient]; own == 0 || rest == 0 ||
			own != report.Graffiti["singled out"] || rest != report.Graffiti["the others"] || own+rest != report.Block.Done {
			r.Errorf("the blocks paid %v, with the graffiti %v", report.FeeRecipients, report.Graffiti)
		}
	})
}

// withOriginal starts a second cluster on the same keys, which stands for the client that they came from.
func (r *run) withOriginal() []*node {
	split := r.Nodes
	r.Nodes, r.Addresses = nil, nil
	r.createCluster()
	original := r.Nodes[:3]
	r.Nodes = slices.Concat(split, original)
	for i, n := range original {
		n.Beacons = split[i].Beacons
		n.Start()
	}
	return original
}

func (r *run) signedNothing(n *node) {
	r.Helper()
	if history := n.Do("slashing", "export"); strings.Contains(history, "target_epoch") || strings.Contains(history, `"slot"`) {
		r.Errorf("%s has signed: %s", n.Dir, history)
	}
}

func TestDoppelgangerIsSeen(t *testing.T) {
	onOneChain(t, setup{Validators: 8, Manual: true}, func(r *run) {
		split := r.Nodes
		for _, n := range split {
			n.Start("--doppelganger=true")
		}
		original := r.withOriginal()
		for _, n := range split {
			n.AwaitStatus("live elsewhere in epoch")
			if code, body := n.Get("/readyz"); code == http.StatusOK || !strings.Contains(body, "live elsewhere") {
				r.Errorf("/readyz says %d %s", code, body)
			}
		}
		eventually(r, "the log says why", func() bool { return strings.Contains(split[0].Log(), "dvnode doppelganger clear") })
		r.says(split[0].Do("status"), "live elsewhere")
		for _, n := range original {
			n.Kill()
		}

		// Neither a restart nor the flag gets round a sighting.
		for _, n := range split {
			n.Kill()
			n.Start("--doppelganger=false")
		}
		split[0].AwaitStatus("live elsewhere in epoch")
		r.NothingSigned(r.Slot()+1, r.Slot()+2)
		for _, n := range split {
			n.Stop()
			r.signedNothing(n)
		}
		if !isLong() {
			return
		}
		for _, n := range split {
			n.Start("--doppelganger=true")
			n.AwaitStatus("live elsewhere in epoch")
		}
		first := r.Slot()/8*8 + 8
		for _, n := range split {
			r.says(n.Do("doppelganger", "clear", "--yes"), "Cleared")
		}
		r.NothingSigned(first, first+12)
		split[0].AwaitReady()
		r.NothingMissed(r.Slot()+4, r.Slot()+8)
	})
}

func TestDoppelgangerWatchEnds(t *testing.T) {
	long(t)
	onEachChain(t, setup{Validators: 8, Manual: true}, func(r *run) {
		split := r.Nodes
		original := r.withOriginal()
		// The original votes in the very epoch in which the watch is started.
		r.Until(10.9)
		for _, n := range original {
			n.Kill()
		}
		if r.Peek(8, 10).Attestation.Done == 0 {
			r.Fatalf("the original did not vote")
		}
		for _, n := range split[:3] {
			n.Start("--doppelganger=true")
		}
		split[0].AwaitStatus("has covered epochs 2 and 3")
		r.Until(26)
		split[3].Start("--doppelganger=true") // By itself it would watch epochs 4 and 5, and see the others.
		r.NothingSigned(12, 29)
		r.NothingMissed(35, 40)
		r.says(split[3].Log(), "other operators have finished theirs")

		// What is finished stays finished, with nobody to ask.
		for _, n := range split {
			n.Kill()
		}
		for _, n := range split[1:] {
			n.Start("--doppelganger=true")
		}
		r.NothingMissed(r.Slot()+6, r.Slot()+9)
	})
}
