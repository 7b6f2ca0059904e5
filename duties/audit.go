package duties

import (
	"context"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/inclusion"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

// Audit is what the chain shows of the attestations, or the block, that were due in one slot,
// whether or not this operator took part.
type Audit struct {
	Slot             phase0.Slot
	Kind             Kind
	Included, Absent []phase0.ValidatorIndex
	// Final is false while absent attestations could still be included. Another Audit then follows,
	// unless the slot becomes a [Gap].
	Final bool
}

// Gap is a run of slots, both ends included, whose duties could not be checked against the chain.
type Gap struct{ First, Last phase0.Slot }

// reportInclusion tells what the chain has shown since the last call.
func (e *Engine) reportInclusion(ctx context.Context, slot phase0.Slot) {
	ctx, cancel := context.WithDeadline(ctx, e.beacons.Spec().Start(slot+3))
	defer cancel()
	var validators []schedule.Validator
	if e.schedule.LookedUp() {
		validators = e.schedule.Validators()
	}
	results, signed := e.inclusion.Check(ctx, validators)
	kind := func(duty inclusion.Duty) Kind {
		if duty.IsBlock {
			return Block
		}
		return Attestation
	}
	for _, r := range results {
		if e.config.Audited != nil {
			e.config.Audited(Audit{
				Slot: r.Slot, Kind: kind(r.Duty), Included: r.Included, Absent: r.Absent, Final: r.Final,
			})
		}
	}
	for _, s := range signed {
		e.config.Observer.InclusionKnown(Inclusion{
			Slot: s.Slot, Kind: kind(s.Duty), Included: s.Included, Missed: s.Missed, Delay: s.Delay,
		})
	}
}

func (e *Engine) gaps() (gaps []Gap) {
	for _, gap := range e.inclusion.Gaps() {
		gaps = append(gaps, Gap(gap))
	}
	return gaps
}
