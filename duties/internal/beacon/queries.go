package beacon

import (
	"context"
	"net/http"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// AttestationData returns data that passes the rules of eth. If a block has been announced in the slot,
// it asks until the data names that block, or the attestation is due: Prysm answers from a cache.
func (p *Pool) AttestationData(ctx context.Context, slot phase0.Slot) (*phase0.AttestationData, error) {
	spec := p.Spec()
	if spec == nil {
		return nil, p.noneUsable()
	}
	waiting, cancel := context.WithDeadline(ctx, p.attestationDue(slot))
	defer cancel()
	vote, err := p.attestationData(ctx, slot)
	for pause := timing.StaleVote; err == nil && p.isStale(vote); pause = min(2*pause, timing.NextBeacon) {
		if !await.Sleep(waiting, pause.Of(spec.SlotDuration)) {
			p.config.Logger.Warn("the beacon node's attestation data does not name the block that it announced",
				"slot", uint64(slot))
			break
		}
		if newer, err := p.attestationData(waiting, slot); err == nil {
			vote = newer
		}
	}
	return vote, err
}

func (p *Pool) attestationDue(slot phase0.Slot) time.Time {
	return p.Spec().Start(slot).Add(p.Spec().Due(slot).Attestation)
}

// awaitBlock gives a node until the attestation is due to import a block that another has. Prysm would
// keep an earlier answer for the rest of the slot.
func (p *Pool) awaitBlock(ctx context.Context, n *node, slot phase0.Slot) {
	if p.HeadSlot() < slot {
		return
	}
	ctx, cancel := context.WithDeadline(ctx, p.attestationDue(slot))
	defer cancel()
	p.Changed.Wait(ctx, func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return n.health.HeadSlot >= slot
	})
}

func (p *Pool) isStale(vote *phase0.AttestationData) bool {
	head := p.Head()
	return head.Slot == vote.Slot && !head.Root.IsZero() && vote.BeaconBlockRoot != head.Root
}

// attestationData returns stale data only if no node has better.
func (p *Pool) attestationData(ctx context.Context, slot phase0.Slot) (*phase0.AttestationData, error) {
	r := get("/eth/v1/validator/attestation_data?slot=%d&committee_index=0", slot)
	return askForBest(ctx, p, func(ctx context.Context, n *node) (*phase0.AttestationData, int, error) {
		p.awaitBlock(ctx, n, slot)
		vote, err := fetch[phase0.AttestationData](ctx, n, r)
		if err != nil {
			return nil, 0, err
		}
		if err := p.Spec().CheckAttestationData(slot, &vote); err != nil {
			return nil, 0, unusable{err}
		}
		if p.isStale(&vote) {
			return &vote, 1, nil
		}
		return &vote, 0, nil
	})
}

// PayloadAttestationData returns nil if the slot has no block.
func (p *Pool) PayloadAttestationData(ctx context.Context, slot phase0.Slot) (*gloas.PayloadAttestationData, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) (*gloas.PayloadAttestationData, error) {
		answer, err := n.payloadAttestationData(ctx, slot)
		// Prysm says it with a 503.
		if answer.status == http.StatusNoContent || says(err, "no valid block root for slot") {
			if p.Head().Slot == slot {
				return nil, unusablef("it lacks the block of slot %d, which has been announced", slot)
			}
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

// payloadAttestationData uses the form of the route that the node has. In drafts of the Beacon API a 404
// meant that there is no block, and it is taken so from a form that has answered before.
func (n *node) payloadAttestationData(ctx context.Context, slot phase0.Slot) (answer response, err error) {
	const route = "/eth/v1/validator/payload_attestation_data"
	forms := []quirk{slotInQuery, slotInPath}
	requests := map[quirk]request{slotInQuery: get(route+"?slot=%d", slot), slotInPath: get(route+"/%d", slot)}
	if i := slices.IndexFunc(forms, n.quirks.has); i >= 0 {
		if answer, err = n.do(ctx, requests[forms[i]]); IsNotFound(err) {
			return response{status: http.StatusNoContent}, nil
		}
		return answer, err
	}
	for _, form := range forms {
		if answer, err = n.do(ctx, requests[form]); err == nil {
			n.quirks.add(form)
		}
		if !lacksRoute(err) {
			break
		}
	}
	return answer, err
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
	return ask(ctx, p, func(ctx context.Context, n *node) (*phase0.Root, error) { return n.blockRoot(ctx, slot) })
}

func (n *node) blockRoot(ctx context.Context, slot phase0.Slot) (*phase0.Root, error) {
	// Lodestar's route for the root alone answers for an empty slot with the block before it.
	block, err := fetch[apiv1.BeaconBlockHeader](ctx, n, get("/eth/v1/beacon/headers/%d", slot))
	if err != nil {
		return nil, err
	}
	if got := block.Header.Message.Slot; got != slot {
		return nil, unusablef("it is for slot %d", got)
	}
	return &block.Root, nil
}

// BlockAttestations returns the attestations in the slot's block, or an error that IsNotFound.
func (p *Pool) BlockAttestations(ctx context.Context, slot phase0.Slot) ([]eth.Aggregate, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) ([]eth.Aggregate, error) {
		return fetch[[]eth.Aggregate](ctx, n, get("/eth/v2/beacon/blocks/%d/attestations", slot))
	})
}
