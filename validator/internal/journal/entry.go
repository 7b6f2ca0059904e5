package journal

import (
	"slices"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	// settleSlots is the age by which every operator has ended a duty and told the others.
	settleSlots = 6
	// namedValidators keeps the status small when thousands miss a duty.
	namedValidators = 32
)

// entry is all that is known of one kind of duty in one slot. It has three witnesses. The chain has
// the last word, but is slow and shows only attestations and blocks. The other operators say whether
// they published the duty. This operator's own report says only how it went here.
type entry struct {
	slot phase0.Slot
	kind duties.Kind

	report *duties.Report
	// reported is the slot in which the report was first seen.
	reported phase0.Slot
	tookPart bool
	// witnessed says that the node ran from the slot's start. Otherwise its earlier run may have done the duty.
	witnessed bool

	// published says that some other operator did. failed says that so many did not that nobody can have.
	published, failed bool

	audited, final   bool
	included, absent int
	named            []uint64

	// hopeless says that no more will be learned.
	hopeless bool
	// trouble is the cause to give if there is no report.
	trouble string

	logged  status.Result
	counted bool
}

func onChain(kind duties.Kind) bool { return kind == duties.Attestation || kind == duties.Block }

// preparatory kinds are signed ahead of time, and their loss shows in the duty that they serve.
func preparatory(kind duties.Kind) bool { return kind >= duties.Randao }

func (e *entry) doneHere() bool { return e.report != nil && e.report.Outcome == duties.Done }

// sent reports whether some operator's beacon node took the duty.
func (e *entry) sent() bool { return e.doneHere() || e.published }

// failedHere reports whether this operator has certainly not published the duty.
func (e *entry) failedHere() bool {
	return e.report != nil && !e.doneHere() && !e.report.Unanswered && e.witnessed
}

// hear takes the other operators' word on a duty that this one did not publish.
func (e *entry) hear(s *status.Status) {
	now := phase0.Slot(s.Chain.Slot)
	failures, undecided := 0, 0
	if e.failedHere() {
		failures++
	}
	for _, peer := range s.Operators {
		switch published, failed := peer.Outcomes.Of(uint64(e.slot), uint8(e.kind)); {
		case peer.Number == s.Self:
		case published:
			e.published = true
		case failed:
			failures++
		case peer.Linked:
			undecided++
		}
	}
	// The rest are too few to have done it alone, and those still trying have had a whole slot more.
	e.failed = e.failed || len(s.Operators)-failures < s.Cluster.Needed && (undecided == 0 || now > e.reported+1)
}

// wasNotDue reports whether f+1 others found no block to attest to. An operator whose beacon node was
// silent cannot know that by itself.
func (e *entry) wasNotDue(s *status.Status) bool {
	if e.kind != duties.PayloadAttestation || e.sent() {
		return false
	}
	witnesses := 0
	for _, peer := range s.Operators {
		if slices.Contains(peer.Outcomes.Blockless, uint64(e.slot)) {
			witnesses++
		}
	}
	return witnesses >= quorum.Group(len(s.Operators)).OneCorrect()
}

// duty judges the entry.
func (e *entry) duty() status.Duty {
	d := status.Duty{
		Kind: e.kind.String(), Outcome: duties.Missed.String(), Cause: e.trouble,
		TookPart: e.tookPart, SatOut: e.witnessed && !e.tookPart,
	}
	if r := e.report; r != nil {
		d.Outcome, d.Due, d.Lost, d.Cause = r.Outcome.String(), r.Due, r.Lost, r.Cause
		d.Seconds = max(0, r.Finished.Seconds())
		if r.Decision != nil {
			d.Path = r.Decision.Path.String()
		}
	}
	signedHere := e.report != nil && d.Lost == 0
	switch {
	case e.audited:
		d.Due, d.Done, d.Missed, d.MissedValidators = e.included+e.absent, e.included, e.absent, e.named
		if d.Lost = min(d.Lost, e.absent); e.report == nil {
			d.Lost = e.absent
		} else if e.published {
			d.Lost = 0
		}
		d.Included, d.NotIncluded = e.included, e.absent-d.Lost
	case e.sent():
		if d.Lost = 0; !onChain(e.kind) {
			d.Done = d.Due
		}
	case e.failed:
		if signedHere {
			d.Outcome, d.Lost = duties.Missed.String(), d.Due
		}
		if d.Missed = d.Lost; !onChain(e.kind) {
			d.Done = d.Due - d.Lost
		}
		if d.Missed == len(e.report.Validators) { // The report does not say which of them a part is.
			d.MissedValidators = firstIndices(e.report.Validators)
		}
	}
	if d.Lost == 0 && !e.doneHere() {
		d.Outcome = duties.Signed.String()
	}

	switch {
	case d.Missed > 0 && e.sent():
		cause := "it was signed, but the chain did not include it"
		if e.doneHere() {
			cause += "; it was ready " + short(e.report.Finished) + " into the slot"
		}
		d.Result, d.Cause = status.Missed, cause
	case d.Missed > 0 && signedHere && e.report.Unanswered:
		d.Result, d.Cause = status.Missed, "it was signed, but "+d.Cause
	case d.Missed > 0 && signedHere:
		d.Result, d.Cause = status.Missed, "it was signed, but no beacon node took it: "+d.Cause
	case d.Missed > 0:
		d.Result = status.Missed
	case d.Done == d.Due:
		d.Result = status.Done
	case e.hopeless:
		d.Result = status.Unknown
	default:
		d.Result = status.Pending
	}
	return d
}

// settled reports whether the entry's result can no longer change.
func (e *entry) settled() bool { return e.final || e.hopeless || !onChain(e.kind) && e.sent() }

func (e *entry) audit(audit duties.Audit) {
	e.audited, e.final, e.included, e.absent = true, audit.Final, len(audit.Included), len(audit.Absent)
	e.named = firstIndices(audit.Absent)
}

func firstIndices(validators []phase0.ValidatorIndex) (first []uint64) {
	for _, index := range validators[:min(namedValidators, len(validators))] {
		first = append(first, uint64(index))
	}
	return first
}

func inGap(gaps []status.Gap, slot phase0.Slot) bool {
	return slices.ContainsFunc(gaps, func(g status.Gap) bool {
		return g.FirstSlot <= uint64(slot) && uint64(slot) <= g.LastSlot
	})
}
