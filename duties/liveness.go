package duties

import (
	"context"
	"errors"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// Live returns the indices of the validators that the chain has heard from in an epoch. Beacon
// nodes answer only for the present epoch and the one before.
func (e *Engine) Live(ctx context.Context, epoch phase0.Epoch) ([]phase0.ValidatorIndex, error) {
	if !e.schedule.LookedUp() {
		return nil, errors.New("the validators have not been looked up yet")
	}
	var indices []phase0.ValidatorIndex
	for _, v := range e.schedule.Validators() {
		if v.State != apiv1.ValidatorStateUnknown {
			indices = append(indices, v.Index)
		}
	}
	return e.beacons.Live(ctx, epoch, indices)
}
