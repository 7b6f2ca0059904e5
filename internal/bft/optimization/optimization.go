// Package optimization names the atomic broadcast's ways to be faster, so that the benchmark can
// turn each off. No guarantee depends on them, and the switches are no part of package alea's API.
package optimization

import "context"

// Set is a set of optimizations.
type Set uint

// The optimizations. All but the last three are the paper's.
const (
	// InputUnanimity ends a round after one message delay if all replicas vote alike.
	InputUnanimity Set = 1 << iota
	// DelayedVotes holds back a vote against a batch whose broadcast is expected to end soon.
	DelayedVotes
	// AnticipatedBatches sends a partly filled batch early, to be in time for the replica's round.
	AnticipatedBatches
	// ParallelRounds votes in as many rounds at once as there are replicas.
	ParallelRounds
	// FullRounds runs those rounds to their end side by side, not only as far as input unanimity,
	// which one crashed replica puts out of reach.
	FullRounds
	// FixedCoins makes two coins in three constants, which need no signatures.
	FixedCoins
	// DeepPipeline votes on several batches of each queue at once, and sends more of them on a slow network.
	DeepPipeline
)

type key struct{}

// Without returns a context in which alea.Start does without these optimizations.
func Without(ctx context.Context, off Set) context.Context { return context.WithValue(ctx, key{}, off) }

// Off returns what Without was given, if anything.
func Off(ctx context.Context) Set {
	off, _ := ctx.Value(key{}).(Set)
	return off
}
