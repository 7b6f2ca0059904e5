// Package alea is Alea-BFT atomic broadcast: n replicas put requests in one order, although up to
// f = ⌊(n-1)/3⌋ of them are Byzantine and the network is asynchronous. Apply the requests to a state
// machine in that order, and it is replicated.
//
// # Use
//
// Give each replica its share of a threshold key (see signer/tbls) and a way to send to the others:
//
//  1. Call [Start].
//  2. Give [Node.Receive] whatever the peers send.
//  3. Call [Node.Submit] with requests, at any replica.
//  4. Call [Node.Next] in a loop, and apply each batch.
//
// # How it works
//
// Each replica gathers its requests into batches, and broadcasts them (package vcbc) into a queue of
// its own, of which every replica has a copy. Rounds visit the queues in turn. Each is a binary
// agreement (package aba) on one question: is the batch at the head of this queue there? On yes it is
// delivered, and whoever lacks it fetches it. On no it waits for the queue's next round. There is no
// leader to time out, so a crashed replica costs one quick no in each pass and never a pause.
//
// # What holds
//
// Whatever the network and the timers do, all correct replicas deliver the same batches in the same
// order, no request twice, and only requests that passed Config.Check. A request that a correct
// replica has taken is delivered. An idle cluster sends nothing, and memory is bounded however long it
// runs and whatever a peer sends.
//
// # Clients
//
// A request is named by its client and a sequence number, so a client that distrusts a replica can
// submit to f+1 of them and still be served once. Whoever can forge a request can also use up its name,
// so by default the only clients are the replicas themselves, each through its own queue. To serve
// others, set Config.Clients, and a Config.Check that verifies their signatures.
//
// # Falling behind
//
// Replicas keep only the last Config.KeptRounds rounds, and one that is further behind gets
// [ErrBehind]. The application then fetches its state and the matching [Node.Checkpoint] from the
// peers, makes sure that f+1 of them agree on both, and calls [Node.Resume].
//
// Nothing is written to disk. After a restart, call Resume with the last checkpoint. The replica then
// delivers like any other, but it has forgotten what it said, and so counts among the f. If it stopped
// in the middle of a broadcast, its own queue may never move again.
//
// # Without goroutines
//
// A Node is a thin driver around a [Replica], which is a pure state machine: messages and the time go
// in, messages and batches come out. A program with its own event loop, or a simulator, can use it
// directly.
//
// The protocol is from "Alea-BFT: Practical Asynchronous Byzantine Fault Tolerance" by Antunes et al.,
// NSDI 2024.
package alea
