package chain

import (
	"bytes"
	"cmp"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

const maxMissed = 20

// Report says what the validators under test had to do in a range of slots, and did.
type Report struct {
	From           uint64 `json:"from"`
	To             uint64 `json:"to"`
	CurrentSlot    uint64 `json:"current_slot"`
	HeadSlot       uint64 `json:"head_slot"`
	JustifiedEpoch uint64 `json:"justified_epoch"`
	FinalizedEpoch uint64 `json:"finalized_epoch"`

	Attestation        Tally `json:"attestation"`
	Block              Tally `json:"block"`
	SyncMessage        Tally `json:"sync_message"`
	Aggregate          Tally `json:"aggregate"`
	Contribution       Tally `json:"contribution"`
	PayloadAttestation Tally `json:"payload_attestation"`
	Envelope           Tally `json:"envelope"`

	CorrectHead   int            `json:"correct_head"`
	WrongSource   int            `json:"wrong_source"`
	FeeRecipients map[string]int `json:"fee_recipients"` // in lower case
	Graffiti      map[string]int `json:"graffiti"`
	Blinded       int            `json:"blinded"` // blocks from a builder
	Blobs         int            `json:"blobs"`
	BuiltBy       map[string]int `json:"built_by"`
	PayloadGwei   uint64         `json:"payload_gwei"` // as the endpoints claimed

	// The rest is for the whole run. These count validators.
	Preparations             int `json:"preparations"`
	Registrations            int `json:"registrations"`
	AttestationSubscriptions int `json:"attestation_subscriptions"`
	SyncSubscriptions        int `json:"sync_subscriptions"`
	ProposerPreferences      int `json:"proposer_preferences"`
	Exits                    int `json:"exits"`
	ExitsIncluded            int `json:"exits_included"`

	Rejected         int      `json:"rejected"`
	RejectedReasons  []string `json:"rejected_reasons"`
	Slashable        int      `json:"slashable"`
	SlashableDetails []string `json:"slashable_details"`

	// The chain's own health: its faults, and the worst lateness of its timers.
	Errors int   `json:"referee_errors"`
	LagMS  int64 `json:"referee_lag_ms"`
}

// Tally counts one kind of duty. Times run from the slot's start to the first valid receipt.
type Tally struct {
	Expected *int     `json:"expected"` // nil if the chain lacks the keys to know
	Done     int      `json:"done"`
	Included *int     `json:"included,omitempty"` // nil for aggregates and contributions
	Missed   []Missed `json:"missed"`             // the first few
	P50MS    int64    `json:"p50_ms"`
	P99MS    int64    `json:"p99_ms"`
	MaxMS    int64    `json:"max_ms"`
}

// Missed is a duty that was not done.
type Missed struct {
	Slot      uint64 `json:"slot"`
	Validator uint64 `json:"validator"`
}

// Tallies yields each kind of duty under its name in the JSON.
func (r *Report) Tallies() iter.Seq2[string, Tally] {
	return func(yield func(string, Tally) bool) {
		_ = yield("attestation", r.Attestation) && yield("block", r.Block) && yield("sync_message", r.SyncMessage) &&
			yield("aggregate", r.Aggregate) && yield("contribution", r.Contribution) &&
			yield("payload_attestation", r.PayloadAttestation) && yield("envelope", r.Envelope)
	}
}

// Report sums the slots from and to, both included. Blocks take a slot or two to include things.
func (c *Chain) Report(from, to phase0.Slot) *Report {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, l := c.slotAt(c.now()), &c.ledger
	to = min(to, now)
	r := &Report{
		From: uint64(from), To: uint64(to), CurrentSlot: uint64(now), HeadSlot: uint64(c.head().Slot),
		JustifiedEpoch: uint64(c.source(c.rules.epochOf(now)).Epoch), FinalizedEpoch: uint64(c.finalized.Epoch),

		Attestation:        l.tally(kindAttestation, from, to),
		Block:              l.tally(kindBlock, from, to),
		SyncMessage:        l.tally(kindSyncMessage, from, to),
		Aggregate:          l.tally(kindAggregate, from, to),
		Contribution:       l.tally(kindContribution, from, to),
		PayloadAttestation: l.tally(kindPayloadVote, from, to),
		Envelope:           l.tally(kindEnvelope, from, to),
		FeeRecipients:      map[string]int{},
		Graffiti:           map[string]int{},
		BuiltBy:            map[string]int{},

		Preparations:             len(l.seen[seenPreparation]),
		Registrations:            len(l.seen[seenRegistration]),
		AttestationSubscriptions: len(l.seen[seenAttesterSubscription]),
		SyncSubscriptions:        len(l.seen[seenSyncSubscription]),
		ProposerPreferences:      len(l.seen[seenPreferences]),
		Exits:                    len(l.seen[seenExit]),
		ExitsIncluded:            len(l.seen[seenExitIncluded]),

		Rejected: l.rejected, RejectedReasons: append([]string{}, l.reasons...),
		Slashable: len(c.slasher.offences), SlashableDetails: append([]string{}, c.slasher.offences...),
		Errors: l.errors, LagMS: l.lag.Milliseconds(),
	}
	for slot := from; slot <= to; slot++ {
		c.addVotes(r, slot)
		if b := l.proposed[slot]; b != nil {
			r.FeeRecipients[fmt.Sprintf("%#x", b.feeRecipient[:])]++
			r.Graffiti[string(bytes.TrimRight(b.graffiti[:], "\x00"))]++
			r.Blobs += len(b.commitments)
			r.BuiltBy[b.builtBy.name]++
			r.PayloadGwei += b.gwei
			if b.fromBuilder {
				r.Blinded++
			}
		}
	}
	return r
}

func (c *Chain) addVotes(r *Report, slot phase0.Slot) {
	best := c.attestationData(slot, c.blockAt(slot))
	for _, e := range c.ledger.sheets[sheetKey{kindAttestation, slot}] {
		if e.marks&wrongSource != 0 {
			r.WrongSource++
		}
		if e.vote != nil && e.vote.BeaconBlockRoot == best.BeaconBlockRoot && e.vote.Index == best.Index {
			r.CorrectHead++
		}
	}
}

func (l *ledger) tally(kind kind, from, to phase0.Slot) Tally {
	t := Tally{Missed: []Missed{}}
	var delays []time.Duration
	due, carried, unknown := 0, 0, false
	for slot := from; slot <= to; slot++ {
		unknown = unknown || l.unknown[sheetKey{kind, slot}]
		for who, e := range l.sheets[sheetKey{kind, slot}] {
			if e.marks&expected != 0 {
				due++
			}
			if e.marks&included != 0 {
				carried++
			}
			if e.marks&done != 0 {
				delays = append(delays, e.delay)
			} else if e.marks&expected != 0 && len(t.Missed) < maxMissed {
				t.Missed = append(t.Missed, Missed{uint64(slot), uint64(who.validator)})
			}
		}
	}
	slices.SortFunc(t.Missed, func(a, b Missed) int {
		return cmp.Or(cmp.Compare(a.Slot, b.Slot), cmp.Compare(a.Validator, b.Validator))
	})
	if !unknown {
		t.Expected = &due
	}
	if kind != kindAggregate && kind != kindContribution {
		t.Included = &carried
	}
	if t.Done = len(delays); t.Done > 0 {
		slices.Sort(delays)
		percentile := func(p int) int64 { return delays[(t.Done*p+99)/100-1].Milliseconds() }
		t.P50MS, t.P99MS, t.MaxMS = percentile(50), percentile(99), percentile(100)
	}
	return t
}

// Shortfalls has a line for each kind of duty of which some were not done, or not included.
func (r *Report) Shortfalls() (found []string) {
	for kind, t := range r.Tallies() {
		switch {
		case len(t.Missed) > 0:
			found = append(found, fmt.Sprintf("%s: %d done, and missed {slot validator} %v", kind, t.Done, t.Missed))
		case t.Included != nil && *t.Included < *t.Expected:
			found = append(found,
				fmt.Sprintf("%s: %d of %d included (the latest came after %d ms)", kind, *t.Included, *t.Expected,
					t.MaxMS))
		}
	}
	return found
}
