package duties

import (
	"context"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// prepareBeacons starts the tasks that keep the beacon nodes informed, until ctx ends. Each has its own
// goroutine, so that a route which hangs holds up no other.
func (e *Engine) prepareBeacons(ctx context.Context) {
	samePayee := func(a, b *apiv1.ProposalPreparation) bool { return *a == *b }
	sameSubnets := func(a, b *apiv1.SyncCommitteeSubscription) bool {
		return a.ValidatorIndex == b.ValidatorIndex && a.UntilEpoch == b.UntilEpoch
	}
	e.tasks.Go(func() { keepTold(ctx, e, "fee recipients", e.preparations, samePayee, e.beacons.Prepare) })
	// Prysm refuses a whole list for one member that has exited or is slashed. So those that are leaving go
	// apart, and their refusal is no fault.
	for _, staying := range []bool{true, false} {
		list := func() []*apiv1.SyncCommitteeSubscription { return e.syncSubscriptions(staying) }
		send := func(ctx context.Context, all []*apiv1.SyncCommitteeSubscription) error {
			if err := e.beacons.SubscribeSync(ctx, all); staying || !beacon.IsRefusal(err) {
				return err
			}
			return nil
		}
		e.tasks.Go(func() { keepTold(ctx, e, "sync committee subnets", list, sameSubnets, send) })
	}
	e.tasks.Go(func() { retell(ctx, e, e.subscriptions, e.beacons.Subscribe) })
	e.tasks.Go(func() { retell(ctx, e, e.preferences, e.beacons.SubmitPreferences) })
	e.tasks.Go(func() { retell(ctx, e, e.signedRegistrations, e.beacons.SubmitRegistrations) })
}

// keepTold sends a list once an epoch, on any change, and as soon as a beacon node is back and may have
// forgotten it.
func keepTold[M any](ctx context.Context, e *Engine, subject string,
	list func() []M, same func(a, b M) bool, send func(context.Context, []M) error,
) {
	spec := e.beacons.Spec()
	var told []M
	var toldIn phase0.Epoch
	var toldAfter int
	for warned := false; ctx.Err() == nil; {
		fetched := e.schedule.Changed.Next()
		slot, recoveries, messages := spec.CurrentSlot(), e.beacons.Recoveries(), list()
		next := spec.Start(slot).Add(spec.Scale(timing.Prepare))
		if !time.Now().Before(next) {
			next = next.Add(spec.SlotDuration)
		}
		if spec.EpochOf(slot) != toldIn || recoveries != toldAfter || !slices.EqualFunc(messages, told, same) {
			err := tell(ctx, e, messages, send)
			if err != nil && !warned && e.beacons.Problem() == nil && ctx.Err() == nil {
				e.config.Logger.Warn("cannot tell the beacon nodes the "+subject, "cause", err)
			}
			if warned = err != nil; err == nil || beacon.IsRefusal(err) {
				told, toldIn, toldAfter = messages, spec.EpochOf(slot), recoveries
			} else {
				next = time.Now().Add(spec.Scale(timing.Retry))
			}
		}
		e.waitForNews(ctx, next, recoveries, fetched)
	}
}

// waitForNews returns at the given time, when a beacon node has come back, or when fetched is closed.
func (e *Engine) waitForNews(ctx context.Context, until time.Time, recoveries int, fetched <-chan struct{}) {
	timeUp := time.After(time.Until(until))
	for changed := e.beacons.Changed.Next(); e.beacons.Recoveries() == recoveries; changed = e.beacons.Changed.Next() {
		select {
		case <-changed:
			continue
		case <-fetched:
		case <-timeUp:
		case <-ctx.Done():
		}
		return
	}
}

// retell sends what duties have signed and submitted ahead once more, as soon as a beacon node is back.
func retell[M any](ctx context.Context, e *Engine, list func() []M, send func(context.Context, []M) error) {
	told := e.beacons.Recoveries()
	for e.beacons.Changed.Wait(ctx, func() bool { return e.beacons.Recoveries() != told }) {
		recoveries := e.beacons.Recoveries()
		if err := tell(ctx, e, list(), send); err == nil || beacon.IsRefusal(err) {
			told = recoveries
		} else if !await.Sleep(ctx, e.beacons.Spec().Scale(timing.Retry)) {
			return
		}
	}
}

func tell[M any](ctx context.Context, e *Engine, messages []M, send func(context.Context, []M) error) error {
	if len(messages) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timing.Request(e.beacons.Spec().SlotDuration, len(messages)))
	context.AfterFunc(ctx, cancel) // Send returns once one beacon node has them, while the others go on.
	return send(ctx, messages)
}

func (e *Engine) preparations() (all []*apiv1.ProposalPreparation) {
	for position, v := range e.schedule.Validators() {
		if v.State.IsActive() || v.State.IsPending() {
			payee := e.config.Settings(position).FeeRecipient
			all = append(all, &apiv1.ProposalPreparation{ValidatorIndex: v.Index, FeeRecipient: payee})
		}
	}
	return all
}

// syncSubscriptions covers the present committee and, in its last epoch, the next. It lists either the
// members that stay active, or the others.
func (e *Engine) syncSubscriptions(staying bool) (all []*apiv1.SyncCommitteeSubscription) {
	spec := e.beacons.Spec()
	present, period := spec.EpochOf(spec.CurrentSlot()), phase0.Epoch(spec.EpochsPerSyncPeriod)
	for epoch := present; epoch <= present+1; {
		end := (epoch/period + 1) * period
		for _, m := range e.schedule.SyncCommittee(epoch) {
			if _, state := e.Validator(m.Validator); (state == apiv1.ValidatorStateActiveOngoing) == staying {
				all = append(all, &apiv1.SyncCommitteeSubscription{
					ValidatorIndex: m.Index, SyncCommitteeIndices: m.Seats, UntilEpoch: end,
				})
			}
		}
		epoch = end
	}
	return all
}

func (e *Engine) subscriptions() []*apiv1.BeaconCommitteeSubscription {
	subscriptions, _ := e.decided.Announced(e.beacons.Spec().CurrentSlot())
	return subscriptions
}

func (e *Engine) preferences() []*gloas.SignedProposerPreferences {
	_, preferences := e.decided.Announced(e.beacons.Spec().CurrentSlot())
	return preferences
}

func (e *Engine) signedRegistrations() []*api.VersionedSignedValidatorRegistration {
	if spec := e.beacons.Spec(); spec.IsGloas(spec.CurrentSlot()) {
		return nil
	}
	return signedRegistrations(e.registrations.all())
}
