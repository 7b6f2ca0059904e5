package inclusion

import (
	"slices"
	"testing"

	"github.com/OffchainLabs/go-bitfield"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
)

func TestBitsOfSeveralCommitteesFollowOneAnother(t *testing.T) {
	committee := func(size int) []phase0.ValidatorIndex { return make([]phase0.ValidatorIndex, size) }
	w := &watch{
		Duty: Duty{Slot: 10}, next: 12,
		seats:   beacon.Seats{0: committee(9), 1: committee(5), 3: committee(4)},
		waiting: []seat{{70, 1, 1}, {71, 3, 2}, {72, 0, 1}, {73, 3, 1}},
	}
	bits := bitfield.NewBitlist(5 + 4)
	bits.SetBitAt(1, true)
	bits.SetBitAt(5+2, true)
	aggregate := &eth.Aggregate{AggregationBits: bits}
	if err := w.tickOff(aggregate, []phase0.CommitteeIndex{0, 3}); err == nil || len(w.included) > 0 {
		t.Errorf("committees of another size were believed: %+v", w)
	}
	err := w.tickOff(aggregate, []phase0.CommitteeIndex{1, 3})
	if r := w.result(); err != nil || !slices.Equal(r.Absent, []phase0.ValidatorIndex{72, 73}) {
		t.Errorf("got %+v, %v", r, err)
	}
	if got := w.among([]phase0.ValidatorIndex{71, 72}); got != (Signed{w.Duty, 1, 1, 2}) {
		t.Errorf("of two that were signed here: %+v", got)
	}
}

func TestGapsThatTouchAreJoined(t *testing.T) {
	tracker := New(nil)
	for _, gap := range []Gap{{20, 20}, {3, 9}, {12, 12}, {10, 11}, {5, 5}} {
		tracker.addGap(gap)
	}
	if got := tracker.Gaps(); !slices.Equal(got, []Gap{{3, 12}, {20, 20}}) {
		t.Errorf("got %v", got)
	}
}

func TestAbsentBlockIsToldAtOnceButIsFinalOnlyWhenBuried(t *testing.T) {
	const slot, proposer = 55, 7
	// look shows the watch a chain with blocks in these slots, of which the last is the head.
	look := func(w *watch, slots ...phase0.Slot) (changed bool) {
		c := &chain{first: slots[0], head: slots[len(slots)-1], blocks: map[phase0.Slot]beacon.Header{}}
		for _, slot := range slots[:len(slots)-1] {
			c.blocks[slot] = beacon.Header{Slot: slot, Proposer: proposer}
		}
		return w.findBlock(c)
	}
	for included, later := range [][]phase0.Slot{{54, 57, 58, 59}, {54, 55, 58}} {
		w := &watch{Duty: Duty{slot, true}, waiting: []seat{{index: proposer}}}
		if !look(w, 54, 57) || look(w, 54, 57, 58) || w.final || len(w.result().Absent) != 1 {
			t.Errorf("on a short fork: %+v", w.result())
		}
		if !look(w, later...) || !w.final || len(w.included) != included || len(w.waiting) != 1-included {
			t.Errorf("with blocks in %v: %+v", later, w.result())
		}
	}
}
