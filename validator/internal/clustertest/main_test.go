package clustertest_test

import (
	"cmp"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

func TestMain(m *testing.M) {
	// The heap is a few megabytes, so by default the collector would take a fifth of the time.
	debug.SetGCPercent(400)
	m.Run()
}

func numberFrom(t *testing.T, variable string, fallback uint64) uint64 {
	t.Helper()
	number, err := strconv.ParseUint(cmp.Or(os.Getenv(variable), fmt.Sprint(fallback)), 10, 32)
	if err != nil {
		t.Fatalf("%s must be a number", variable)
	}
	return number
}

func requireEveryKind(c *clustertest.Cluster, report *chain.Report) {
	c.Helper()
	for kind, tally := range report.Tallies() {
		if tally.Done == 0 {
			c.Errorf("no %s was done", kind)
		}
	}
}

func requirePaid(c *clustertest.Cluster, report *chain.Report) {
	c.Helper()
	if report.Block.Done == 0 || report.FeeRecipients[clustertest.FeeRecipient] != report.Block.Done {
		c.Errorf("%d blocks paid %v", report.Block.Done, report.FeeRecipients)
	}
}

// requireAttested is for slots in which the cluster may sign a stale head, so that its sync messages go out
// and are of no use.
func requireAttested(c *clustertest.Cluster, from, to uint64) {
	c.Helper()
	if a := c.Report(from, to).Attestation; a.Done == 0 || a.Done != *a.Expected || *a.Included != a.Done {
		c.Errorf("slots %d to %d: of %d attestations, %d were done and %d included",
			from, to, *a.Expected, a.Done, *a.Included)
	}
}
