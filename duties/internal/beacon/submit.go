package beacon

import (
	"context"
	"errors"
	"net/http"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	eth2http "github.com/attestantio/go-eth2-client/http"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// SubmitAttestations publishes single votes.
func (p *Pool) SubmitAttestations(ctx context.Context, all []*spec.VersionedAttestation) error {
	return tellInBatches(ctx, p, all, func(s *eth2http.Service, ctx context.Context, batch []*spec.VersionedAttestation) error {
		return s.SubmitAttestations(ctx, &api.SubmitAttestationsOpts{Attestations: batch})
	})
}

// SubmitAggregates publishes aggregates.
func (p *Pool) SubmitAggregates(ctx context.Context, all []*spec.VersionedSignedAggregateAndProof) error {
	return tellInBatches(ctx, p, all, func(s *eth2http.Service, ctx context.Context, batch []*spec.VersionedSignedAggregateAndProof) error {
		return s.SubmitAggregateAttestations(ctx, &api.SubmitAggregateAttestationsOpts{SignedAggregateAndProofs: batch})
	})
}

// SubmitSyncMessages publishes the sync committee's votes.
func (p *Pool) SubmitSyncMessages(ctx context.Context, all []*altair.SyncCommitteeMessage) error {
	return tellInBatches(ctx, p, all, (*eth2http.Service).SubmitSyncCommitteeMessages)
}

// SubmitContributions publishes the sync committee's aggregates.
func (p *Pool) SubmitContributions(ctx context.Context, all []*altair.SignedContributionAndProof) error {
	return tellInBatches(ctx, p, all, (*eth2http.Service).SubmitSyncCommitteeContributions)
}

// SubmitPayloadAttestations publishes the payload timeliness committee's votes.
func (p *Pool) SubmitPayloadAttestations(ctx context.Context, all []*spec.VersionedPayloadAttestationMessage) error {
	return tellInBatches(ctx, p, all, func(s *eth2http.Service, ctx context.Context, batch []*spec.VersionedPayloadAttestationMessage) error {
		return s.SubmitPayloadAttestationMessages(ctx, &api.SubmitPayloadAttestationMessagesOpts{Messages: batch})
	})
}

// SubmitPreferences tells builders what a proposer wants.
func (p *Pool) SubmitPreferences(ctx context.Context, all []*gloas.SignedProposerPreferences) error {
	return tellAsSSZ(ctx, p, func(s *eth2http.Service) error {
		return s.SubmitProposerPreferences(ctx, &api.SubmitProposerPreferencesOpts{Preferences: all})
	})
}

// SubmitRegistrations passes registrations on to the relays.
func (p *Pool) SubmitRegistrations(ctx context.Context, all []*api.VersionedSignedValidatorRegistration) error {
	return tellInBatches(ctx, p, all, (*eth2http.Service).SubmitValidatorRegistrations)
}

// Prepare tells the nodes whom their blocks are to pay.
func (p *Pool) Prepare(ctx context.Context, all []*apiv1.ProposalPreparation) error {
	err := tellInBatches(ctx, p, all, (*eth2http.Service).SubmitProposalPreparations)
	// In Gloas the preferences say it, and a node may have dropped this route.
	if status, ok := errors.AsType[*statusError](err); ok && status.code < http.StatusInternalServerError && p.Spec().IsGloas(p.Spec().CurrentSlot()) {
		return nil
	}
	return err
}

// Subscribe has the nodes join attestation subnets.
func (p *Pool) Subscribe(ctx context.Context, all []*apiv1.BeaconCommitteeSubscription) error {
	return tellInBatches(ctx, p, all, (*eth2http.Service).SubmitBeaconCommitteeSubscriptions)
}

// SubscribeSync has the nodes join sync committee subnets.
func (p *Pool) SubscribeSync(ctx context.Context, all []*apiv1.SyncCommitteeSubscription) error {
	return tellInBatches(ctx, p, all, (*eth2http.Service).SubmitSyncCommitteeSubscriptions)
}

// SubmitExit publishes a voluntary exit.
func (p *Pool) SubmitExit(ctx context.Context, exit *phase0.SignedVoluntaryExit) error {
	return tell(ctx, p, func(ctx context.Context, n *node) error { return n.api.SubmitVoluntaryExit(ctx, exit) })
}

// SubmitBlock publishes a block.
func (p *Pool) SubmitBlock(ctx context.Context, block *eth.Block, signature phase0.BLSSignature, blobs eth.Blobs) error {
	whole, blinded := block.Signed(signature, blobs)
	return tellAsSSZ(ctx, p, func(s *eth2http.Service) error {
		if blinded != nil {
			return s.SubmitBlindedProposal(ctx, &api.SubmitBlindedProposalOpts{Proposal: blinded})
		}
		return s.SubmitProposal(ctx, &api.SubmitProposalOpts{Proposal: whole})
	})
}

// SubmitEnvelope publishes the payload of a self-built Gloas block.
func (p *Pool) SubmitEnvelope(ctx context.Context, block *eth.Block, signature phase0.BLSSignature, blobs eth.Blobs) error {
	options := &api.SubmitExecutionPayloadEnvelopeOpts{
		SignedExecutionPayloadEnvelope: &spec.VersionedSignedExecutionPayloadEnvelope{
			Version: spec.DataVersionGloas,
			Gloas:   &gloas.SignedExecutionPayloadEnvelope{Message: block.Envelope, Signature: signature},
		},
		KZGProofs: blobs.Proofs, Blobs: blobs.Blobs,
	}
	return tellAsSSZ(ctx, p, func(s *eth2http.Service) error { return s.SubmitExecutionPayloadEnvelope(ctx, options) })
}

func tellAsSSZ(ctx context.Context, p *Pool, request func(*eth2http.Service) error) error {
	return tell(ctx, p, func(ctx context.Context, n *node) error { return n.sszOrJSON(ctx, request) })
}
