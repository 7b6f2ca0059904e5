package duties

import (
	"cmp"
	"context"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
)

// reminder keeps beacon nodes told of something that needs no signature.
type reminder[M any] struct {
	same func(a, b M) bool
	send func(context.Context, []M) error

	told       []M
	epoch      phase0.Epoch
	recoveries int
}

// remind sends once an epoch, on any change, and when a beacon node is back and may have forgotten.
func (r *reminder[M]) remind(ctx context.Context, epoch phase0.Epoch, recoveries int, messages []M) error {
	if epoch == r.epoch && recoveries == r.recoveries && slices.EqualFunc(messages, r.told, r.same) {
		return nil
	}
	err := r.send(ctx, messages)
	if err == nil || beacon.IsRefusal(err) {
		r.told, r.epoch, r.recoveries = messages, epoch, recoveries
	}
	return err
}

// prepareBeacons tells the beacon nodes whom to pay and which sync subnets to join, until ctx ends.
func (e *Engine) prepareBeacons(ctx context.Context) {
	payees := reminder[*apiv1.ProposalPreparation]{
		same: func(a, b *apiv1.ProposalPreparation) bool { return *a == *b },
		send: e.beacons.Prepare,
	}
	subnets := reminder[*apiv1.SyncCommitteeSubscription]{
		same: func(a, b *apiv1.SyncCommitteeSubscription) bool {
			return a.ValidatorIndex == b.ValidatorIndex && a.UntilEpoch == b.UntilEpoch
		},
		send: e.beacons.SubscribeSync,
	}
	// Prysm refuses a whole list for one member that has exited or is slashed, so those go apart.
	leaversSubnets := subnets
	spec := e.beacons.Spec()
	e.schedule.Changed.Wait(ctx, func() bool { return e.schedule.Known(spec.CurrentSlot()) })
	for warned := false; ; {
		slot := spec.CurrentSlot()
		epoch, recoveries := spec.EpochOf(slot), e.beacons.Recoveries()
		staying, leaving := e.syncSubscriptions(ctx, epoch)
		err := cmp.Or(
			payees.remind(ctx, epoch, recoveries, e.preparations()),
			subnets.remind(ctx, epoch, recoveries, staying),
			leaversSubnets.remind(ctx, epoch, recoveries, leaving),
		)
		if err != nil && !warned && e.beacons.Problem() == nil && ctx.Err() == nil {
			e.config.Logger.Warn("cannot prepare the beacon nodes for proposals and the sync committee", "cause", err)
		}
		warned = err != nil
		// The middle of a slot is out of the way of blocks and attestations.
		next := spec.Start(slot).Add(spec.SlotDuration * 45 / 100)
		if !time.Now().Before(next) {
			next = next.Add(spec.SlotDuration)
		}
		if !await.Until(ctx, next) {
			return
		}
	}
}

func (e *Engine) preparations() (all []*apiv1.ProposalPreparation) {
	for position, v := range e.schedule.Validators() {
		if v.State.IsActive() || v.State.IsPending() {
			all = append(all, &apiv1.ProposalPreparation{ValidatorIndex: v.Index, FeeRecipient: e.config.Settings(position).FeeRecipient})
		}
	}
	return all
}

// syncSubscriptions covers the present committee and, in its last epoch, the next.
func (e *Engine) syncSubscriptions(ctx context.Context, epoch phase0.Epoch) (staying, leaving []*apiv1.SyncCommitteeSubscription) {
	spec := e.beacons.Spec()
	ctx, cancel := context.WithTimeout(ctx, spec.SlotDuration/4)
	defer cancel()
	period := phase0.Epoch(spec.EpochsPerSyncPeriod)
	for next := epoch; next <= epoch+1; next = (next/period + 1) * period {
		for _, m := range e.schedule.SyncCommittee(ctx, next) {
			s := &apiv1.SyncCommitteeSubscription{ValidatorIndex: m.Index, SyncCommitteeIndices: m.Seats, UntilEpoch: (next/period + 1) * period}
			if _, state := e.Validator(m.Validator); state.IsAttesting() {
				staying = append(staying, s)
			} else {
				leaving = append(leaving, s)
			}
		}
	}
	return staying, leaving
}
