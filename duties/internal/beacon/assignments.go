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

// question is a route that takes an epoch and a list of validators.
type question[D any] struct {
	route string
	// everyone is set if each validator has an entry, as long as it is active.
	everyone bool
	// read says whose entry it is, and whether it can be one of the epoch's.
	read func(*D) (phase0.ValidatorIndex, bool)
}

// askInBatches asks about many validators. With none it asks nothing, which a node would take for all.
func askInBatches[D any](ctx context.Context, p *Pool, q question[D], epoch phase0.Epoch,
	indices []phase0.ValidatorIndex,
) (all Assignments[D], err error) {
	for batch := range slices.Chunk(indices, questionSize) {
		r := request{path: fmt.Sprintf("%s/%d", q.route, epoch)}
		if r.body, err = json.Marshal(batch); err != nil {
			return all, err
		}
		part, err := askForBest(ctx, p, func(ctx context.Context, n *node) (Assignments[D], int, error) {
			list, err := fetchList[D](ctx, n, r)
			if err != nil {
				return list, 0, err
			}
			missing, err := q.check(list.Duties, batch)
			return list, missing, err
		})
		if err != nil {
			return all, err
		}
		// The first root stands, so that a reorg between batches shows as a stale answer.
		all = Assignments[D]{append(all.Duties, part.Duties...), cmp.Or(all.Dependent, part.Dependent)}
	}
	return all, nil
}

// check refuses a list that cannot be right, and counts the entries that may be missing.
func (q question[D]) check(list []*D, asked []phase0.ValidatorIndex) (missing int, _ error) {
	seen := make(map[phase0.ValidatorIndex]bool, len(asked))
	for _, index := range asked {
		seen[index] = false
	}
	for _, entry := range list {
		index, fits := q.read(entry)
		switch again, wanted := seen[index]; {
		case !fits:
			return 0, unusablef("the duty of validator %d cannot be one of that epoch", index)
		case !wanted || again && q.everyone:
			return 0, unusablef("it names validator %d unasked, or twice", index)
		}
		seen[index] = true
	}
	if q.everyone {
		return len(seen) - len(list), nil
	}
	return max(0, 1-len(list)), nil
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
		known, err := askForBest(ctx, p, func(ctx context.Context, n *node) ([]*apiv1.Validator, int, error) {
			known, err := validatorsByID(ctx, n, batch)
			return known, len(batch) - len(known), err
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
	return askInBatches(ctx, p, question[apiv1.AttesterDuty]{
		route: "/eth/v1/validator/duties/attester", everyone: true,
		read: func(d *apiv1.AttesterDuty) (phase0.ValidatorIndex, bool) {
			return d.ValidatorIndex, p.Spec().EpochOf(d.Slot) == epoch &&
				d.ValidatorCommitteeIndex < d.CommitteeLength && uint64(d.CommitteeIndex) < d.CommitteesAtSlot
		},
	}, epoch, indices)
}

// SyncMembers returns the validators' seats in the sync committee of the epoch's period.
func (p *Pool) SyncMembers(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (Assignments[apiv1.SyncCommitteeDuty], error) {
	return askInBatches(ctx, p, question[apiv1.SyncCommitteeDuty]{
		route: "/eth/v1/validator/duties/sync",
		read: func(d *apiv1.SyncCommitteeDuty) (phase0.ValidatorIndex, bool) {
			return d.ValidatorIndex, !slices.ContainsFunc(d.ValidatorSyncCommitteeIndices,
				func(seat phase0.CommitteeIndex) bool { return uint64(seat) >= p.Spec().SyncCommitteeSize })
		},
	}, epoch, indices)
}

// PayloadAttesters returns the validators' seats in the payload timeliness committees.
func (p *Pool) PayloadAttesters(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (Assignments[apiv1.PTCDuty], error) {
	return askInBatches(ctx, p, question[apiv1.PTCDuty]{
		route: "/eth/v1/validator/duties/ptc",
		read: func(d *apiv1.PTCDuty) (phase0.ValidatorIndex, bool) {
			return d.ValidatorIndex, p.Spec().EpochOf(d.Slot) == epoch
		},
	}, epoch, indices)
}

// Proposers returns every proposer of the epoch.
func (p *Pool) Proposers(ctx context.Context, epoch phase0.Epoch) (Assignments[apiv1.ProposerDuty], error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (Assignments[apiv1.ProposerDuty], error) {
		list, err := fetchList[apiv1.ProposerDuty](ctx, n, get("/eth/v2/validator/duties/proposer/%d", epoch))
		// Before Gloas the second version's dependent root is not needed, and a node may lack the route.
		if _, refused := errors.AsType[*statusError](err); refused && !p.Spec().IsGloas(p.Spec().FirstSlot(epoch)) {
			list, err = fetchList[apiv1.ProposerDuty](ctx, n, get("/eth/v1/validator/duties/proposer/%d", epoch))
		}
		if err != nil {
			return list, err
		}
		return list, p.checkProposers(epoch, list.Duties)
	})
}

// checkProposers wants one for each slot. Clients differ on the slot of the genesis block.
func (p *Pool) checkProposers(epoch phase0.Epoch, duties []*apiv1.ProposerDuty) error {
	spec, count := p.Spec(), map[phase0.Slot]int{}
	for _, duty := range duties {
		if count[duty.Slot]++; spec.EpochOf(duty.Slot) != epoch {
			return unusablef("slot %d is not in epoch %d", duty.Slot, epoch)
		}
	}
	for slot := max(1, spec.FirstSlot(epoch)); slot < spec.FirstSlot(epoch+1); slot++ {
		if count[slot] != 1 {
			return unusablef("it has %d proposers for slot %d", count[slot], slot)
		}
	}
	return nil
}

// Live returns those of the validators that the chain has heard from in the epoch.
func (p *Pool) Live(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex,
) (live []phase0.ValidatorIndex, err error) {
	answers, err := askInBatches(ctx, p, question[apiv1.ValidatorLiveness]{
		route: "/eth/v1/validator/liveness", everyone: true,
		read: func(l *apiv1.ValidatorLiveness) (phase0.ValidatorIndex, bool) { return l.Index, true },
	}, epoch, indices)
	if err == nil && len(answers.Duties) < len(indices) {
		return nil, fmt.Errorf("the beacon node told the liveness of %d validators, not %d",
			len(answers.Duties), len(indices))
	}
	for _, answer := range answers.Duties {
		if answer.IsLive {
			live = append(live, answer.Index)
		}
	}
	return live, err
}
