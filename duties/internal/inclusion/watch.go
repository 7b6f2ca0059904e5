package inclusion

import (
	"context"
	"errors"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
)

const (
	// overdueAfter is how many blocks may leave an attestation out before it is reported as absent.
	overdueAfter = 3
	// buriedAfter is how many blocks must follow an absent block before that is final. A beacon node that has
	// just restarted can be on a fork of its own for a slot or two.
	buriedAfter = 3
)

var errOtherCommittees = errors.New("the committees do not fit the block's attestation")

type seat struct {
	index     phase0.ValidatorIndex
	committee phase0.CommitteeIndex
	position  uint64
}

// watch follows one duty until the chain has all of it, or never will.
type watch struct {
	Duty
	waiting  []seat
	included []phase0.ValidatorIndex
	// next is the first slot that has not been searched, and searched counts the blocks that have.
	next     phase0.Slot
	searched int
	seats    beacon.Seats
	delay    uint64

	overdue, lastPass, final bool
}

// advance searches the new blocks, and reports whether there is something to tell.
func (w *watch) advance(ctx context.Context, c *chain, end phase0.Slot) (changed bool) {
	if w.IsBlock {
		return w.findBlock(c)
	}
	before := len(w.waiting)
	for len(w.waiting) > 0 && w.next < end && c.knows(w.next) && w.search(ctx, c) == nil {
		w.next++
	}
	// One wrong answer must not make a miss, so the blocks are read again after the first report of
	// one, and before the last.
	switch {
	case len(w.waiting) == 0, w.next == end && w.lastPass:
		w.final = true
		return true
	case w.next == end:
		w.lastPass = true
	case w.overdue || w.searched < overdueAfter:
		return w.overdue && len(w.waiting) < before
	}
	changed = !w.overdue || len(w.waiting) < before
	w.overdue, w.next = true, w.Slot+1
	return changed
}

func (w *watch) findBlock(c *chain) bool {
	if !c.knows(w.Slot) {
		return false
	}
	block, found := c.blocks[w.Slot]
	if !found {
		told := w.overdue
		w.overdue, w.final = true, c.blocksAfter(w.Slot) >= buriedAfter
		return !told || w.final
	}
	if block.Proposer == w.waiting[0].index { // If another validator proposed it, a reorg has moved the duty.
		w.included = append(w.included, block.Proposer)
	}
	w.waiting, w.final = nil, true
	return true
}

// search looks through the next block. The vote itself is not compared, since this operator may not know it.
func (w *watch) search(ctx context.Context, c *chain) error {
	if _, found := c.blocks[w.next]; !found {
		return nil
	}
	aggregates, err := c.aggregates(ctx, w.next)
	if err != nil {
		return err
	}
	for _, aggregate := range aggregates {
		committees := eth.Committees(&aggregate)
		covered := func(s seat) bool { return slices.Contains(committees, s.committee) }
		if aggregate.Data == nil || aggregate.Data.Slot != w.Slot || !slices.ContainsFunc(w.waiting, covered) {
			continue
		}
		if len(committees) > 1 && w.seats == nil {
			seats, err := c.beacons.Committees(ctx, w.Slot)
			if err != nil {
				return err
			}
			w.seats = seats
		}
		if err := w.tickOff(&aggregate, committees); err != nil {
			w.seats = nil
			return err
		}
	}
	w.searched++
	return nil
}

// tickOff reads the aggregate's bits, which are those of its committees one after another.
func (w *watch) tickOff(aggregate *eth.Aggregate, committees []phase0.CommitteeIndex) error {
	offsets := map[phase0.CommitteeIndex]uint64{}
	var offset uint64
	for _, committee := range committees {
		offsets[committee] = offset
		offset += uint64(len(w.seats[uint64(committee)]))
	}
	if len(committees) > 1 && offset != aggregate.AggregationBits.Len() {
		return errOtherCommittees
	}
	w.waiting = slices.DeleteFunc(w.waiting, func(s seat) bool {
		offset, covered := offsets[s.committee]
		if !covered || !aggregate.AggregationBits.BitAt(offset+s.position) {
			return false
		}
		w.included, w.delay = append(w.included, s.index), max(w.delay, uint64(w.next-w.Slot))
		return true
	})
	return nil
}

func (w *watch) result() Result {
	r := Result{Duty: w.Duty, Included: slices.Sorted(slices.Values(w.included)), Final: w.final}
	for _, s := range w.waiting {
		r.Absent = append(r.Absent, s.index)
	}
	slices.Sort(r.Absent)
	return r
}

// among counts the result for the attesters that this operator saw sign, or for its block.
func (w *watch) among(attesters []phase0.ValidatorIndex) Signed {
	if w.IsBlock {
		return Signed{Duty: w.Duty, Included: len(w.included), Missed: 1 - len(w.included)}
	}
	signed := Signed{Duty: w.Duty, Delay: w.delay}
	slices.Sort(w.included)
	for _, index := range attesters {
		if _, found := slices.BinarySearch(w.included, index); found {
			signed.Included++
		} else {
			signed.Missed++
		}
	}
	return signed
}
