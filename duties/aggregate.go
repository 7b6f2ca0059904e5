package duties

import (
	"context"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"

	"github.com/alea-dv/dvnode/duties/internal/consensus"
	"github.com/alea-dv/dvnode/signer"
)

// aggregate agrees on one aggregate for each committee in which a validator was selected.
func (d *duty) aggregate(ctx context.Context) error {
	aggregators, _ := d.decided.Aggregators.Get(ctx)
	if expect(d, aggregators...); d.due == 0 {
		return nil
	}
	vote, err := d.decidedVote(ctx)
	if err != nil {
		return err
	}
	voted, err := d.spec.AttestationMessage(vote)
	if err != nil {
		return err
	}

	source := attestationCommittees{d.beacons, d.slot, voted.ObjectRoot}
	rule := newBundler(d, source, aggregators, vote, voted.SigningRoot(), d.spec.Due(d.slot).Aggregate)
	bundle, err := consensus.Start(ctx, d.instance(ctx, rule.Due), rule, rule.fetch).Decide()
	if err != nil {
		return err
	}

	var objects []*electra.AggregateAndProof
	var requests []signer.Request
	for _, a := range aggregators {
		if part := bundle.Parts[a.Committee]; part != nil {
			object := &electra.AggregateAndProof{AggregatorIndex: a.Index, Aggregate: part, SelectionProof: a.Proof}
			message, err := d.spec.AggregateMessage(object)
			if err != nil {
				return err
			}
			objects = append(objects, object)
			requests = append(requests, signer.Request{Validator: a.Validator, Message: message})
		}
	}
	round := d.partials.Sign(ctx, requests)
	for batch := range round.Batches() {
		var messages []*spec.VersionedSignedAggregateAndProof
		for _, signed := range batch {
			messages = append(messages, d.spec.SignedAggregate(objects[signed.Request], signed.Signature))
		}
		submit(ctx, d, messages, d.beacons.SubmitAggregates)
	}
	return round.Err()
}

// contribute agrees on one contribution for each sync subcommittee in which a validator was selected.
func (d *duty) contribute(ctx context.Context) error {
	aggregators, _ := d.decided.SyncAggregators.Get(ctx)
	if expect(d, aggregators...); d.due == 0 {
		return nil
	}
	vote, err := d.decidedVote(ctx)
	if err != nil {
		return err
	}
	voted := d.spec.SyncMessage(d.slot, vote.BeaconBlockRoot)

	source := syncSubcommittees{d.beacons, d.slot, vote.BeaconBlockRoot}
	rule := newBundler(d, source, aggregators, vote, voted.SigningRoot(), d.spec.Due(d.slot).Contribution)
	bundle, err := consensus.Start(ctx, d.instance(ctx, rule.Due), rule, rule.fetch).Decide()
	if err != nil {
		return err
	}

	var objects []*altair.ContributionAndProof
	var requests []signer.Request
	for _, a := range aggregators {
		if part := bundle.Parts[a.Committee]; part != nil {
			object := &altair.ContributionAndProof{
				AggregatorIndex: a.Index, Contribution: part, SelectionProof: a.Proof,
			}
			message, err := d.spec.ContributionMessage(object)
			if err != nil {
				return err
			}
			objects = append(objects, object)
			requests = append(requests, signer.Request{Validator: a.Validator, Message: message})
		}
	}
	round := d.partials.Sign(ctx, requests)
	for batch := range round.Batches() {
		var messages []*altair.SignedContributionAndProof
		for _, signed := range batch {
			messages = append(messages,
				&altair.SignedContributionAndProof{Message: objects[signed.Request], Signature: signed.Signature})
		}
		submit(ctx, d, messages, d.beacons.SubmitContributions)
	}
	return round.Err()
}
