package chain

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// draw is one epoch's duties.
type draw struct {
	active        int
	committees    [][][]phase0.ValidatorIndex // by slot of the epoch, then by committee
	proposers     []phase0.ValidatorIndex
	payloadVoters [][]phase0.ValidatorIndex
	seats         map[phase0.ValidatorIndex]attesterSeat

	live        map[phase0.ValidatorIndex]bool
	targetVotes map[phase0.ValidatorIndex]bool // included, with the right target
}

type attesterSeat struct {
	slot      phase0.Slot
	committee phase0.CommitteeIndex
	position  int
}

// draw decides an epoch's duties when they are first needed, an epoch ahead.
func (c *Chain) draw(epoch phase0.Epoch) *draw {
	if d := c.draws[epoch]; d != nil {
		return d
	}
	random := c.random("epoch", uint64(epoch), c.reorgs)
	active := c.activeAt(epoch)
	random.Shuffle(len(active), func(i, j int) { active[i], active[j] = active[j], active[i] })
	d := &draw{
		active:      len(active),
		seats:       make(map[phase0.ValidatorIndex]attesterSeat, len(active)),
		live:        map[phase0.ValidatorIndex]bool{},
		targetVotes: map[phase0.ValidatorIndex]bool{},
	}
	slots, total := c.rules.slotsPerEpoch, uint64(len(active))
	perSlot := min(max(1, total/slots/c.rules.committeeSize), c.rules.maxCommittees)
	unslashed := slices.DeleteFunc(slices.Clone(active), func(v phase0.ValidatorIndex) bool {
		return c.validators[v].slashed
	})
	for s := range slots {
		var committees [][]phase0.ValidatorIndex
		for k := range perSlot {
			n := s*perSlot + k
			members := active[total*n/(slots*perSlot) : total*(n+1)/(slots*perSlot)]
			for position, v := range members {
				d.seats[v] = attesterSeat{c.rules.firstSlot(epoch) + phase0.Slot(s), phase0.CommitteeIndex(k), position}
			}
			committees = append(committees, members)
		}
		d.committees = append(d.committees, committees)
		d.proposers = append(d.proposers, unslashed[random.IntN(len(unslashed))])
		d.payloadVoters = append(d.payloadVoters, repeatTo(slices.Concat(committees...), c.rules.payloadSeats))
	}
	c.draws[epoch] = d
	return d
}

// repeatTo fills seats from the members in turn, so that one may hold several.
func repeatTo(members []phase0.ValidatorIndex, size uint64) []phase0.ValidatorIndex {
	if len(members) == 0 {
		return nil
	}
	return slices.Repeat(members, int(size)/len(members)+1)[:size]
}

func (c *Chain) random(purpose string, numbers ...uint64) *rand.Rand {
	return rand.New(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, purpose, c.config.Seed, numbers))))
}

func (c *Chain) activeAt(epoch phase0.Epoch) (active []phase0.ValidatorIndex) {
	for i := range c.validators {
		if c.validators[i].isActive(epoch) {
			active = append(active, phase0.ValidatorIndex(i))
		}
	}
	return active
}

func (c *Chain) committees(slot phase0.Slot) [][]phase0.ValidatorIndex {
	return c.draw(c.rules.epochOf(slot)).committees[uint64(slot)%c.rules.slotsPerEpoch]
}

func (c *Chain) proposer(slot phase0.Slot) phase0.ValidatorIndex {
	return c.draw(c.rules.epochOf(slot)).proposers[uint64(slot)%c.rules.slotsPerEpoch]
}

func (c *Chain) payloadCommittee(slot phase0.Slot) []phase0.ValidatorIndex {
	return c.draw(c.rules.epochOf(slot)).payloadVoters[uint64(slot)%c.rules.slotsPerEpoch]
}

// syncCommittee returns the seats that sign in a slot, which are those of the next slot's
// period, because the next block carries their signatures.
func (c *Chain) syncCommittee(slot phase0.Slot) []phase0.ValidatorIndex {
	return c.syncCommitteeOf(c.rules.epochOf(slot + 1))
}

func (c *Chain) syncSubcommittee(slot phase0.Slot, subnet uint64) []phase0.ValidatorIndex {
	size := c.rules.syncSize / syncSubnets
	return c.syncCommittee(slot)[subnet*size : (subnet+1)*size]
}

// syncCommitteeOf draws with replacement, a period ahead. So one validator may sit in two
// subcommittees, and one that has exited since still serves.
func (c *Chain) syncCommitteeOf(epoch phase0.Epoch) []phase0.ValidatorIndex {
	period := uint64(epoch) / c.rules.syncPeriod
	if c.syncSeats[period] == nil {
		random := c.random("sync", period)
		active := c.activeAt(phase0.Epoch((max(period, 1) - 1) * c.rules.syncPeriod))
		var ours []phase0.ValidatorIndex
		if c.config.SyncSeats != nil {
			active, ours = active[:c.config.House], active[c.config.House:]
		}
		for range c.rules.syncSize {
			c.syncSeats[period] = append(c.syncSeats[period], active[random.IntN(len(active))])
		}
		if len(ours) > 0 {
			c.reserveSeats(period, ours)
		}
	}
	return c.syncSeats[period]
}

// reserveSeats gives validators two seats each, in two subcommittees, and others in the next period.
func (c *Chain) reserveSeats(period uint64, validators []phase0.ValidatorIndex) {
	count := min(uint64(*c.config.SyncSeats), c.rules.syncSize)
	for seat := range count {
		holder := validators[(period*((count+1)/2)+seat/2)%uint64(len(validators))]
		c.syncSeats[period][seat%syncSubnets*(c.rules.syncSize/syncSubnets)+seat/syncSubnets] = holder
	}
}

// Duties is what the validators under test are to do in one slot.
type Duties struct {
	Block        bool
	Attestations int
}

// Duties looks ahead, as far as the end of the next epoch.
func (c *Chain) Duties(slot phase0.Slot) (duties Duties, drawn bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rules.epochOf(slot) > c.currentEpoch()+1 {
		return duties, false
	}
	duties.Block = slot > 0 && !c.isHouse(c.proposer(slot))
	duties.Attestations = len(slices.DeleteFunc(slices.Concat(c.committees(slot)...), c.isHouse))
	return duties, true
}
