package inclusion

import (
	"reflect"
	"testing"

	"github.com/OffchainLabs/go-bitfield"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

func TestBitsOfSeveralCommitteesFollowOneAnother(t *testing.T) {
	absent := []schedule.Attester{{Committee: 0, Seat: 1}, {Committee: 3, Seat: 1}}
	w := &watch{
		Result: Result{Slot: 10}, next: 12,
		seats:   beacon.Seats{0: make([]phase0.ValidatorIndex, 9), 1: make([]phase0.ValidatorIndex, 5), 3: make([]phase0.ValidatorIndex, 4)},
		waiting: append([]schedule.Attester{{Committee: 1, Seat: 1}, {Committee: 3, Seat: 2}}, absent...),
	}
	bits := bitfield.NewBitlist(5 + 4)
	bits.SetBitAt(1, true)
	bits.SetBitAt(5+2, true)
	w.tickOff(&eth.Aggregate{AggregationBits: bits}, []phase0.CommitteeIndex{1, 3})
	if w.Included != 2 || w.Delay != 2 || !reflect.DeepEqual(w.waiting, absent) {
		t.Errorf("%+v", w)
	}
}
