package inclusion

import (
	"log/slog"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	simulated "github.com/alea-dv/dvnode/internal/tools/chain"
)

// present is the fourth slot of the epoch that begins with slot 40.
const present = 43

// poolOf follows a chain that stays in the present slot. Its duties depend on how many validators it has.
func poolOf(t *testing.T, validators int) *beacon.Pool {
	c, err := simulated.Start(simulated.Config{
		Preset: simulated.Minimal, SlotTime: time.Hour, Endpoints: 1, House: validators - 1,
		Genesis:    time.Now().Add(-present * time.Hour).Truncate(time.Second),
		Validators: []simulated.Validator{simulated.InteropValidator(validators - 1)},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	pool, err := beacon.New(beacon.Config{
		URLs: []string{c.Endpoints()[0].URL}, GenesisForkVersion: phase0.Version{0, 0, 0, 1},
		Bind: func(*eth.Spec) error { return nil }, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	pool.Probe(t.Context())
	return pool
}

func activeFrom(epoch phase0.Epoch) (validators []schedule.Validator) {
	for index := range phase0.ValidatorIndex(16) {
		validators = append(validators, schedule.Validator{
			Index: index, State: apiv1.ValidatorStateActiveOngoing, Activation: epoch, Exit: math.MaxUint64,
		})
	}
	return validators
}

func dueFromNow(tracker *Tracker) map[Duty][]phase0.ValidatorIndex {
	due := map[Duty][]phase0.ValidatorIndex{}
	for _, w := range tracker.watches {
		if w.Slot >= present {
			due[w.Duty] = append(due[w.Duty], w.result().Absent...)
		}
	}
	return due
}

func TestNoSlotIsPassedOverWithoutAnAuditOrAGap(t *testing.T) {
	pool, fork := poolOf(t, 16), poolOf(t, 23)
	all, unknown := activeFrom(0), make([]schedule.Validator, 16)
	for name, test := range map[string]struct {
		firstPool   *beacon.Pool
		first, then []schedule.Validator
		stopped     phase0.Slot
		want        []Gap
	}{
		"nothing changes":           {pool, all, all, 41, nil},
		"the lookup is late":        {pool, nil, all, 2, []Gap{{2, 31}}},
		"the lookup keeps failing":  {pool, nil, nil, 2, []Gap{{2, 31}}},
		"all were left out":         {pool, unknown, all, 2, []Gap{{2, 31}}},
		"deposits were awaited":     {pool, unknown, activeFrom(5), 2, nil},
		"some were left out":        {pool, all[:1], all, 41, []Gap{{32, present - 1}}},
		"duties were of other fork": {fork, all, all, 41, []Gap{{40, present - 1}}},
	} {
		tracker, informed := New(test.firstPool), New(pool)
		tracker.Resume(test.stopped)
		tracker.fetchDue(t.Context(), test.first)
		tracker.beacons = pool
		tracker.fetchDue(t.Context(), test.then)
		if got := tracker.Gaps(); !slices.Equal(got, test.want) {
			t.Errorf("%s: the gaps are %v, want %v", name, got, test.want)
		}
		informed.fetchDue(t.Context(), test.then)
		got, want := dueFromNow(tracker), dueFromNow(informed)
		if !reflect.DeepEqual(got, want) || test.then != nil && len(want) == 0 {
			t.Errorf("%s: it watches %v, want %v", name, got, want)
		}
	}
}
