package duties

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

// register keeps the validators registered with the builders' relays, until Gloas replaces them.
// Each slot takes a slice of the validators, so that the work is spread over the epoch.
func (d *duty) register(ctx context.Context) error {
	config, known := &d.engine.config, &d.engine.registrations
	if !config.Builder || d.spec.IsGloas(d.slot) {
		return nil
	}
	validators := d.schedule.Validators()
	period := min(int(d.spec.SlotsPerEpoch), max(4, len(validators)/64))
	var due []registration
	var requests []signer.Request
	for v := int(uint64(d.slot) % uint64(period)); v < len(validators); v += period {
		if state := validators[v].State; !state.IsActive() && !state.IsPending() {
			continue
		}
		settings := config.Settings(v)
		object, message, err := d.spec.Registration(
			config.Validators[v], settings.FeeRecipient, settings.GasLimit, settings.Since)
		if err != nil {
			return err
		}
		due = append(due, registration{validator: v, object: object, root: message.ObjectRoot})
		requests = append(requests, signer.Request{Validator: v, Message: message})
	}
	d.due = len(due)

	round := d.partials.Sign(ctx, requests)
	var untold []registration
	for i, r := range due {
		if last := known.get(r.validator); last.root == r.root {
			if round.Have(i); last.toldBefore <= d.spec.EpochOf(d.slot) {
				untold = append(untold, last)
			}
		}
	}
	submit(ctx, d, untold, d.submitRegistrations)
	for batch := range round.Batches() {
		var fresh []registration
		for _, signed := range batch {
			r := due[signed.Request]
			r.signature = signed.Signature
			fresh = append(fresh, r)
		}
		known.put(fresh, 0)
		submit(ctx, d, fresh, d.submitRegistrations)
	}
	return round.Err()
}

func (d *duty) submitRegistrations(ctx context.Context, all []registration) error {
	err := d.beacons.SubmitRegistrations(ctx, signedRegistrations(all))
	if err == nil {
		d.engine.registrations.put(all, d.spec.EpochOf(d.slot)+1)
	}
	return err
}

type registration struct {
	validator int
	object    *apiv1.ValidatorRegistration
	root      phase0.Root
	signature phase0.BLSSignature
	// toldBefore is one past the epoch in which a beacon node last accepted it.
	toldBefore phase0.Epoch
}

func signedRegistrations(all []registration) (signed []*api.VersionedSignedValidatorRegistration) {
	for _, r := range all {
		signed = append(signed, &api.VersionedSignedValidatorRegistration{
			Version: spec.BuilderVersionV1,
			V1:      &apiv1.SignedValidatorRegistration{Message: r.object, Signature: r.signature},
		})
	}
	return signed
}

// registrations holds each validator's last signed registration. The zero value is ready.
type registrations struct {
	mu   sync.Mutex
	last map[int]registration
}

func (s *registrations) get(validator int) registration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last[validator]
}

func (s *registrations) put(all []registration, toldBefore phase0.Epoch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil {
		s.last = map[int]registration{}
	}
	for _, r := range all {
		r.toldBefore = toldBefore
		s.last[r.validator] = r
	}
}

func (s *registrations) all() []registration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.last))
}
