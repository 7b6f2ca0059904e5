package duties

import (
	"context"

	"github.com/attestantio/go-eth2-client/spec/altair"

	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// signSyncMessages votes for the head that the attestation's instance decided.
func (d *duty) signSyncMessages(ctx context.Context) error {
	members := d.schedule.SyncMembers(ctx, d.slot)
	if expect(d, members...); d.due == 0 {
		return nil
	}
	vote, err := d.decidedVote(ctx)
	if err != nil {
		return err
	}
	moment, cancel := context.WithTimeout(ctx, d.spec.Scale(timing.AttestationsFirst))
	d.decided.Attested.Get(moment)
	cancel()

	round := d.partials.Sign(ctx, requests(members, d.spec.SyncMessage(d.slot, vote.BeaconBlockRoot)))
	for batch := range round.Batches() {
		var messages []*altair.SyncCommitteeMessage
		for _, signed := range batch {
			messages = append(messages, &altair.SyncCommitteeMessage{
				Slot: d.slot, BeaconBlockRoot: vote.BeaconBlockRoot,
				ValidatorIndex: members[signed.Request].Index, Signature: signed.Signature,
			})
		}
		submit(ctx, d, messages, d.beacons.SubmitSyncMessages)
	}
	return round.Err()
}
