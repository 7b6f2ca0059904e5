package bench

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/bft/optimization"
)

// Without is the optimizations that a run does without. It is a flag's value.
type Without struct {
	replica optimization.Set
	// These two are not switches of a replica: one is a client's choice, and one a setting.
	leaderPrediction, bound bool
}

func (w *Without) switches() map[string]func() {
	off := func(o optimization.Set) func() { return func() { w.replica |= o } }
	return map[string]func(){
		"input-unanimity":     off(optimization.InputUnanimity),
		"delayed-votes":       off(optimization.DelayedVotes),
		"anticipated-batches": off(optimization.AnticipatedBatches),
		"parallel-rounds":     off(optimization.ParallelRounds),
		"full-rounds":         off(optimization.FullRounds),
		"fixed-coins":         off(optimization.FixedCoins),
		"deep-pipeline":       off(optimization.DeepPipeline),
		"leader-prediction":   func() { w.leaderPrediction = true },
		"undelivered-bound":   func() { w.bound = true },
	}
}

// Names lists the optimizations.
func (w *Without) Names() []string { return slices.Sorted(maps.Keys(w.switches())) }

// Set turns off the optimizations in a list such as a,b.
func (w *Without) Set(list string) error {
	for name := range strings.SplitSeq(list, ",") {
		turnOff := w.switches()[strings.ToLower(strings.TrimSpace(name))]
		if turnOff == nil {
			return fmt.Errorf("the optimizations are %s, not %.32q", strings.Join(w.Names(), ", "), name)
		}
		turnOff()
	}
	return nil
}

// String is the default that the help shows: none.
func (*Without) String() string { return "" }

// Type names the value in the help.
func (*Without) Type() string { return "list" }

// undelivered is the replicas' bound: their default, or one so high that no run gets there.
func (w *Without) undelivered() int {
	if w.bound {
		return 1024
	}
	return 0
}
