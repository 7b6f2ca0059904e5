package duties

import (
	"context"
	"errors"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// aggregate agrees on one aggregate for each committee in which a validator was selected.
func aggregate(j *job) error {
	type signed = *spec.VersionedSignedAggregateAndProof
	aggregators, vote, err := j.aggregatorsAndVote(&j.state.aggregators)
	if vote == nil {
		return err
	}
	voted, err := j.spec.AttestationMessage(vote)
	if err != nil {
		return err
	}
	return perform(j.ctx, j, duty[map[uint64]*eth.Aggregate, signed]{
		ballot: bundleBallot(j, bundling[*eth.Aggregate]{
			due: j.spec.Due(j.slot).Aggregate, aggregators: aggregators,
			electorate: electorate{voted.SigningRoot(), j.beacons.Committees, j.beacons.PublicKeys},
			fetch: func(ctx context.Context, committee uint64) (*eth.Aggregate, error) {
				return j.beacons.Aggregate(ctx, j.slot, voted.ObjectRoot, phase0.CommitteeIndex(committee))
			},
			votesOf: func(a *eth.Aggregate) (eth.Votes, error) {
				committees := eth.Committees(a)
				if len(committees) != 1 || a.AggregationBits.Count() == 0 || !eth.SameVote(a.Data, vote) {
					return eth.Votes{}, errors.New("it has an aggregate that is not one committee's votes for the agreed data")
				}
				return eth.Votes{Committee: uint64(committees[0]), Bits: a.AggregationBits, Signature: a.Signature}, nil
			},
		}),
		items: func(aggregates map[uint64]*eth.Aggregate) (items []item[signed], _ error) {
			for _, a := range covered(aggregators, aggregates) {
				object := &electra.AggregateAndProof{AggregatorIndex: a.Index, Aggregate: aggregates[a.committee], SelectionProof: a.proof}
				message, err := j.spec.AggregateMessage(object)
				if err != nil {
					return nil, err
				}
				items = append(items, item[signed]{
					validator: a.Validator, message: message,
					finish: func(signature phase0.BLSSignature) signed { return j.spec.SignedAggregate(object, signature) },
				})
			}
			return items, nil
		},
		submit: j.beacons.SubmitAggregates,
	})
}
