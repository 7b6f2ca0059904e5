// Package timing names every wait in a slot, and gives its reason. The deadlines that the Ethereum
// specification sets are not here: they come from the beacon node, as eth.Deadlines.
package timing

import "time"

// Span is a part of a slot, written in the milliseconds that it lasts on mainnet.
type Span int64

// Slot is a whole slot.
const Slot Span = 12_000

// Of scales the span to a chain's slot duration.
func (s Span) Of(slot time.Duration) time.Duration {
	return slot * time.Duration(s) / time.Duration(Slot)
}

// Moments, counted from the start of a slot.
const (
	// Begun is when a beacon node whose clock is a little behind has entered the slot too.
	Begun Span = 1200
	// BestBlock is when an operator takes the best block that its beacon nodes have given. MEV-Boost
	// waits 950 ms for its relays, and the node then has yet to finish the block.
	BestBlock Span = 1500
	// Lull is when the attestations are out and the aggregates are not yet due. Work for later
	// slots starts here.
	Lull Span = 4800
	// Prepare is when beacon nodes are told of fee recipients and subnets, out of the way of
	// blocks and attestations.
	Prepare Span = 5400
	// CheckInclusion is when the slot's block has come, even a late one, so that the chain can be
	// searched for earlier duties.
	CheckInclusion Span = 7200
	// ReviewBlock is when a block that was signed in time must have reached the beacon nodes. The
	// demotion of its owner then holds for the very next slot.
	ReviewBlock Span = 9000
	// RefreshDuties is when the aggregates are out, so that fetching duties delays none.
	RefreshDuties Span = 9600
)

// Leads, counted back from the moment that they are for.
const (
	// Ready is how long before its slot a duty starts. The slot is recorded on disk in that time,
	// and operators tell one another their heads.
	Ready Span = 1200
	// LastBlock is how long before the attestation deadline any block is better than none, since
	// agreeing, signing and publishing must fit in.
	LastBlock Span = 1000
	// PayloadVote is how long before its deadline a payload attestation is fetched, since agreeing
	// and signing must fit in.
	PayloadVote Span = 1000
	// LateStart is how far behind its usual start a selection counts as catching up.
	LateStart Span = 3000
)

// How long to wait for a beacon node.
const (
	// BeaconLate is how long an answer may take before the operator goes by its peers' proposals.
	BeaconLate Span = 2000
	// Retry is the pause before a failed request is made again, or a held signer is tried again.
	Retry Span = 1500
	// VerifyRetry is the pause before the keys that verify a peer's aggregate are asked for again.
	// It is short enough for several tries before Settle.
	VerifyRetry Span = 500
	// FetchBundle is the most that the aggregates of all committees may take together.
	FetchBundle Span = 4000
	// NextAggregate is the wait for one more committee's aggregate once some are in, so that a
	// committee without an answer costs the others nothing.
	NextAggregate Span = 1500
	// NextBeacon is how long a beacon node has to itself before the next is asked as well.
	NextBeacon Span = 500
	// WorseBeacon is the same if the next is behind or unwell, so that its quick answer would be a worse one.
	WorseBeacon Span = 2000
	// BetterAnswer is how long a doubtful answer, such as a short list, waits for another node's.
	BetterAnswer Span = 1000
	// SlowBeacon is how long a node is asked last after another has answered in its place.
	SlowBeacon = 4 * Slot
	// StaleVote is the first pause before attestation data that lacks the announced head is asked
	// for again. It doubles up to NextBeacon, since the node's cache clears at once or not at all.
	StaleVote Span = 25
	// Examine is the pause between two looks at a node's health.
	Examine Span = 2000
	// Reconnect is that pause for a node that does not answer, and the pause before its event stream is
	// opened again. A node that restarted must soon be told what it forgot.
	Reconnect Span = 500
	// Silence is how long an event stream may say nothing before it is taken for dead. It spans
	// three empty slots.
	Silence = 3*Slot + Slot/2
)

// How long to wait for the other operators.
const (
	// Settle is how long after a value is due only proposals that look right are supported. After
	// that, a doubtful one is better than none.
	Settle Span = 2000
	// Announcements is how far into the slot operators that differ on how to go about its block wait
	// for the word of the others.
	Announcements Span = 500
	// OwnBlock is how long, in a race, a peer's block waits for this operator's own. A made-up block
	// is ready at once, and would otherwise always win.
	OwnBlock Span = 1000
	// AttestationsFirst is how long sync messages wait for the attestations, with which they
	// compete for the processor.
	AttestationsFirst Span = 1000
	// AskForPartials is when partial signatures that have not come are asked for. A restart loses
	// those that had been received.
	AskForPartials Span = 1500
	// AskForPartialsAgain is the pause between further requests.
	AskForPartialsAgain Span = 6000
	// LastPartials is how long a finished duty waits for the remaining partial signatures, only to
	// report who took part.
	LastPartials Span = 1500
	// OwnPartials is the same wait for this operator's signer.
	OwnPartials Span = 2000
	// SecondRound is the least time that work which is done ahead gets in its own slot. An operator
	// that starts late in the slot may still be needed for the quorum.
	SecondRound Span = 3000
	// PreferencesLast is how long before their block proposer preferences are no longer of use.
	PreferencesLast Span = 6000
)

// How long to wait for the operator's validator client.
const (
	// GatherPartials is how long its first partial signatures of a duty wait for the rest.
	GatherPartials Span = 50
	// Selections is how long its request for selection proofs waits for one more, once their first slot has
	// begun. Prysm does not attest before it has the answer.
	Selections Span = 2000
	// EarlySelection is the time allowed for each selection proof that is made early for another operator's
	// client. It is several times the work, so that no operator can crowd out the present duties by asking.
	EarlySelection Span = 2
	// ClientLate is how long after it is due and decided an attestation counts as late.
	ClientLate Span = 1000
	// ClientAbsent is how long a client without an event stream may be silent. Each asks something in every slot.
	ClientAbsent = 2*Slot + Slot/2
)

// Overtime is how long a contribution may run past its slot. Gossip allows clocks to differ by half
// a second on every chain, so it does not grow with the slot.
func Overtime(slot time.Duration) time.Duration { return min(slot/3, 300*time.Millisecond) }

// OwnersBlobs is how long the operator that built a block has to publish its blobs alone. Copies for the
// others would compete for its uplink with its own beacon node. Blobs are no quicker on a faster chain.
func OwnersBlobs(slot time.Duration) time.Duration { return min(slot/2, 800*time.Millisecond) }

// Request is how long a request about so many validators may take, if no duty gives it a deadline.
// One that hangs must end soon enough for the next to be of use.
func Request(slot time.Duration, validators int) time.Duration {
	return max(slot, 5*time.Second) * time.Duration(1+validators/10_000)
}
