package devnet

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	slotLine    = "%4v   %-32s   %-33s   %s\n"
	summaryLine = "  %-22s %7v %7v %9s %9s\n"
)

func (d *devnet) quorum() int { return tbls.Quorum(d.Operators) }

func (d *devnet) printf(format string, args ...any) { fmt.Fprintf(d.Out, format, args...) }

func (d *devnet) printOpening() {
	d.printf("%d operators act as %s. None holds a whole key, and any %d can sign.\n",
		d.Operators, counted(d.Validators, "validator", "validators"), d.quorum())
	d.printf("They agree by Alea-BFT over libp2p, and a built-in chain checks every signature.\n")
}

func (d *devnet) printHeading() {
	length := fmt.Sprintf("Playing %s of %v.", counted(d.Slots, "slot", "slots"), d.SlotTime)
	if d.Slots == 0 {
		length = fmt.Sprintf("Playing slots of %v until you press Ctrl-C.", d.SlotTime)
	}
	d.printf("\nOperator 0's status page: %s\n", d.nodes[0].MonitorURL())
	d.printf("%s Times run from a slot's start until the chain has the duty.\n\n", length)
	d.printf(slotLine, "slot", "block", "attestations", "all duties")
}

func (d *devnet) printEvent(text string) { d.printf("       -- %s --\n", text) }

func (d *devnet) printCrash() {
	var stopped []string
	for operator := len(d.nodes); operator < d.Operators; operator++ {
		stopped = append(stopped, strconv.Itoa(operator))
	}
	who := "operator " + stopped[0] + " stops"
	if last := len(stopped) - 1; last > 0 {
		who = fmt.Sprintf("operators %s and %s stop", strings.Join(stopped[:last], ", "), stopped[last])
	}
	d.printEvent(fmt.Sprintf("%s, which leaves %d; it takes %d to sign", who, len(d.nodes), d.quorum()))
}

func count(report *chain.Report) (done, due int) {
	for _, tally := range report.Tallies() {
		done, due = done+tally.Done, due+dueOf(tally)
	}
	return done, due
}

func (d *devnet) printSlot(slot phase0.Slot) {
	report := d.chain.Report(slot, slot)
	done, due := count(report)
	all := fmt.Sprintf("%d of %d", done, due)
	if done < due {
		all += fmt.Sprintf(", %d MISSED", due-done)
	}
	attestations := describe(report.Attestation, d.journal.take(slot, duties.Attestation))
	if report.Attestation.Done > 0 {
		attestations = fmt.Sprintf("%d in %s", report.Attestation.Done, attestations)
	}
	d.printf(slotLine, uint64(slot), describe(report.Block, d.journal.take(slot, duties.Block)), attestations, all)
}

func describe(tally chain.Tally, decision *oneshot.Decision) string {
	switch {
	case dueOf(tally) == 0:
		return "-"
	case tally.Done == 0:
		return "missed"
	}
	return fmt.Sprintf("%3d ms, %s", tally.MaxMS, how(decision))
}

func how(decision *oneshot.Decision) string {
	switch {
	case decision == nil || decision.Path == oneshot.Learned:
		return "agreed"
	case decision.Path == oneshot.OneStep:
		return "agreed in 1 step"
	case decision.Path == oneshot.Commit:
		return "agreed in 2 steps"
	case decision.Path == oneshot.Unanimity:
		return "unanimous"
	}
	return fmt.Sprintf("operator %d led, round %d", decision.Leader, decision.Rounds)
}

// dueOf falls back on what was done where the chain cannot know who had to aggregate.
func dueOf(tally chain.Tally) int {
	if tally.Expected == nil {
		return tally.Done
	}
	return *tally.Expected
}

// printSummary returns the number of missed duties.
func (d *devnet) printSummary(report *chain.Report) (missed int) {
	d.printf("\n"+summaryLine, fmt.Sprintf("Slots %d to %d",
		report.From, report.To), "due", "done", "median", "slowest")
	done := 0
	for kind, tally := range report.Tallies() {
		if dueOf(tally) > 0 {
			d.printf(summaryLine, strings.ReplaceAll(kind, "_", " ")+"s", dueOf(tally), tally.Done,
				fmt.Sprint(tally.P50MS, " ms"), fmt.Sprint(tally.MaxMS, " ms"))
		}
		done, missed = done+tally.Done, missed+max(0, dueOf(tally)-tally.Done)
	}
	d.printf("\n%s done, %d missed, %d slashable.\n", counted(done, "duty", "duties"), missed, report.Slashable)
	if missed == 0 && d.Crash == 0 && d.Slots > 0 {
		d.printf("Next, try --crash %d to lose operators on the way, or --slots 0 to keep the status page up.\n",
			d.Operators-d.quorum())
	}
	return missed
}

func counted[N int | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
