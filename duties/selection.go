package duties

import (
	"context"
	"maps"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

// aggregator is a validator that its proof has selected for a committee or sync subcommittee.
type aggregator struct {
	schedule.Member
	committee uint64
	proof     phase0.BLSSignature
}

// selectionLead leaves the beacon node time to join the subnets.
func selectionLead(spec *eth.Spec) time.Duration {
	return time.Duration(max(spec.SlotsPerEpoch/4, 3))*spec.SlotDuration - lullAfter(spec)
}

// catchUpLead is the lead of a job that starts late, with this much time left. A node that has just
// started has a quarter of an epoch to catch up on, which all at once would delay its first attestations.
func catchUpLead(spec *eth.Spec, left time.Duration) time.Duration {
	if left > selectionLead(spec)-spec.SlotDuration/4 {
		return left
	}
	return (left/spec.SlotDuration+4)/2*spec.SlotDuration - lullAfter(spec)
}

// selectAggregators makes the attesters' selection proofs, and subscribes to their subnets.
func selectAggregators(j *job) error {
	type subscription = *apiv1.BeaconCommitteeSubscription
	await.Until(j.ctx, j.at(-catchUpLead(j.spec, max(0, time.Until(j.at(0))))))
	proofs := map[schedule.Attester]phase0.BLSSignature{}
	var attesters []schedule.Attester
	err := j.aheadAndAgain(j.spec.Due(j.slot).Aggregate, func(ctx context.Context) error {
		attesters = j.schedule.Attesters(ctx, j.slot)
		j.report.Due = len(attesters)
		return perform(ctx, j, duty[derived, subscription]{
			items: func(derived) (items []item[subscription], _ error) {
				message := j.spec.SelectionMessage(j.slot)
				for _, a := range attesters {
					if _, proved := proofs[a]; proved {
						continue
					}
					items = append(items, item[subscription]{
						validator: a.Validator, message: message,
						finish: func(proof phase0.BLSSignature) subscription {
							proofs[a] = proof
							return &apiv1.BeaconCommitteeSubscription{
								ValidatorIndex: a.Index, Slot: j.slot, CommitteeIndex: a.Committee,
								CommitteesAtSlot: a.CommitteeCount, IsAggregator: j.spec.IsAggregator(proof, a.CommitteeSize),
							}
						},
					})
				}
				return items, nil
			},
			submit: j.beacons.Subscribe,
		})
	})
	var selected []aggregator
	for _, a := range attesters {
		if proof, proved := proofs[a]; proved && j.spec.IsAggregator(proof, a.CommitteeSize) {
			selected = append(selected, aggregator{a.Member, uint64(a.Committee), proof})
		}
	}
	j.state.aggregators.Set(selected)
	return err
}

// selectSyncAggregators makes one proof for each subcommittee in which a validator has a seat.
func selectSyncAggregators(j *job) error {
	type seat struct {
		schedule.Member
		subcommittee uint64
	}
	proved := map[seat]bool{}
	var selected []aggregator
	err := j.aheadAndAgain(j.spec.Due(j.slot).Contribution, func(ctx context.Context) error {
		seats := map[uint64][]seat{}
		j.report.Due = 0
		for _, m := range j.schedule.SyncMembers(ctx, j.slot) {
			for _, position := range m.Seats {
				if s := (seat{m.Member, j.spec.Subcommittee(position)}); !slices.Contains(seats[s.subcommittee], s) {
					seats[s.subcommittee] = append(seats[s.subcommittee], s)
					j.report.Due++
				}
			}
		}
		return perform(ctx, j, duty[derived, struct{}]{
			items: func(derived) (items []item[struct{}], _ error) {
				for subcommittee := range maps.Keys(seats) {
					message, err := j.spec.SyncSelectionMessage(j.slot, subcommittee)
					if err != nil {
						return nil, err
					}
					for _, s := range slices.DeleteFunc(seats[subcommittee], func(s seat) bool { return proved[s] }) {
						items = append(items, item[struct{}]{
							validator: s.Validator, message: message,
							finish: func(proof phase0.BLSSignature) (_ struct{}) {
								if proved[s] = true; j.spec.IsSyncAggregator(proof) {
									selected = append(selected, aggregator{s.Member, subcommittee, proof})
								}
								return
							},
						})
					}
				}
				return items, nil
			},
		})
	})
	j.state.syncAggregators.Set(selected)
	return err
}

// aheadAndAgain does a round of work ahead of the slot, and another in it for what a reorg has
// added or the first round has not finished.
func (j *job) aheadAndAgain(deadline time.Duration, round func(context.Context) error) error {
	if time.Now().Before(j.at(0)) {
		ahead, cancel := context.WithDeadline(j.ctx, j.at(0))
		defer cancel()
		_ = round(ahead) // The second round has the last word.
		<-ahead.Done()
	}
	// An operator that starts late in the slot may be needed for the quorum all the same.
	ctx, cancel := context.WithTimeout(j.ctx, max(time.Until(j.at(deadline)), j.spec.SlotDuration/4))
	defer cancel()
	return round(ctx)
}
