package duties

import (
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/oneshot"
)

// Kind is a kind of duty. Its numbers travel between operators.
type Kind uint8

// The kinds of duty. Those from Randao on are made ahead of time, for the sake of another duty.
const (
	Attestation Kind = iota + 1
	SyncMessage
	Block
	Envelope
	Aggregate
	Contribution
	PayloadAttestation
	Randao
	Selection
	SyncSelection
	Preferences
	Registration
	BuilderAuth

	kindCount
)

// String returns a name that is fit for a metric's label.
func (k Kind) String() string {
	names := [...]string{
		"unknown", "attestation", "sync_message", "block", "envelope", "aggregate", "contribution",
		"payload_attestation", "randao", "selection", "sync_selection", "preferences", "registration", "builder_auth",
	}
	if int(k) >= len(names) {
		k = 0
	}
	return names[k]
}

// Outcome is how a duty ended, as far as this operator can tell.
type Outcome uint8

// The outcomes.
const (
	// Done means that a beacon node of this operator has every message.
	Done Outcome = iota
	// Signed means that the cluster signed, and that no beacon node of this operator took every
	// message. Another operator's may have.
	Signed
	// Missed means that some message was not signed.
	Missed
	// Skipped means that there turned out to be nothing to sign.
	Skipped
)

// String returns a name that is fit for a metric's label.
func (o Outcome) String() string {
	return [...]string{"done", "signed", "missed", "skipped"}[o]
}

// Report tells how one kind of duty went in one slot, for all validators together.
type Report struct {
	Slot    phase0.Slot
	Kind    Kind
	Outcome Outcome
	// Due counts the messages to sign, and Lost those of them that were missed.
	Due, Lost int
	// Validators has the signer of each message that was due. It is empty for what is signed ahead of time.
	Validators []phase0.ValidatorIndex
	// Cause says in plain words why the outcome is Signed or Missed.
	Cause string
	// Unanswered says that the outcome is Signed only because no beacon node answered in time. One may have taken it.
	Unanswered bool
	// Decision is nil if the duty needs no consensus or reached none. Its Value is left out.
	Decision *oneshot.Decision
	// Block is set if a block was decided.
	Block *DecidedBlock
	// Signers are the operators whose partial signatures arrived, and BadShares those who sent wrong ones.
	Signers, BadShares []int
	// Refusals counts the messages that slashing protection refused here.
	Refusals int
	// SignError is why this operator gave no partial signature for some message, if it did not.
	SignError error
	// FetchError is why this operator had no proposal of its own, if it had none.
	FetchError error
	Stages     Stages
	// Finished is the time from the slot's start to the duty's end, negative if it ran ahead.
	Finished time.Duration
}

// DecidedBlock tells which block the cluster took.
type DecidedBlock struct {
	// Chosen is false if the blocks raced. Nothing is then claimed, and only FromBuilder is set.
	Chosen bool
	// Owner is the operator whose beacon node built it.
	Owner int
	// Worth is what its owner claimed that its payload pays, and Best the highest claim of any operator.
	Worth, Best phase0.Gwei
	FromBuilder bool
}

// Stages is the time that a duty spent in each stage, or zero for a stage that it did not pass.
type Stages struct {
	Fetch, Decide, Sign, Exchange, Submit time.Duration
}

// Inclusion tells what the chain made of a slot's signed attestations, or of its block.
type Inclusion struct {
	Slot             phase0.Slot
	Kind             Kind
	Included, Missed int
	// Delay is the number of slots until the last included attestation was in a block.
	Delay uint64
}
