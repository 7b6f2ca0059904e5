package e2e

import (
	"os"
	"path/filepath"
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
		Referee: os.Getenv("DVNODE_REFEREE") != "", Preset: chain.Mainnet, SlotTime: 12 * time.Second, Exact: true,
		Validators: validators, House: max(1, validators*24/1000), Manual: true,
		Edit: func(c *chain.Config) {
			for i := range c.Validators {
				c.Validators[i].Secret = nil // or the chain signs a selection proof for each
			}
		},
	}
	play(t, s, func(r *run) {
		r.faultAll(chain.Faults{Blobs: 21})
		started, first := time.Now(), r.Nodes[0]
		for _, n := range r.Nodes {
			n.Start()
		}
		first.AwaitReady()
		r.Logf("%d validators: ready %.1f s after the start, of which %.1f s of CPU", validators, time.Since(started).Seconds(), first.Metric("process_cpu_seconds_total"))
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
			report := r.Peek(from, from+each-1)
			r.Logf("%d operators: attestations p50 %d ms, p99 %d ms; slowest block %d ms; a node takes %.2f s of CPU a slot and up to %.0f MB; the chain lagged by up to %d ms",
				operators, report.Attestation.P50MS, report.Attestation.P99MS, report.Block.MaxMS, cpu/each, resident/1e6, report.LagMS)
			lines := slices.Collect(strings.Lines(first.Log()))
			r.Logf("its log ends with:\n%s", strings.Join(lines[max(0, len(lines)-each):], ""))
			from += each
		}
		r.NothingMissed(from-2*each, from-1)
	})
}

// TestNothingGrows plays 2,000 short slots, the middle half of them without a quorum.
func TestNothingGrows(t *testing.T) {
	long(t)
	play(t, setup{SlotTime: 125 * time.Millisecond, Validators: 4, House: 28, GloasEpoch: 1}, func(r *run) {
		n := r.Nodes[0]
		gauges := []string{"go_goroutines", "process_open_fds", "process_resident_memory_bytes", "slashing.db"}
		// usage is the median of each gauge over the hundred slots from this one.
		usage := func(slot float64) (medians []float64) {
			samples := make([][]float64, len(gauges))
			for step := range 20 {
				r.Until(slot + 5*float64(step))
				for i, gauge := range gauges {
					if file, err := os.Stat(filepath.Join(n.Dir, gauge)); err == nil {
						samples[i] = append(samples[i], float64(file.Size()))
					} else {
						samples[i] = append(samples[i], n.Metric(gauge))
					}
				}
			}
			for _, values := range samples {
				medians = append(medians, slices.Sorted(slices.Values(values))[len(values)/2])
			}
			r.Logf("from slot %.0f: %v are %.0f", slot, gauges, medians)
			return medians
		}
		requireFlat := func(early, late []float64) {
			for i, gauge := range gauges {
				if early[i] == 0 || late[i] > 1.25*early[i] {
					r.Errorf("%s went from %.0f to %.0f", gauge, early[i], late[i])
				}
			}
		}
		withQuorum := usage(400)
		r.Nodes[2].Kill()
		r.Nodes[3].Kill()
		requireFlat(usage(600), usage(1400))
		r.Nodes[2].Start()
		r.Nodes[3].Start()
		requireFlat(withQuorum, usage(1900))
		// Slots this short are missed now and then, which is not the subject here.
		if a := r.Report(1900, 1999).Attestation; 2*a.Done < *a.Expected {
			r.Errorf("the cluster has not resumed: %d of %d attestations", a.Done, *a.Expected)
		}
	})
}
