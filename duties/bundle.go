package duties

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/sync/errgroup"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/oneshot"
)

// A bundle is the value that aggregators agree on: one SSZ part for each committee, each
// behind its length. One instance thus serves any number of validators.

// maxParts is the number of committees in a mainnet slot.
const maxParts = 64

// aggregatorsAndVote waits for what an aggregation needs. The vote is nil if it cannot or need not go on.
func (j *job) aggregatorsAndVote(selection *await.Future[[]aggregator]) ([]aggregator, *phase0.AttestationData, error) {
	aggregators, _ := selection.Get(j.ctx)
	if j.report.Due = len(aggregators); len(aggregators) == 0 {
		return nil, nil, nil
	}
	vote, err := j.decidedVote()
	return aggregators, vote, err
}

func covered[P any](aggregators []aggregator, parts map[uint64]*P) []aggregator {
	return slices.DeleteFunc(slices.Clone(aggregators), func(a aggregator) bool { return parts[a.committee] == nil })
}

type part[T any] interface {
	*T
	eth.Container
}

// bundling is what sets aggregates and contributions apart.
type bundling[P any] struct {
	due         time.Duration
	aggregators []aggregator
	electorate  electorate
	fetch       func(ctx context.Context, committee uint64) (P, error)
	// votesOf checks that a part is for the agreed vote.
	votesOf func(P) (eth.Votes, error)
}

func bundleBallot[T any, P part[T]](j *job, kind bundling[P]) *ballot[map[uint64]*T] {
	b := &ballot[map[uint64]*T]{opens: kind.due}
	judge, bundles := newForgeryJudge(j, kind.electorate, &b.learned), witnesses[string]{learned: &b.learned}
	// A whole and verified bundle is best, but one that is not must do rather than none.
	settle := j.at(kind.due + j.patience())
	b.recheckAt(j, settle)
	j.running.Go(func() { judge.run(j.ctx) })
	b.fetch = func(ctx context.Context) ([]byte, error) {
		bundle, err := fetchBundle(ctx, j, kind)
		if _, votes, malformed := decodeBundle(j.spec, bundle, kind.votesOf); malformed == nil {
			judge.own.Set(votes)
		}
		return bundle, err
	}
	b.check = func(proposer int, value []byte) (map[uint64]*T, error) {
		parts, votes, err := decodeBundle(j.spec, value, kind.votesOf)
		switch {
		case err != nil || proposer == theCluster:
			return parts, err
		case len(covered(kind.aggregators, parts)) == 0:
			return nil, errors.New("it has no committee with an aggregator of the cluster")
		case j.believes(bundles.add(proposer, string(value))):
			return parts, nil
		}
		if err := judge.check(string(value), votes); verdictOf(err) == oneshot.Invalid || err != nil && time.Now().Before(settle) {
			return nil, err
		}
		return parts, nil
	}
	return b
}

// fetchBundle fails only if no part can be had. Once it has some, it does not wait long for the next.
func fetchBundle[P eth.Container](ctx context.Context, j *job, kind bundling[P]) ([]byte, error) {
	var committees []uint64
	for _, a := range kind.aggregators {
		committees = append(committees, a.committee)
	}
	slices.Sort(committees)
	committees = slices.Compact(committees)
	fetch := func(ctx context.Context, committee uint64) ([]byte, error) {
		p, err := kind.fetch(ctx, committee)
		if err != nil {
			return nil, err
		}
		if votes, err := kind.votesOf(p); err != nil || votes.Committee != committee {
			return nil, errors.New("the beacon node's aggregate is not the one that was asked for")
		}
		return j.spec.Encode(p)
	}

	ctx, cancel := context.WithTimeout(ctx, 2*j.patience())
	defer cancel()
	stalled := time.AfterFunc(2*j.patience(), cancel)
	defer stalled.Stop()
	parts, errs := make([][]byte, len(committees)), make([]error, len(committees))
	var group errgroup.Group
	group.SetLimit(8)
	for i, committee := range committees {
		group.Go(func() error {
			if parts[i], errs[i] = fetch(ctx, committee); errs[i] == nil {
				stalled.Reset(j.spec.SlotDuration / 8)
			}
			return nil
		})
	}
	_ = group.Wait()
	var bundle []byte
	for i, p := range parts {
		if errs[i] == nil {
			bundle = append(binary.LittleEndian.AppendUint32(bundle, uint32(len(p))), p...)
		}
	}
	if bundle == nil {
		return nil, cmp.Or(errs...)
	}
	return bundle, nil
}

// decodeBundle returns the parts and their votes, by committee.
func decodeBundle[T any, P part[T]](spec *eth.Spec, bundle []byte, votesOf func(P) (eth.Votes, error)) (map[uint64]*T, tallies, error) {
	parts, votes := map[uint64]*T{}, tallies{}
	for len(bundle) > 0 || len(parts) == 0 {
		if len(bundle) < 4 || len(parts) == maxParts || uint64(binary.LittleEndian.Uint32(bundle)) > uint64(len(bundle)-4) {
			return nil, nil, errors.New("it is malformed")
		}
		end := 4 + int(binary.LittleEndian.Uint32(bundle))
		p := P(new(T))
		if err := spec.Decode(p, bundle[4:end]); err != nil {
			return nil, nil, err
		}
		v, err := votesOf(p)
		if err != nil {
			return nil, nil, err
		}
		if parts[v.Committee] != nil {
			return nil, nil, errors.New("it has a committee twice")
		}
		parts[v.Committee], votes[v.Committee], bundle = p, v, bundle[end:]
	}
	return parts, votes, nil
}
