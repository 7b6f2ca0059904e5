package beacon

import (
	"context"
	"maps"
	"slices"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// Seats lists the members of each committee or sync subcommittee, in their order.
type Seats map[uint64][]phase0.ValidatorIndex

// Committees returns the slot's committees.
func (p *Pool) Committees(ctx context.Context, slot phase0.Slot) (Seats, error) {
	r := get("/eth/v1/beacon/states/head/committees?epoch=%d&slot=%d", p.Spec().EpochOf(slot), slot)
	return ask(ctx, p, func(ctx context.Context, n *node) (Seats, error) {
		committees, err := fetch[[]apiv1.BeaconCommittee](ctx, n, r)
		if err != nil {
			return nil, err
		}
		seats := Seats{}
		for _, committee := range committees {
			if committee.Slot != slot {
				return nil, unusablef("it has a committee of slot %d", committee.Slot)
			}
			seats[uint64(committee.Index)] = committee.Validators
		}
		if len(seats) == 0 {
			return nil, unusablef("it has no committee for slot %d", slot)
		}
		return seats, nil
	})
}

// SyncSubcommittees returns the subcommittees that vote in the slot, which are those of the next block.
func (p *Pool) SyncSubcommittees(ctx context.Context, slot phase0.Slot) (Seats, error) {
	r := get("/eth/v1/beacon/states/head/sync_committees?epoch=%d", p.Spec().EpochOf(slot+1))
	return ask(ctx, p, func(ctx context.Context, n *node) (Seats, error) {
		// Lodestar leaves the list of subcommittees empty, so they are cut from the whole.
		committee, err := fetch[struct{ Validators []phase0.ValidatorIndex }](ctx, n, r)
		if err != nil {
			return nil, err
		}
		if size := p.Spec().SyncCommitteeSize; uint64(len(committee.Validators)) != size {
			return nil, unusablef("its sync committee has %d seats, not %d", len(committee.Validators), size)
		}
		seats := Seats{}
		for seat, member := range committee.Validators {
			subcommittee := p.Spec().Subcommittee(phase0.CommitteeIndex(seat))
			seats[subcommittee] = append(seats[subcommittee], member)
		}
		return seats, nil
	})
}

// PublicKeys returns the key of every one of the validators.
func (p *Pool) PublicKeys(ctx context.Context, indices []phase0.ValidatorIndex,
) (map[phase0.ValidatorIndex]phase0.BLSPubKey, error) {
	keys := map[phase0.ValidatorIndex]phase0.BLSPubKey{}
	for batch := range slices.Chunk(slices.Compact(slices.Sorted(slices.Values(indices))), questionSize) {
		known, err := ask(ctx, p,
			func(ctx context.Context, n *node) (map[phase0.ValidatorIndex]phase0.BLSPubKey, error) {
				return n.publicKeys(ctx, batch)
			})
		if err != nil {
			return nil, err
		}
		maps.Copy(keys, known)
	}
	return keys, nil
}

func (n *node) publicKeys(ctx context.Context, indices []phase0.ValidatorIndex,
) (map[phase0.ValidatorIndex]phase0.BLSPubKey, error) {
	validators, err := validatorsByID(ctx, n, indices)
	if err != nil {
		return nil, err
	}
	keys := map[phase0.ValidatorIndex]phase0.BLSPubKey{}
	for _, v := range validators {
		keys[v.Index] = v.Validator.PublicKey
	}
	for _, index := range indices {
		if _, known := keys[index]; !known {
			return nil, unusablef("it does not know validator %d", index)
		}
	}
	return keys, nil
}
