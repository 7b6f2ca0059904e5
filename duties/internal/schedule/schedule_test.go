package schedule

import (
	"context"
	"errors"
	"log/slog"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const validators, slotsPerEpoch = 16, 8

// start returns a chain that stays in one slot, which may be before genesis, and a way to follow it.
func start(t *testing.T, slot int) (*chain.Chain, func() *Schedule) {
	config := chain.Config{
		Preset: chain.Minimal, SlotTime: time.Hour,
		Genesis:   time.Now().Add(-time.Duration(slot) * time.Hour).Truncate(time.Second),
		Endpoints: 1, House: validators, GloasEpoch: 1,
	}
	var keys []phase0.BLSPubKey
	for i := range validators {
		config.Validators = append(config.Validators, chain.InteropValidator(validators+i))
		keys = append(keys, config.Validators[i].PublicKey)
	}
	c, err := chain.Start(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	logger := slog.New(slog.DiscardHandler)
	pool, err := beacon.New(beacon.Config{
		URLs: []string{c.Endpoints()[0].URL}, GenesisForkVersion: phase0.Version{0, 0, 0, 1},
		Bind: func(*eth.Spec) error { return nil }, Logger: logger,
	})
	if err != nil {
		t.Fatal(err)
	}
	pool.Probe(t.Context())
	return c, func() *Schedule { return New(pool, keys, logger) }
}

type epochDuties struct {
	Attesters        []Attester
	PayloadAttesters []Member
	Proposers        []Proposer
}

// refreshed does what Run does in one slot, and returns an epoch's duties.
func refreshed(t *testing.T, r *Schedule, epoch phase0.Epoch) (d epochDuties) {
	t.Helper()
	if r.reorganized(t.Context(), epoch) {
		r.generation++
	}
	if err := errors.Join(
		r.lookUp(t.Context(), true),
		r.attesters.refresh(t.Context(), r, epoch, r.fetchAttesters),
		r.proposers.refresh(t.Context(), r, epoch, r.fetchProposers),
	); err != nil {
		t.Fatal(err)
	}
	_ = r.payloadAttesters.refresh(t.Context(), r, epoch, r.fetchPayloadAttesters) // Not before the fork.
	ctx, cancel := context.WithCancel(t.Context())
	cancel() // What is not known is not waited for.
	first := phase0.Slot(epoch * slotsPerEpoch)
	for slot := first; slot < first+slotsPerEpoch; slot++ {
		d.Attesters = append(d.Attesters, r.Attesters(ctx, slot)...)
		d.PayloadAttesters = append(d.PayloadAttesters, r.PayloadAttesters(ctx, slot)...)
		if proposer, ours := r.Proposer(ctx, slot); ours {
			d.Proposers = append(d.Proposers, proposer)
		}
	}
	return d
}

func TestReorgHasDutiesFetchedAgain(t *testing.T) {
	c, follow := start(t, 2*slotsPerEpoch+3)
	r := follow()
	before := refreshed(t, r, 3)
	c.Reorg()
	got, want := refreshed(t, r, 3), refreshed(t, follow(), 3)
	if !reflect.DeepEqual(got, want) || reflect.DeepEqual(got, before) ||
		len(got.PayloadAttesters) == 0 || len(got.Proposers) == 0 {
		t.Errorf("got %v, want %v, and before it was %v", got, want, before)
	}
}

// The first version of the proposers' route names a later block, under which no preferences are taken.
func TestProposersDependOnTheSameBlockAsAttesters(t *testing.T) {
	_, follow := start(t, 2*slotsPerEpoch+3)
	r := follow()
	if got, want := refreshed(t, r, 2).Proposers[0].Dependent, r.attesters.pages[2].dependent; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestDutiesAreKnownAndKeptBeforeGenesis(t *testing.T) {
	_, follow := start(t, -1)
	d := refreshed(t, follow(), 0)
	if len(d.Attesters) != validators || len(d.Proposers) == 0 || d.Proposers[0].Slot == 0 {
		t.Errorf("%+v", d)
	}
}

func TestSlashedValidatorStopsAttesting(t *testing.T) {
	c, follow := start(t, 3)
	r := follow()
	refreshed(t, r, 1)
	c.Slash(5)
	attesters := refreshed(t, r, 1).Attesters
	if len(attesters) != validators-1 ||
		slices.ContainsFunc(attesters, func(a Attester) bool { return a.Validator == 5 }) {
		t.Errorf("%+v", attesters)
	}
}
