package duties

import (
	"cmp"
	"context"
	"errors"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/consensus"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

// attest agrees on the slot's attestation data, which also gives the sync committee its head, and has
// the slot's attesters sign it.
func (d *duty) attest(ctx context.Context) error {
	defer d.decided.Attested.Set(struct{}{})
	attesters, anyVoter := d.schedule.Voters(ctx, d.slot)
	if expect(d, attesters...); !anyVoter {
		return nil
	}

	rule := rules.Attestation{Spec: d.spec, Slot: d.slot, Earlier: d.engine.lastVote.Load()}
	instance := consensus.Start(ctx, d.instance(ctx, 0), rule, d.fetchAttestationData)
	d.waitFor(instance.Undecided, d.spec.Due(d.slot).Attestation, d.blockSeen)
	data, err := instance.Decide()
	if err != nil {
		return err
	}
	d.decided.Attestation.Set(data)

	attesters = d.schedule.Attesters(ctx, d.slot) // A reorg may have changed them meanwhile.
	expect(d, attesters...)
	message, err := d.spec.AttestationMessage(data)
	if err != nil {
		return err
	}
	var attested []schedule.Attester
	round := d.partials.Sign(ctx, requests(attesters, message))
	for batch := range round.Batches() {
		var votes []*spec.VersionedAttestation
		for _, signed := range batch {
			a := attesters[signed.Request]
			votes = append(votes, d.spec.Attestation(data, a.Index, a.Committee, signed.Signature))
			attested = append(attested, a)
		}
		submit(ctx, d, votes, d.submitAttestations)
	}
	d.engine.inclusion.FollowVotes(data, attested)
	return cmp.Or(round.Err(), d.waitForSubmissions())
}

func (d *duty) blockSeen() bool { return d.beacons.HeadSlot() >= d.slot }

func (d *duty) fetchAttestationData(ctx context.Context) (*phase0.AttestationData, error) {
	data, err := d.beacons.AttestationData(ctx, d.slot)
	if err == nil {
		d.engine.lastVote.Store(data)
	}
	return data, err
}

func (d *duty) submitAttestations(ctx context.Context, votes []*spec.VersionedAttestation) error {
	defer d.decided.Attested.Set(struct{}{})
	return d.beacons.SubmitAttestations(ctx, votes)
}

// decidedVote waits for the attestation data that the cluster decided and this operator accepted.
func (d *duty) decidedVote(ctx context.Context) (*phase0.AttestationData, error) {
	vote, ok := d.decided.Attestation.Get(ctx)
	if !ok {
		const cause = "no attestation data was agreed on and accepted in time"
		return nil, cmp.Or(d.inbox.Peers.NoQuorum(), errors.New(cause))
	}
	return vote, nil
}
