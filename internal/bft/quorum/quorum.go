// Package quorum holds all the arithmetic of Byzantine thresholds.
package quorum

import (
	"fmt"
	"iter"
	"math/bits"
)

// The sizes that a group may have. Four is the fewest that survives a fault; a Set holds 64.
const (
	MinReplicas = 4
	MaxReplicas = 64
)

// Group is a number of replicas, n.
type Group int

// Check reports whether the group has a supported size and self is one of its members.
func (g Group) Check(self int) error {
	if g < MinReplicas || g > MaxReplicas {
		return fmt.Errorf("a group needs from %d to %d members, not %d", MinReplicas, MaxReplicas, g)
	}
	if !g.Has(self) {
		return fmt.Errorf("a group of %d is numbered from 0 to %d, so it has no member %d", g, g-1, self)
	}
	return nil
}

// Has reports whether the group has a replica of that number.
func (g Group) Has(replica int) bool { return replica >= 0 && replica < int(g) }

// Faults is f, the most replicas that may be Byzantine.
func (g Group) Faults() int { return (int(g) - 1) / 3 }

// OneCorrect is f+1: so many replicas include a correct one.
func (g Group) OneCorrect() int { return g.Faults() + 1 }

// MostlyCorrect is 2f+1: so many replicas include f+1 correct ones.
func (g Group) MostlyCorrect() int { return 2*g.Faults() + 1 }

// Quorum is q = ⌈(n+f+1)/2⌉: any two sets of that size share a correct replica.
func (g Group) Quorum() int { return (int(g) + g.Faults() + 2) / 2 }

// Responsive is n-f, the most replicas that one can wait for.
func (g Group) Responsive() int { return int(g) - g.Faults() }

// All is n.
func (g Group) All() int { return int(g) }

// Set is a set of replicas, so that every count is of distinct senders. The zero Set is empty.
type Set uint64

// Add puts a replica in the set and reports whether it is new there.
func (s *Set) Add(replica int) bool {
	added := !s.Has(replica)
	*s |= 1 << replica
	return added
}

// Has reports whether the replica is in the set.
func (s Set) Has(replica int) bool { return s&(1<<replica) != 0 }

// Len is the number of replicas in the set.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// Members yields the replicas in rising order.
func (s Set) Members() iter.Seq[int] {
	return func(yield func(int) bool) {
		for rest := uint64(s); rest != 0 && yield(bits.TrailingZeros64(rest)); {
			rest &= rest - 1
		}
	}
}

// Tally counts one vote for each replica: its first. The zero Tally is empty.
type Tally[V comparable] struct {
	voted   Set
	choices []choice[V]
}

type choice[V comparable] struct {
	value  V
	voters Set
}

// Add counts a vote and reports whether it is the replica's first.
func (t *Tally[V]) Add(replica int, value V) bool {
	if !t.voted.Add(replica) {
		return false
	}
	for i := range t.choices {
		if t.choices[i].value == value {
			return t.choices[i].voters.Add(replica)
		}
	}
	t.choices = append(t.choices, choice[V]{value, 1 << replica})
	return true
}

// Voted is the replicas that have voted at all.
func (t *Tally[V]) Voted() Set { return t.voted }

// For is the replicas that voted for value.
func (t *Tally[V]) For(value V) Set {
	for i := range t.choices {
		if t.choices[i].value == value {
			return t.choices[i].voters
		}
	}
	return 0
}

// Reached returns the earliest value that has at least threshold votes.
func (t *Tally[V]) Reached(threshold int) (value V, ok bool) {
	for i := range t.choices {
		if t.choices[i].voters.Len() >= threshold {
			return t.choices[i].value, true
		}
	}
	return value, false
}
