package beacon

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// versioned names the fork of the request's body.
func versioned(path string, fork spec.DataVersion) request {
	return request{path: path, header: http.Header{versionHeader: {fork.String()}}}
}

func unwrap[V, M any](all []V, inner func(V) M) []M {
	messages := make([]M, len(all))
	for i, v := range all {
		messages[i] = inner(v)
	}
	return messages
}

// SubmitAttestations publishes single votes of one slot.
func (p *Pool) SubmitAttestations(ctx context.Context, all []*spec.VersionedAttestation) (err error) {
	if len(all) == 0 {
		return nil
	}
	votes := make([]*electra.SingleAttestation, len(all))
	for i, a := range all {
		if votes[i], err = a.Fulu.ToSingleAttestation(a.ValidatorIndex); err != nil {
			return err
		}
	}
	return tellInBatches(ctx, p, versioned("/eth/v2/beacon/pool/attestations", all[0].Version), votes)
}

// SubmitAggregates publishes aggregates of one slot.
func (p *Pool) SubmitAggregates(ctx context.Context, all []*spec.VersionedSignedAggregateAndProof) error {
	if len(all) == 0 {
		return nil
	}
	// Gloas has the same JSON as Fulu.
	return tellInBatches(ctx, p, versioned("/eth/v2/validator/aggregate_and_proofs", all[0].Version),
		unwrap(all, func(a *spec.VersionedSignedAggregateAndProof) *electra.SignedAggregateAndProof { return a.Fulu }))
}

// SubmitSyncMessages publishes the sync committee's votes.
func (p *Pool) SubmitSyncMessages(ctx context.Context, all []*altair.SyncCommitteeMessage) error {
	return tellInBatches(ctx, p, request{path: "/eth/v1/beacon/pool/sync_committees"}, all)
}

// SubmitContributions publishes the sync committee's aggregates.
func (p *Pool) SubmitContributions(ctx context.Context, all []*altair.SignedContributionAndProof) error {
	return tellInBatches(ctx, p, request{path: "/eth/v1/validator/contribution_and_proofs"}, all)
}

// SubmitPayloadAttestations publishes the payload timeliness committee's votes.
func (p *Pool) SubmitPayloadAttestations(ctx context.Context, all []*spec.VersionedPayloadAttestationMessage) error {
	return tellInBatches(ctx, p, versioned("/eth/v1/beacon/pool/payload_attestations", spec.DataVersionGloas),
		unwrap(all, func(m *spec.VersionedPayloadAttestationMessage) *gloas.PayloadAttestationMessage {
			return m.Gloas
		}))
}

// SubmitPreferences tells builders what a proposer wants.
func (p *Pool) SubmitPreferences(ctx context.Context, all []*gloas.SignedProposerPreferences) error {
	r := versioned("/eth/v1/validator/proposer_preferences", spec.DataVersionGloas)
	body := eitherBody{
		json: func() ([]byte, error) { return json.Marshal(all) },
		ssz: func() (list []byte, err error) {
			for i := 0; i < len(all) && err == nil; i++ {
				list, err = all[i].MarshalSSZTo(list)
			}
			return list, err
		},
	}
	return tell(ctx, p, func(ctx context.Context, n *node) error {
		_, err := n.postEither(ctx, r.path, r, body)
		return unlessKnown(err)
	})
}

// SubmitRegistrations passes registrations on to the relays.
func (p *Pool) SubmitRegistrations(ctx context.Context, all []*api.VersionedSignedValidatorRegistration) error {
	return tellInBatches(ctx, p, request{path: "/eth/v1/validator/register_validator"},
		unwrap(all, func(r *api.VersionedSignedValidatorRegistration) *apiv1.SignedValidatorRegistration {
			return r.V1
		}))
}

// Prepare tells the nodes whom their blocks are to pay.
func (p *Pool) Prepare(ctx context.Context, all []*apiv1.ProposalPreparation) error {
	err := tellInBatches(ctx, p, request{path: "/eth/v1/validator/prepare_beacon_proposer"}, all)
	// In Gloas the preferences say it, and a node may have dropped this route.
	status, ok := errors.AsType[*statusError](err)
	if ok && status.code < http.StatusInternalServerError && p.Spec().IsGloas(p.Spec().CurrentSlot()) {
		return nil
	}
	return err
}

// Subscribe has the nodes join attestation subnets.
func (p *Pool) Subscribe(ctx context.Context, all []*apiv1.BeaconCommitteeSubscription) error {
	// Nimbus drops the rest of a list at a slot that is over.
	now := p.Spec().CurrentSlot()
	all = slices.DeleteFunc(slices.Clone(all), func(s *apiv1.BeaconCommitteeSubscription) bool { return s.Slot < now })
	return tellInBatches(ctx, p, request{path: "/eth/v1/validator/beacon_committee_subscriptions"}, all)
}

// SubscribeSync has the nodes join sync committee subnets.
func (p *Pool) SubscribeSync(ctx context.Context, all []*apiv1.SyncCommitteeSubscription) error {
	return tellInBatches(ctx, p, request{path: "/eth/v1/validator/sync_committee_subscriptions"}, all)
}

// SubmitExit publishes a voluntary exit.
func (p *Pool) SubmitExit(ctx context.Context, exit *phase0.SignedVoluntaryExit) error {
	return tell(ctx, p, func(ctx context.Context, n *node) error {
		return unlessKnown(postJSON(ctx, n, request{path: "/eth/v1/beacon/pool/voluntary_exits"}, exit))
	})
}
