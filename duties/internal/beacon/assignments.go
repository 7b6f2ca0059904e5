package beacon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// questionSize is how many validators one request names. That many keys stay under the 1 MiB that
// proxies allow a body. Fewer would be slow, since some nodes walk their whole registry each time.
const questionSize = 5000

// Assignments is the duties of one epoch, and the root of the block that decided them.
type Assignments[D any] struct {
	Duties    []*D
	Dependent phase0.Root
}

func fetchList[D any](ctx context.Context, n *node, r request) (Assignments[D], error) {
	list, err := fetchDocument[[]*D](ctx, n, r)
	if err != nil {
		return Assignments[D]{}, err
	}
	if slices.Contains(*list.Data, nil) {
		return Assignments[D]{}, errors.New("an entry is null")
	}
	return Assignments[D]{*list.Data, list.Dependent}, nil
}

// askInBatches asks about many validators. With none it asks nothing, which a node would take for all.
func askInBatches[D any](ctx context.Context, p *Pool, route string, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (all Assignments[D], err error) {
	for batch := range slices.Chunk(indices, questionSize) {
		r := request{path: fmt.Sprintf("%s/%d", route, epoch)}
		if r.body, err = json.Marshal(batch); err != nil {
			return all, err
		}
		part, err := ask(ctx, p, func(ctx context.Context, n *node) (Assignments[D], error) {
			return fetchList[D](ctx, n, r)
		})
		if err != nil {
			return all, err
		}
		// The first root stands, so that a reorg between batches shows as a stale answer.
		all = Assignments[D]{append(all.Duties, part.Duties...), cmp.Or(all.Dependent, part.Dependent)}
	}
	return all, nil
}

// validatorsByID must be given an ID. With none, a node sends its whole registry.
func validatorsByID[ID phase0.BLSPubKey | phase0.ValidatorIndex](ctx context.Context, n *node, ids []ID,
) ([]*apiv1.Validator, error) {
	body, err := json.Marshal(map[string][]ID{"ids": ids})
	if err != nil {
		return nil, err
	}
	list, err := fetchList[apiv1.Validator](ctx, n, request{path: "/eth/v1/beacon/states/head/validators", body: body})
	if slices.ContainsFunc(list.Duties, func(v *apiv1.Validator) bool { return v.Validator == nil }) {
		return nil, errors.New("a validator is null")
	}
	return list.Duties, err
}

// Validators passes each of the keys that the chain knows to found.
func (p *Pool) Validators(ctx context.Context, keys []phase0.BLSPubKey, found func(*apiv1.Validator)) error {
	for batch := range slices.Chunk(keys, questionSize) {
		known, err := ask(ctx, p, func(ctx context.Context, n *node) ([]*apiv1.Validator, error) {
			return validatorsByID(ctx, n, batch)
		})
		if err != nil {
			return err
		}
		for _, validator := range known {
			found(validator)
		}
	}
	return nil
}

// Attesters returns the validators' attestation duties.
func (p *Pool) Attesters(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (Assignments[apiv1.AttesterDuty], error) {
	return askInBatches[apiv1.AttesterDuty](ctx, p, "/eth/v1/validator/duties/attester", epoch, indices)
}

// SyncMembers returns the validators' seats in the sync committee of the epoch's period.
func (p *Pool) SyncMembers(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (Assignments[apiv1.SyncCommitteeDuty], error) {
	return askInBatches[apiv1.SyncCommitteeDuty](ctx, p, "/eth/v1/validator/duties/sync", epoch, indices)
}

// PayloadAttesters returns the validators' seats in the payload timeliness committees.
func (p *Pool) PayloadAttesters(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (Assignments[apiv1.PTCDuty], error) {
	return askInBatches[apiv1.PTCDuty](ctx, p, "/eth/v1/validator/duties/ptc", epoch, indices)
}

// Proposers returns every proposer of the epoch.
func (p *Pool) Proposers(ctx context.Context, epoch phase0.Epoch) (Assignments[apiv1.ProposerDuty], error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (Assignments[apiv1.ProposerDuty], error) {
		list, err := fetchList[apiv1.ProposerDuty](ctx, n, get("/eth/v2/validator/duties/proposer/%d", epoch))
		// Before Gloas the second version's dependent root is not needed, and a node may lack the route.
		if _, refused := errors.AsType[*statusError](err); refused && !p.Spec().IsGloas(p.Spec().FirstSlot(epoch)) {
			list, err = fetchList[apiv1.ProposerDuty](ctx, n, get("/eth/v1/validator/duties/proposer/%d", epoch))
		}
		return list, err
	})
}

// Live returns those of the validators that the chain has heard from in the epoch.
func (p *Pool) Live(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (live []phase0.ValidatorIndex, err error) {
	answers, err := askInBatches[apiv1.ValidatorLiveness](ctx, p, "/eth/v1/validator/liveness", epoch, indices)
	if err == nil && len(answers.Duties) < len(indices) {
		return nil, fmt.Errorf("the beacon node told the liveness of %d validators, not %d", len(answers.Duties), len(indices))
	}
	for _, answer := range answers.Duties {
		if answer.IsLive {
			live = append(live, answer.Index)
		}
	}
	return live, err
}
