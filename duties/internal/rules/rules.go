// Package rules says what may be signed, and what deserves support. Every rule is a pure function of
// plain values, in two halves:
//
//   - Validate guards safety, and never depends on the time. It judges proposals and the decision.
//   - Support guards quality, and may hold a proposal back for a better one. It judges only proposals.
//
// Each returns nil to accept, a [NotYet] for what may be accepted later, and any other error to refuse.
// Times are offsets from the start of the duty's slot.
package rules

import (
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// NotYet is the verdict on a value that may still be accepted. It is judged again whenever the View changes.
type NotYet struct {
	Reason string
	// Until, if set, is the time at which the verdict changes by itself.
	Until time.Duration
	// AskAgain says that a new answer from the own beacon node could change it.
	AskAgain bool
	// Verify says that the proposal has to be verified with the help of the own beacon node.
	Verify bool
}

func (e NotYet) Error() string { return e.Reason }

// Answer is how far the own beacon node has got with this operator's value. It only ever rises.
type Answer uint8

// The states of an answer.
const (
	Awaited Answer = iota // or not asked for yet
	Late
	Failed
	Given
)

// Proposal is one operator's value.
type Proposal[V any] struct {
	From  int
	Value V
	// Verified is set, with its Finding, once a verification that Support asked for has ended.
	Verified bool
	Finding  error
}

// View is what this operator knows in one consensus instance.
type View[V any] struct {
	Self   int
	Group  quorum.Group
	Answer Answer
	// Own is the own beacon node's latest value, if the Answer is Given.
	Own       V
	Proposals []Proposal[V]
}

// othersWith counts the other operators whose proposals match. What this operator has adopted from
// them is no second opinion.
func (v View[V]) othersWith(match func(V) bool) (count int) {
	for _, p := range v.Proposals {
		if p.From != v.Self && match(p.Value) {
			count++
		}
	}
	return count
}

// vouched reports whether f+1 others propose a match. One of them is correct, so it is not made up.
func (v View[V]) vouched(match func(V) bool) bool {
	return v.othersWith(match) >= v.Group.OneCorrect()
}

// believed reports whether this operator has or proposes a match itself, or others vouch for it.
func (v View[V]) believed(match func(V) bool) bool {
	for _, p := range v.Proposals {
		if p.From == v.Self && match(p.Value) {
			return true
		}
	}
	return v.Answer == Given && match(v.Own) || v.vouched(match)
}
