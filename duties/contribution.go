package duties

import (
	"context"
	"errors"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// contribute agrees on one contribution for each sync subcommittee in which a validator was selected.
func contribute(j *job) error {
	type contribution = altair.SyncCommitteeContribution
	type signed = *altair.SignedContributionAndProof
	aggregators, vote, err := j.aggregatorsAndVote(&j.state.syncAggregators)
	if vote == nil {
		return err
	}
	return perform(j.ctx, j, duty[map[uint64]*contribution, signed]{
		ballot: bundleBallot(j, bundling[*contribution]{
			due: j.spec.Due(j.slot).Contribution, aggregators: aggregators,
			electorate: electorate{j.spec.SyncMessage(j.slot, vote.BeaconBlockRoot).SigningRoot(), j.beacons.SyncSubcommittees, j.beacons.PublicKeys},
			fetch: func(ctx context.Context, subcommittee uint64) (*contribution, error) {
				return j.beacons.Contribution(ctx, j.slot, vote.BeaconBlockRoot, subcommittee)
			},
			votesOf: func(c *contribution) (eth.Votes, error) {
				hasVotes := slices.ContainsFunc(c.AggregationBits, func(b byte) bool { return b != 0 })
				if c.Slot != j.slot || c.BeaconBlockRoot != vote.BeaconBlockRoot || !hasVotes {
					return eth.Votes{}, errors.New("it has a contribution without votes for the agreed head")
				}
				return eth.Votes{Committee: c.SubcommitteeIndex, Bits: c.AggregationBits, Signature: c.Signature}, nil
			},
		}),
		items: func(contributions map[uint64]*contribution) (items []item[signed], _ error) {
			for _, a := range covered(aggregators, contributions) {
				object := &altair.ContributionAndProof{AggregatorIndex: a.Index, Contribution: contributions[a.committee], SelectionProof: a.proof}
				message, err := j.spec.ContributionMessage(object)
				if err != nil {
					return nil, err
				}
				items = append(items, item[signed]{
					validator: a.Validator, message: message,
					finish: func(signature phase0.BLSSignature) signed {
						return &altair.SignedContributionAndProof{Message: object, Signature: signature}
					},
				})
			}
			return items, nil
		},
		submit: j.beacons.SubmitContributions,
	})
}
