package beacon

import (
	"context"
	"errors"
	"net/http"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// AttestationData returns data that passes the rules of eth.
func (p *Pool) AttestationData(ctx context.Context, slot phase0.Slot) (*phase0.AttestationData, error) {
	r := get("/eth/v1/validator/attestation_data?slot=%d&committee_index=0", slot)
	return ask(ctx, p, func(ctx context.Context, n *node) (*phase0.AttestationData, error) {
		vote, err := fetch[phase0.AttestationData](ctx, n, r)
		if err != nil {
			return nil, err
		}
		if err := p.Spec().CheckAttestationData(slot, &vote); err != nil {
			return nil, unusable{err}
		}
		return &vote, nil
	})
}

// PayloadAttestationData returns nil if the slot has no block.
func (p *Pool) PayloadAttestationData(ctx context.Context, slot phase0.Slot) (*gloas.PayloadAttestationData, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*gloas.PayloadAttestationData, error) {
		answer, err := n.do(ctx, get("/eth/v1/validator/payload_attestation_data?slot=%d", slot))
		if IsNotFound(err) || answer.status == http.StatusNoContent {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		vote, err := decodeEither[gloas.PayloadAttestationData](p.Spec(), answer)
		if err == nil && vote.Slot != slot {
			return nil, unusablef("it is for slot %d", vote.Slot)
		}
		return vote, err
	})
}

// Aggregate returns a committee's best aggregate for the data with this root.
func (p *Pool) Aggregate(ctx context.Context, slot phase0.Slot, root phase0.Root, committee phase0.CommitteeIndex,
) (*eth.Aggregate, error) {
	r := get("/eth/v2/validator/aggregate_attestation?slot=%d&attestation_data_root=%s&committee_index=%d",
		slot, root, committee)
	return ask(ctx, p, func(ctx context.Context, n *node) (*eth.Aggregate, error) {
		aggregate, err := fetch[eth.Aggregate](ctx, n, r)
		if err != nil {
			return nil, err
		}
		// Attestation data has the same root in every preset.
		if got, err := aggregate.Data.HashTreeRoot(); err != nil || got != root {
			return nil, unusablef("it is for other attestation data")
		}
		return &aggregate, nil
	})
}

// Contribution returns a sync subcommittee's aggregated votes for the block.
func (p *Pool) Contribution(ctx context.Context, slot phase0.Slot, block phase0.Root, subcommittee uint64,
) (*altair.SyncCommitteeContribution, error) {
	r := get("/eth/v1/validator/sync_committee_contribution?slot=%d&subcommittee_index=%d&beacon_block_root=%s",
		slot, subcommittee, block)
	return ask(ctx, p, func(ctx context.Context, n *node) (*altair.SyncCommitteeContribution, error) {
		c, err := fetch[altair.SyncCommitteeContribution](ctx, n, r)
		if err != nil {
			return nil, err
		}
		if c.Slot != slot || c.BeaconBlockRoot != block || c.SubcommitteeIndex != subcommittee {
			return nil, unusablef("it is for another slot, block or subcommittee")
		}
		return &c, nil
	})
}

// BlockRoot returns the root of the slot's canonical block, or an error that IsNotFound.
func (p *Pool) BlockRoot(ctx context.Context, slot phase0.Slot) (*phase0.Root, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*phase0.Root, error) {
		block, err := fetch[struct{ Root *phase0.Root }](ctx, n, get("/eth/v1/beacon/blocks/%d/root", slot))
		if err == nil && block.Root == nil {
			err = errors.New("it has no root")
		}
		return block.Root, err
	})
}

// BlockAttestations returns the attestations in the slot's block, or an error that IsNotFound.
func (p *Pool) BlockAttestations(ctx context.Context, slot phase0.Slot) ([]eth.Aggregate, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) ([]eth.Aggregate, error) {
		return fetch[[]eth.Aggregate](ctx, n, get("/eth/v2/beacon/blocks/%d/attestations", slot))
	})
}
