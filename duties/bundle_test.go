package duties

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/consensus"
	"github.com/alea-dv/dvnode/duties/internal/decided"
	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
)

// testCommittees gives each operator other votes. Committee 1 never answers.
type testCommittees struct {
	ethtest.Voters
	votes, signed byte
	// seatFailures is how many requests for the committees fail before one succeeds.
	seatFailures *atomic.Int32
}

func (c testCommittees) part(ctx context.Context, committee uint64) (*altair.SyncCommitteeContribution, error) {
	if committee == 1 {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	part := c.Contribution(committee, c.votes, c.signed)
	part.Slot = testSlot
	return part, nil
}

func (c testCommittees) seats(context.Context) (beacon.Seats, error) {
	if c.seatFailures.Add(-1) >= 0 {
		return nil, errors.New("the beacon node is busy")
	}
	return beacon.Seats{2: c.Seats}, nil
}

func (c testCommittees) PublicKeys(context.Context, []phase0.ValidatorIndex,
) (map[phase0.ValidatorIndex]phase0.BLSPubKey, error) {
	return c.Keys, nil
}

// Operator 3 forges its votes, and leads for some of the kinds.
func TestGenuineBundleWinsBeforeAnyWouldDo(t *testing.T) {
	voters := ethtest.NewVoters()
	for name, c := range map[string]struct {
		committees   []decided.Aggregator
		seatFailures int32
		within       time.Duration
	}{
		"all answer":                   {[]decided.Aggregator{{Committee: 2}}, 0, 500 * time.Millisecond},
		"one committee has no answer":  {[]decided.Aggregator{{Committee: 1}, {Committee: 2}}, 0, 2 * time.Second},
		"the committees fail at first": {[]decided.Aggregator{{Committee: 2}}, 1, 1500 * time.Millisecond},
	} {
		for kind := Attestation; kind <= Aggregate; kind++ {
			synctest.Test(t, func(t *testing.T) {
				newTestCluster(t).run(kind, func(ctx context.Context, d *duty) error {
					source := testCommittees{voters, 1 << d.self(), 1 << (d.self() % 3), new(atomic.Int32)}
					source.seatFailures.Store(c.seatFailures)
					rule := newBundler(d, source, c.committees, testVote(0, 0), voters.Root, 0)
					bundle, err := consensus.Start(ctx, d.instance(ctx, 0), rule, rule.fetch).Decide()
					took := time.Since(d.at(0))
					if err != nil || len(bundle.Parts) != 1 || bundle.Votes[2].Bits[0] == 1<<3 || took >= c.within {
						t.Errorf("%s: operator %d decided %v after %v (%v)", name, d.self(), bundle, took, err)
					}
					return err
				})
			})
		}
	}
}
