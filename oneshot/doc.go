// Package oneshot lets n operators agree on one value, although up to f = ⌊(n-1)/3⌋ of them are
// Byzantine and the network is asynchronous. It is Alea-BFT with one proposal from each operator.
// There is no round timeout and no view change, so a dead or slow operator holds nobody up.
//
// # Use
//
// Make an [Operator] once, with its share of a threshold key (see signer/tbls), and from it an [Engine]
// on your [Network]. Package libp2phost does both, and makes the key. Then, for each thing to decide:
//
//  1. Call [Engine.Start] with a name for the instance and a validity check.
//  2. Call [Session.Propose] when you have an input, or [Session.Abstain] if you will not get one in
//     time. An operator without an input still takes part and learns the decision.
//  3. Take the [Decision] from [Session.Wait].
//  4. End the session's context when the decision is of no more use to anybody. Until then the
//     session answers operators that are behind.
//
// # What holds
//
// No two correct operators decide differently, whatever the network and the timers do. The value was
// proposed by an operator, and a correct operator proposed it or found it valid. All correct operators
// decide if n-f of them accept one another's proposals and at least one has an input. In [Fast] mode
// with [Options].UsuallyAgree, each of them must in the end propose or abstain; in return, a value
// that all correct operators propose is the only one that can be decided.
//
// The check decides what this operator vouches for, not what it learns: the others can decide a
// value that it would refuse. Check the decision again before acting on it.
//
// # Restarts
//
// An operator that forgets what it has said is as bad as a Byzantine one. An Engine therefore
// enters each slot in a durable [Record] before it speaks there, and after a restart only learns the
// decisions of those slots.
//
// # Without an Engine, or without goroutines
//
// [Operator.Start] runs one instance on a [Transport] of its own. Routing its messages to
// [Session.Receive], keeping those that come early, and setting [Options].Learner after a restart are
// then the host's job.
//
// A Session is a thin driver around an [Instance], which is a pure state machine: messages and the
// time go in, messages and a decision come out. A host with its own event loop, or a simulator, can
// use it directly through [Operator.NewInstance].
package oneshot
