package duties

import (
	"cmp"
	"context"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/decided"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/signer"
)

// selectionLead is a quarter of an epoch, which leaves the beacon node time to join the subnets.
func selectionLead(spec *eth.Spec) time.Duration {
	return time.Duration(max(spec.SlotsPerEpoch/4, 3))*spec.SlotDuration - spec.Scale(timing.Lull)
}

// catchUpLead is the lead of a selection that starts late, with this much time left. A node that has just
// started has a quarter of an epoch to catch up on, which all at once would delay its first attestations.
func catchUpLead(spec *eth.Spec, left time.Duration) time.Duration {
	if left > selectionLead(spec)-spec.Scale(timing.LateStart) {
		return left
	}
	return (left/spec.SlotDuration+4)/2*spec.SlotDuration - spec.Scale(timing.Lull)
}

// awaitSelection waits until the slot's selection is due. A validator client wants the proofs of a whole
// epoch at once, so its operator starts as soon as the duties are known, and the others follow when it asks.
func (d *duty) awaitSelection(ctx context.Context) {
	left := min(max(0, time.Until(d.at(0))), selectionLead(d.spec))
	usual := d.at(-catchUpLead(d.spec, left))
	if d.client == nil && d.inbox.Asked.Before(ctx, usual) {
		// The proofs of the slots before this one go first.
		slots, validators := time.Until(d.at(0))/d.spec.SlotDuration, len(d.engine.config.Validators)
		proofs := slots * time.Duration(validators) / time.Duration(d.spec.SlotsPerEpoch)
		await.Sleep(ctx, min(time.Until(usual), proofs*d.spec.Scale(timing.EarlySelection)))
	}
}

// selectAggregators makes the attesters' selection proofs, and subscribes to their subnets.
func (d *duty) selectAggregators(ctx context.Context) (err error) {
	d.awaitSelection(ctx)
	proofs := map[schedule.Attester]phase0.BLSSignature{}
	var attesters []schedule.Attester
	for attempt := range d.aheadAndAgain(ctx, d.spec.Due(d.slot).Aggregate) {
		attesters = d.schedule.Attesters(attempt, d.slot)
		d.due = len(attesters)
		unproved := slices.DeleteFunc(slices.Clone(attesters), func(a schedule.Attester) bool {
			return !proofs[a].IsZero()
		})
		round := d.partials.Sign(attempt, requests(unproved, d.spec.SelectionMessage(d.slot)))
		for batch := range round.Batches() {
			var subscriptions []*apiv1.BeaconCommitteeSubscription
			for _, signed := range batch {
				a := unproved[signed.Request]
				proofs[a] = signed.Signature
				d.client.SetProof(a.Validator, 0, signed.Signature)
				subscriptions = append(subscriptions, &apiv1.BeaconCommitteeSubscription{
					ValidatorIndex: a.Index, Slot: d.slot,
					CommitteeIndex: a.Committee, CommitteesAtSlot: a.CommitteeCount,
					IsAggregator: d.spec.IsAggregator(signed.Signature, a.CommitteeSize),
				})
			}
			d.decided.AddSubscriptions(subscriptions)
			submit(ctx, d, subscriptions, d.beacons.Subscribe)
		}
		err = round.Err()
	}
	var selected []decided.Aggregator
	for _, a := range attesters {
		if proof, proved := proofs[a]; proved && d.spec.IsAggregator(proof, a.CommitteeSize) {
			selected = append(selected,
				decided.Aggregator{Member: a.Member, Committee: uint64(a.Committee), Proof: proof})
		}
	}
	d.decided.Aggregators.Set(selected)
	return err
}

// selectSyncAggregators makes one proof for each subcommittee in which a validator has a seat.
func (d *duty) selectSyncAggregators(ctx context.Context) (err error) {
	proved := map[decided.Aggregator]bool{}
	var selected []decided.Aggregator
	defer func() { d.decided.SyncAggregators.Set(selected) }()
	for attempt := range d.aheadAndAgain(ctx, d.spec.Due(d.slot).Contribution) {
		seats := d.subcommitteeSeats(d.schedule.SyncMembers(attempt, d.slot))
		d.due = len(seats)
		seats = slices.DeleteFunc(seats, func(seat decided.Aggregator) bool { return proved[seat] })
		requests := make([]signer.Request, len(seats))
		var message *signer.Message
		for i, seat := range seats {
			if i == 0 || seat.Committee != seats[i-1].Committee {
				if message, err = d.spec.SyncSelectionMessage(d.slot, seat.Committee); err != nil {
					return err
				}
			}
			requests[i] = signer.Request{Validator: seat.Validator, Message: message}
		}
		round := d.partials.Sign(attempt, requests)
		for batch := range round.Batches() {
			for _, signed := range batch {
				seat := seats[signed.Request]
				proved[seat] = true
				d.client.SetProof(seat.Validator, seat.Committee, signed.Signature)
				if seat.Proof = signed.Signature; d.spec.IsSyncAggregator(seat.Proof) {
					selected = append(selected, seat)
				}
			}
		}
		err = round.Err()
	}
	return err
}

// subcommitteeSeats lists each member once for each of its subcommittees, in the subcommittees' order.
func (d *duty) subcommitteeSeats(members []schedule.SyncMember) (seats []decided.Aggregator) {
	for _, m := range members {
		for _, position := range m.Seats {
			seats = append(seats, decided.Aggregator{Member: m.Member, Committee: d.spec.Subcommittee(position)})
		}
	}
	slices.SortStableFunc(seats, func(a, b decided.Aggregator) int { return cmp.Compare(a.Committee, b.Committee) })
	return slices.Compact(seats)
}
