package schedule

import (
	"context"
	"fmt"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// roster is the cluster's validators as the chain has them. Its slices and its map are never changed.
type roster struct {
	validators []Validator
	// onChain may sit in the sync committee, even after an exit. Only working ones do the rest.
	onChain, working []phase0.ValidatorIndex
	// positions is nil until the validators have been looked up.
	positions map[phase0.ValidatorIndex]int
	failure   error
}

func (v Validator) known() bool { return v.State != apiv1.ValidatorStateUnknown }

func (v Validator) works() bool { return v.State.IsPending() || v.State.IsAttesting() }

func newRoster(validators []Validator) roster {
	r := roster{validators: validators, positions: make(map[phase0.ValidatorIndex]int, len(validators))}
	for position, v := range validators {
		if v.known() {
			r.positions[v.Index], r.onChain = position, append(r.onChain, v.Index)
		}
		if v.works() {
			r.working = append(r.working, v.Index)
		}
	}
	return r
}

func (r roster) member(index phase0.ValidatorIndex) (Member, bool) {
	position, ours := r.positions[index]
	return Member{position, index}, ours
}

// keepRoster looks all validators up once an epoch. Those that the chain does not know are looked up in
// each slot, since one wrong answer may be the only reason.
func (s *Schedule) keepRoster(ctx context.Context) {
	spec := s.beacons.Spec()
	var checkedBefore, warnedBefore phase0.Epoch
	for starting := time.Now().Add(2 * spec.SlotDuration); ; {
		epoch := spec.EpochOf(spec.CurrentSlot())
		s.mu.Lock()
		all := checkedBefore <= epoch || s.doubted
		s.doubted = false
		s.mu.Unlock()

		err := s.lookUp(ctx, all)
		if err == nil && all {
			checkedBefore = epoch + 1
		} else if err != nil && epoch >= warnedBefore && s.worthAWarning(ctx) {
			warnedBefore = epoch + 1
			s.logger.Warn("cannot look up the validators, and will ask again", "cause", err)
		}
		unknown := slices.ContainsFunc(s.Validators(), func(v Validator) bool { return !v.known() })
		if !await.Sleep(ctx, untilRefresh(spec, !s.LookedUp() || unknown && time.Now().Before(starting))) {
			return
		}
	}
}

// lookUp asks for all validators, or only the unknown ones. No validator ever leaves the chain's
// registry, so one that is missing from an answer keeps its last state.
func (s *Schedule) lookUp(ctx context.Context, all bool) error {
	validators := s.Validators()
	var keys []phase0.BLSPubKey
	unanswered := map[phase0.BLSPubKey]int{}
	for position, key := range s.keys {
		if all || !validators[position].known() {
			keys, unanswered[key] = append(keys, key), position
		}
	}
	if len(keys) == 0 && s.LookedUp() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timing.Request(s.beacons.Spec().SlotDuration, len(keys)))
	defer cancel()
	validators = slices.Clone(validators)
	err := s.beacons.Validators(ctx, keys, func(v *apiv1.Validator) {
		if position, asked := unanswered[v.Validator.PublicKey]; asked {
			delete(unanswered, v.Validator.PublicKey)
			validators[position] = Validator{
				v.Index, v.Status, v.Balance, v.Validator.ActivationEpoch, v.Validator.ExitEpoch,
			}
		}
	})
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.roster.failure = err
		return err
	}
	s.setRoster(newRoster(validators))
	vanished := 0
	for _, position := range unanswered {
		if validators[position].known() {
			vanished++
		}
	}
	if vanished > 0 {
		return fmt.Errorf("the beacon node's answer leaves out %d validators that are on the chain", vanished)
	}
	return nil
}

func (s *Schedule) setRoster(r roster) {
	defer s.Changed.Raise()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(r.working, s.roster.working) || !slices.Equal(r.onChain, s.roster.onChain) {
		s.generation++
	}
	s.roster = r
}
