package beacon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	client "github.com/attestantio/go-eth2-client"
	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	eth2http "github.com/attestantio/go-eth2-client/http"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// questionSize is how many validators one request names. That many keys stay under the 1 MiB that
// proxies allow a body. Fewer would be slow, since some nodes walk their whole registry each time.
const questionSize = 5000

func data[T any](response *api.Response[T], err error) (value T, _ error) {
	if err != nil {
		return value, err
	}
	return response.Data, nil
}

// Assignments is the duties of one epoch, and the root of the block that decided them.
type Assignments[D any] struct {
	Duties    []*D
	Dependent phase0.Root
}

func assignments[D any](response *api.Response[[]*D], err error) (Assignments[D], error) {
	if err != nil {
		return Assignments[D]{}, err
	}
	if slices.Contains(response.Data, nil) {
		return Assignments[D]{}, errors.New("a duty is null")
	}
	root, _ := response.Metadata["dependent_root"].(phase0.Root)
	return Assignments[D]{response.Data, root}, nil
}

// askInBatches asks about many validators. With none it asks nothing, which a node would take for all.
func askInBatches[D any](ctx context.Context, p *Pool, indices []phase0.ValidatorIndex,
	request func(context.Context, *node, []phase0.ValidatorIndex) (*api.Response[[]*D], error),
) (all Assignments[D], err error) {
	for batch := range slices.Chunk(indices, questionSize) {
		part, err := ask(ctx, p, func(ctx context.Context, n *node) (Assignments[D], error) {
			return assignments(request(ctx, n, batch))
		})
		if err != nil {
			return all, err
		}
		// The first root stands, so that a reorg between batches shows as a stale answer.
		all = Assignments[D]{append(all.Duties, part.Duties...), cmp.Or(all.Dependent, part.Dependent)}
	}
	return all, nil
}

// Validators passes each of the keys that the chain knows to found.
func (p *Pool) Validators(ctx context.Context, keys []phase0.BLSPubKey, found func(*apiv1.Validator)) error {
	for batch := range slices.Chunk(keys, questionSize) {
		known, err := ask(ctx, p, func(ctx context.Context, n *node) (map[phase0.ValidatorIndex]*apiv1.Validator, error) {
			return data(n.api.Validators(ctx, &api.ValidatorsOpts{State: "head", PubKeys: batch}))
		})
		if err != nil {
			return err
		}
		for validator := range maps.Values(known) {
			found(validator)
		}
	}
	return nil
}

// Attesters returns the validators' attestation duties.
func (p *Pool) Attesters(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex) (Assignments[apiv1.AttesterDuty], error) {
	return askInBatches(ctx, p, indices, func(ctx context.Context, n *node, batch []phase0.ValidatorIndex) (*api.Response[[]*apiv1.AttesterDuty], error) {
		return n.api.AttesterDuties(ctx, &api.AttesterDutiesOpts{Epoch: epoch, Indices: batch})
	})
}

// SyncMembers returns the validators' seats in the sync committee of the epoch's period.
func (p *Pool) SyncMembers(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex) (Assignments[apiv1.SyncCommitteeDuty], error) {
	return askInBatches(ctx, p, indices, func(ctx context.Context, n *node, batch []phase0.ValidatorIndex) (*api.Response[[]*apiv1.SyncCommitteeDuty], error) {
		return n.api.SyncCommitteeDuties(ctx, &api.SyncCommitteeDutiesOpts{Epoch: epoch, Indices: batch})
	})
}

// PayloadAttesters returns the validators' seats in the payload timeliness committees.
func (p *Pool) PayloadAttesters(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex) (Assignments[apiv1.PTCDuty], error) {
	return askInBatches(ctx, p, indices, func(ctx context.Context, n *node, batch []phase0.ValidatorIndex) (*api.Response[[]*apiv1.PTCDuty], error) {
		return n.api.PTCDuties(ctx, &api.PTCDutiesOpts{Epoch: epoch, Indices: batch})
	})
}

// Proposers returns every proposer of the epoch.
func (p *Pool) Proposers(ctx context.Context, epoch phase0.Epoch) (Assignments[apiv1.ProposerDuty], error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (Assignments[apiv1.ProposerDuty], error) {
		options := &api.ProposerDutiesOpts{Epoch: epoch}
		response, err := n.api.ProposerDutiesV2(ctx, options)
		// Before Gloas the second version's dependent root is not needed, and a node may lack the route.
		if _, refused := errors.AsType[*api.Error](err); refused && !p.Spec().IsGloas(p.Spec().FirstSlot(epoch)) {
			response, err = n.api.ProposerDuties(ctx, options)
		}
		return assignments(response, err)
	})
}

