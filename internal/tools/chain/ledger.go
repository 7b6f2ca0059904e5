package chain

import (
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"
)

type kind int

const (
	kindAttestation kind = iota
	kindBlock
	kindSyncMessage
	kindAggregate
	kindContribution
	kindPayloadVote
	kindEnvelope
)

type marks uint8

const (
	expected marks = 1 << iota
	done
	included
	wrongSource
)

// sighting is a message that is counted by validator, not by slot.
type sighting int

const (
	seenPreparation sighting = iota
	seenRegistration
	seenAttesterSubscription
	seenSyncSubscription
	seenPreferences
	seenExit
	seenExitIncluded
	sightings
)

const maxReasons = 100

// ledger records what the validators under test had to do and what they did.
type ledger struct {
	first    phase0.ValidatorIndex // under test
	sheets   map[sheetKey]map[seat]entry
	unknown  map[sheetKey]bool // the chain cannot tell who had this duty
	proposed map[phase0.Slot]*block
	seen     [sightings]map[phase0.ValidatorIndex]bool
	rejected int
	reasons  []string
	errors   int
	lag      time.Duration
}

type sheetKey struct {
	kind kind
	slot phase0.Slot
}

type seat struct {
	validator phase0.ValidatorIndex
	subnet    uint64 // of a contribution
}

type entry struct {
	marks marks
	delay time.Duration
	vote  *phase0.AttestationData
}

func newLedger(first phase0.ValidatorIndex) ledger {
	l := ledger{
		first: first, sheets: map[sheetKey]map[seat]entry{}, unknown: map[sheetKey]bool{},
		proposed: map[phase0.Slot]*block{},
	}
	for what := range l.seen {
		l.seen[what] = map[phase0.ValidatorIndex]bool{}
	}
	return l
}

func (l *ledger) update(kind kind, slot phase0.Slot, who seat, change func(*entry)) {
	if who.validator < l.first {
		return
	}
	key := sheetKey{kind, slot}
	if l.sheets[key] == nil {
		l.sheets[key] = map[seat]entry{}
	}
	e := l.sheets[key][who]
	change(&e)
	l.sheets[key][who] = e
}

func (l *ledger) mark(kind kind, slot phase0.Slot, m marks, validators ...phase0.ValidatorIndex) {
	for _, v := range validators {
		l.update(kind, slot, seat{validator: v}, func(e *entry) { e.marks |= m })
	}
}

func (l *ledger) forget(kind kind, slot phase0.Slot) { delete(l.sheets, sheetKey{kind, slot}) }

func (l *ledger) allIncluded(slot phase0.Slot, attesters iter.Seq[phase0.ValidatorIndex]) bool {
	sheet := l.sheets[sheetKey{kindAttestation, slot}]
	for v := range attesters {
		if sheet[seat{validator: v}].marks&included == 0 {
			return false
		}
	}
	return true
}

func (l *ledger) saw(what sighting, v phase0.ValidatorIndex) {
	if v >= l.first {
		l.seen[what][v] = true
	}
}

func (c *Chain) reject(reason string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ledger.rejected++; len(c.ledger.reasons) < maxReasons {
		c.ledger.reasons = append(c.ledger.reasons, fmt.Sprintf("slot %d: %s", c.slotAt(c.now()), reason))
	}
}

// done records the first receipt of a duty.
func (c *Chain) done(kind kind, slot phase0.Slot, who seat, at time.Time) {
	c.ledger.update(kind, slot, who, func(e *entry) {
		if e.marks&done == 0 {
			e.marks, e.delay = e.marks|done, at.Sub(c.SlotStart(slot))
		}
	})
}

func (c *Chain) expect(kind kind, slot phase0.Slot, validators ...phase0.ValidatorIndex) {
	for _, v := range validators {
		if !c.validators[v].slashed {
			c.ledger.mark(kind, slot, expected, v)
		}
	}
}

func (c *Chain) expectDuties(slot phase0.Slot) {
	live := c.draw(c.rules.epochOf(slot)).live
	for _, committee := range c.committees(slot) {
		c.expect(kindAttestation, slot, committee...)
		for _, v := range committee {
			if c.validators[v].elsewhere {
				live[v] = true
			}
		}
	}
	c.expect(kindSyncMessage, slot, c.syncCommittee(slot)...)
	if slot > 0 {
		c.expect(kindBlock, slot, c.proposer(slot))
	}
	if early := c.blockAt(slot); c.rules.isGloas(slot) && (early.Slot < slot || !early.fromBuilder) {
		c.expect(kindEnvelope, slot, c.proposer(slot))
	}
}

// expectAggregators signs selection proofs, which is slow, so it does that without the lock.
func (c *Chain) expectAggregators(slot phase0.Slot) {
	c.mu.Lock()
	committees := c.committees(slot)
	var subcommittees [syncSubnets][]phase0.ValidatorIndex
	for subnet := range subcommittees {
		subcommittees[subnet] = c.syncSubcommittee(slot, uint64(subnet))
	}
	c.mu.Unlock()
	for _, committee := range committees {
		c.expectWinners(kindAggregate, slot, 0, committee, c.rules.selectionRoot(slot))
	}
	for subnet, members := range subcommittees {
		c.expectWinners(kindContribution, slot, uint64(subnet), members,
			c.rules.syncSelectionRoot(slot, uint64(subnet)))
	}
}

func (c *Chain) expectWinners(kind kind, slot phase0.Slot, subnet uint64, members []phase0.ValidatorIndex,
	root phase0.Root,
) {
	var winners []phase0.ValidatorIndex
	var message *blst.P2
	unknown := false
	for _, v := range slices.Compact(slices.Sorted(slices.Values(members))) {
		switch secret := c.validators[v].Secret; {
		case c.isHouse(v):
		case lotteryOdds(len(members)) == 1:
			winners = append(winners, v)
		case secret == nil:
			unknown = true
		default:
			if message == nil {
				message = blst.HashToG2(root[:], []byte(signatureDST))
			}
			if isAggregator(message.Mult(secret).Compress(), len(members)) {
				winners = append(winners, v)
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if unknown {
		c.ledger.unknown[sheetKey{kind, slot}] = true
	}
	for _, v := range winners {
		if !c.validators[v].slashed {
			c.ledger.update(kind, slot, seat{v, subnet}, func(e *entry) { e.marks |= expected })
		}
	}
}
