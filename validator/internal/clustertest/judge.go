package clustertest

import (
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// Report lets the cluster run until the duties of the slots from and to have had time to be included,
// which is two slots later, and returns what the chain saw of them.
func (c *Cluster) Report(from, to uint64) *chain.Report {
	c.Until(float64(to) + 2.5)
	return c.Peek(from, to)
}

// Peek is Report without the wait.
func (c *Cluster) Peek(from, to uint64) *chain.Report {
	return c.Chain.Report(phase0.Slot(from), phase0.Slot(to))
}

// NothingMissed is Report, and requires that every duty was done and included.
func (c *Cluster) NothingMissed(from, to uint64) *chain.Report {
	c.Helper()
	report := c.Report(from, to)
	c.requireDuties(report)
	for _, shortfall := range report.Shortfalls() {
		c.Errorf("slots %d to %d: %s", from, to, shortfall)
	}
	return report
}

// Perfect is NothingMissed, and requires that the chain has rejected nothing in the whole run.
func (c *Cluster) Perfect(from, to uint64) *chain.Report {
	c.Helper()
	report := c.NothingMissed(from, to)
	if reasons := report.RejectedReasons; report.Rejected > 0 {
		c.Errorf("the chain rejected %d messages: %q", report.Rejected, reasons[:min(10, len(reasons))])
	}
	return report
}

// NothingSigned lets the cluster run to the end of the slots, and requires that none of their duties was done.
func (c *Cluster) NothingSigned(from, to uint64) {
	c.Helper()
	c.Until(float64(to) + 1)
	report := c.Peek(from, to)
	c.requireDuties(report)
	for kind, tally := range report.Tallies() {
		if tally.Done > 0 {
			c.Errorf("slots %d to %d: %d of kind %s were signed", from, to, tally.Done, kind)
		}
	}
	if report.WrongSource > 0 {
		c.Errorf("slots %d to %d: %d attestations with a wrong source were signed", from, to, report.WrongSource)
	}
}

func (c *Cluster) requireDuties(report *chain.Report) {
	c.Helper()
	if *report.Attestation.Expected+*report.SyncMessage.Expected+*report.Block.Expected == 0 {
		c.Errorf("slots %d to %d had no duty, so they prove nothing", report.From, report.To)
	}
}

// NextBlock returns the first slot from this one on in which the cluster is to propose. It looks as far
// as the chain has drawn: to the end of the next epoch.
func (c *Cluster) NextBlock(from uint64) uint64 {
	c.Helper()
	return c.next(from, "block", func(d chain.Duties) bool { return d.Block })
}

// NextAttestation is NextBlock for attestations.
func (c *Cluster) NextAttestation(from uint64) uint64 {
	c.Helper()
	return c.next(from, "attestation", func(d chain.Duties) bool { return d.Attestations > 0 })
}

func (c *Cluster) next(from uint64, what string, has func(chain.Duties) bool) uint64 {
	c.Helper()
	for slot := from; ; slot++ {
		duties, drawn := c.Chain.Duties(phase0.Slot(slot))
		if !drawn {
			c.Fatalf("the cluster has no %s in slots %d to %d", what, from, slot)
		} else if has(duties) {
			return slot
		}
	}
}