// Live returns those of the validators that the chain has heard from in the epoch.
func (p *Pool) Live(ctx context.Context, epoch phase0.Epoch, indices []phase0.ValidatorIndex) (live []phase0.ValidatorIndex, err error) {
	answers, err := askInBatches(ctx, p, indices, func(ctx context.Context, n *node, batch []phase0.ValidatorIndex) (*api.Response[[]*apiv1.ValidatorLiveness], error) {
		return n.api.ValidatorLiveness(ctx, &api.ValidatorLivenessOpts{Epoch: epoch, Indices: batch})
	})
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

// AttestationData returns data that passes the rules of eth.
func (p *Pool) AttestationData(ctx context.Context, slot phase0.Slot) (*phase0.AttestationData, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*phase0.AttestationData, error) {
		vote, err := data(n.api.AttestationData(ctx, &api.AttestationDataOpts{Slot: slot}))
		if err != nil {
			return nil, err
		}
		if err := p.Spec().CheckAttestationData(slot, vote); err != nil {
			return nil, unusable{err}
		}
		return vote, nil
	})
}

// PayloadAttestationData returns nil if the slot has no block.
func (p *Pool) PayloadAttestationData(ctx context.Context, slot phase0.Slot) (*gloas.PayloadAttestationData, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*gloas.PayloadAttestationData, error) {
		vote, err := data(n.api.PayloadAttestationData(ctx, &api.PayloadAttestationDataOpts{Slot: slot}))
		if answered(err, http.StatusNotFound) || errors.Is(err, client.ErrNoPayloadAttestationData) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		return vote.Gloas, nil
	})
}

// Aggregate returns a committee's best aggregate for the data with this root.
func (p *Pool) Aggregate(ctx context.Context, slot phase0.Slot, root phase0.Root, committee phase0.CommitteeIndex) (*eth.Aggregate, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*eth.Aggregate, error) {
		versioned, err := data(n.api.AggregateAttestation(ctx,
			&api.AggregateAttestationOpts{Slot: slot, AttestationDataRoot: root, CommitteeIndex: committee}))
		if err != nil {
			return nil, err
		}
		return eth.AggregateOf(versioned)
	})
}

// Contribution returns a sync subcommittee's aggregated votes for the block.
func (p *Pool) Contribution(ctx context.Context, slot phase0.Slot, block phase0.Root, subcommittee uint64) (*altair.SyncCommitteeContribution, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*altair.SyncCommitteeContribution, error) {
		return data(n.api.SyncCommitteeContribution(ctx,
			&api.SyncCommitteeContributionOpts{Slot: slot, SubcommitteeIndex: subcommittee, BeaconBlockRoot: block}))
	})
}

// BlockOrder asks for a block.
type BlockOrder struct {
	Slot     phase0.Slot
	Randao   phase0.BLSSignature
	Graffiti [32]byte
	Builder  bool
	// Check refuses a block, so that another node is asked.
	Check func(*eth.Block) error
}

// Proposal is a block as the value to agree on, and its blobs.
type Proposal struct {
	Value []byte
	Block *eth.Block
	Blobs eth.Blobs
}

// Block has a block built.
func (p *Pool) Block(ctx context.Context, order BlockOrder) (Proposal, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (Proposal, error) {
		value, blobs, err := n.produce(ctx, p.Spec(), order)
		if err != nil {
			return Proposal{}, err
		}
		block, err := p.Spec().DecodeBlock(order.Slot, value)
		if err == nil {
			err = order.Check(block)
		}
		if err != nil {
			return Proposal{}, unusable{err}
		}
		return Proposal{value, block, blobs}, nil
	})
}

func (n *node) produce(ctx context.Context, spec *eth.Spec, order BlockOrder) ([]byte, eth.Blobs, error) {
	var boost uint64
	if order.Builder {
		boost = 100
	}
	if spec.IsGloas(order.Slot) {
		var proposal *api.VersionedEPBSProposal
		err := n.sszOrJSON(ctx, func(s *eth2http.Service) (err error) {
			proposal, err = data(s.EPBSProposal(ctx, &api.EPBSProposalOpts{
				Slot: order.Slot, RandaoReveal: order.Randao, Graffiti: order.Graffiti, IncludePayload: new(true),
				BuilderConfig: &gloas.BuilderConfig{BuilderBoostFactor: boost, Builders: []*gloas.BuilderEntry{}},
			}))
			return err
		})
		if err != nil {
			return nil, eth.Blobs{}, err
		}
		return spec.EncodeGloasProposal(proposal)
	}
	proposal, err := data(n.api.Proposal(ctx, &api.ProposalOpts{
		Slot: order.Slot, RandaoReveal: order.Randao, Graffiti: order.Graffiti, BuilderBoostFactor: &boost,
	}))
	if err != nil {
		return nil, eth.Blobs{}, err
	}
	return spec.EncodeFuluProposal(proposal)
}

// BlockRoot returns the root of the slot's canonical block, or an error that IsNotFound.
func (p *Pool) BlockRoot(ctx context.Context, slot phase0.Slot) (*phase0.Root, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*phase0.Root, error) {
		return data(n.api.BeaconBlockRoot(ctx, &api.BeaconBlockRootOpts{Block: fmt.Sprint(uint64(slot))}))
	})
}

// BlockAttestations returns the attestations in the slot's block, or an error that IsNotFound.
func (p *Pool) BlockAttestations(ctx context.Context, slot phase0.Slot) ([]eth.Aggregate, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) ([]eth.Aggregate, error) {
		return getJSON[[]eth.Aggregate](ctx, n, fmt.Sprintf("/eth/v2/beacon/blocks/%d/attestations", slot))
	})
}
