package devnet

import (
	"maps"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/oneshot"
)

// journal hears from every operator how its duties went, and keeps what the chain cannot know.
type journal struct {
	mu        sync.Mutex
	decisions map[duty]*oneshot.Decision
	cause     string
}

type duty struct {
	slot phase0.Slot
	kind duties.Kind
}

func newJournal() *journal { return &journal{decisions: map[duty]*oneshot.Decision{}} }

// DutyEnded prefers the account of an operator that saw the decision made to one that was told.
func (j *journal) DutyEnded(report duties.Report) {
	if report.Outcome == duties.Missed {
		j.blame(report.Cause)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	key := duty{report.Slot, report.Kind}
	if earlier := j.decisions[key]; report.Decision != nil && (earlier == nil || earlier.Path == oneshot.Learned) {
		j.decisions[key] = report.Decision
	}
}

// InclusionKnown is not needed: the chain is asked.
func (*journal) InclusionKnown(duties.Inclusion) {}

// take returns how a duty was decided, or nil, and forgets earlier slots.
func (j *journal) take(slot phase0.Slot, kind duties.Kind) *oneshot.Decision {
	j.mu.Lock()
	defer j.mu.Unlock()
	maps.DeleteFunc(j.decisions, func(d duty, _ *oneshot.Decision) bool { return d.slot < slot })
	return j.decisions[duty{slot, kind}]
}

func (j *journal) blame(cause string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.cause = cause
}

func (j *journal) lastCause() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.cause
}
