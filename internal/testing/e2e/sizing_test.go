package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// TestSizing measures a cluster with DVNODE_SIZING validators at mainnet's sizes and pace, with
// four operators and then with three. It fails only on a missed duty.
func TestSizing(t *testing.T) {
	validators := int(numberFrom(t, "DVNODE_SIZING", 0))
	if validators == 0 {
		t.Skip("DVNODE_SIZING gives no number of validators")
	}
	const each = 4
	s := setup{
		Referee: os.Getenv("DVNODE_REFEREE") != "", Preset: chain.Mainnet, SlotTime: 12 * time.Second,
		Validators: validators, House: max(1, validators*24/1000), SplitKeys: true,
		Edit: func(c *chain.Config) {
			c.SyncSeats = nil
			for i := range c.Validators {
				c.Validators[i].Secret = nil // or the chain signs a selection proof for each
			}
		},
	}
	play(t, s, func(r *run) {
		r.FaultAll(chain.Faults{Blobs: 21})
		started, first := time.Now(), r.Nodes[0]
		r.StartAll()
		first.AwaitReady()
		r.Logf("%d validators: ready %.1f s after the start, of which %.1f s of CPU",
			validators, time.Since(started).Seconds(), first.Metric("process_cpu_seconds_total"))
		from := r.Slot() + 2
		for _, operators := range []int{4, 3} {
			r.Until(float64(from) - 0.05)
			if operators == 3 {
				r.Nodes[3].Kill()
			}
			cpu, resident := first.Metric("process_cpu_seconds_total"), 0.0
			for moment := 0.0; moment < each-0.1; moment += 0.1 {
				r.Until(float64(from) + moment)
				resident = max(resident, first.Metric("process_resident_memory_bytes"))
			}
			cpu = first.Metric("process_cpu_seconds_total") - cpu
			report := r.Report(from, from+each-1)
			r.Logf("%d operators: attestations p50 %d ms, p99 %d ms; slowest block %d ms; "+
				"a node takes %.2f s of CPU a slot and up to %.0f MB; the chain lagged by up to %d ms",
				operators, report.Attestation.P50MS, report.Attestation.P99MS, report.Block.MaxMS,
				cpu/each, resident/1e6, report.LagMS)
			lines := slices.Collect(strings.Lines(first.Log()))
			r.Logf("its log ends with:\n%s", strings.Join(lines[max(0, len(lines)-each):], ""))
			from += each
		}
		r.Until(float64(from) + 1.5) // for the last duties to be included
		for _, shortfall := range r.Report(from-2*each, from-1).Shortfalls() {
			r.Error(shortfall)
		}
	})
}
