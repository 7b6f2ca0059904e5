package duties

import (
	"context"
	"time"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/gloas"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/consensus"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// attestToPayload votes, from Gloas on, on whether the slot's payload came in time.
func (d *duty) attestToPayload(ctx context.Context) error {
	if !d.spec.IsGloas(d.slot) {
		return nil
	}
	members := d.schedule.PayloadAttesters(ctx, d.slot)
	if expect(d, members...); d.due == 0 {
		return nil
	}

	rule := rules.PayloadAttestation{Spec: d.spec, Slot: d.slot}
	instance := consensus.Start(ctx, d.instance(ctx, 0), rule, d.fetchPayloadData)
	d.waitFor(instance.Undecided, d.spec.Due(d.slot).PayloadAttestation-d.spec.Scale(timing.PayloadVote), d.payloadSeen)
	data, err := instance.Decide()
	if err != nil {
		return err
	}

	message, err := d.spec.PayloadAttestationMessage(data)
	if err != nil {
		return err
	}
	round := d.partials.Sign(ctx, requests(members, message))
	for batch := range round.Batches() {
		var votes []*spec.VersionedPayloadAttestationMessage
		for _, signed := range batch {
			vote := &gloas.PayloadAttestationMessage{
				ValidatorIndex: members[signed.Request].Index, Data: data, Signature: signed.Signature,
			}
			votes = append(votes, &spec.VersionedPayloadAttestationMessage{Version: spec.DataVersionGloas, Gloas: vote})
		}
		submit(ctx, d, votes, d.beacons.SubmitPayloadAttestations)
	}
	return round.Err()
}

func (d *duty) payloadSeen() bool { return d.beacons.PayloadSeen(d.slot) }

func (d *duty) fetchPayloadData(ctx context.Context) (*gloas.PayloadAttestationData, error) {
	data, err := d.beacons.PayloadAttestationData(ctx, d.slot)
	// Without a payload, Prysm answers only once the vote is due.
	due := d.at(d.spec.Due(d.slot).PayloadAttestation)
	if left := time.Until(due); err != nil && left > 0 && left <= d.spec.Scale(timing.PayloadVote) {
		if await.Until(ctx, due) {
			data, err = d.beacons.PayloadAttestationData(ctx, d.slot)
		}
	}
	if err == nil && data == nil {
		return nil, consensus.ErrNoValue
	}
	return data, err
}
