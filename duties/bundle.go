package duties

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/sync/errgroup"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/decided"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// partsAtOnce spares a beacon node 64 requests at the same moment.
const partsAtOnce = 8

// committees is what the own beacon node knows of the votes in one slot.
type committees[P rules.Part] interface {
	part(ctx context.Context, committee uint64) (P, error)
	seats(context.Context) (beacon.Seats, error)
	PublicKeys(context.Context, []phase0.ValidatorIndex) (map[phase0.ValidatorIndex]phase0.BLSPubKey, error)
}

type attestationCommittees struct {
	*beacon.Pool
	slot     phase0.Slot
	dataRoot phase0.Root
}

func (c attestationCommittees) part(ctx context.Context, committee uint64) (*eth.Aggregate, error) {
	return c.Aggregate(ctx, c.slot, c.dataRoot, phase0.CommitteeIndex(committee))
}

func (c attestationCommittees) seats(ctx context.Context) (beacon.Seats, error) {
	return c.Committees(ctx, c.slot)
}

type syncSubcommittees struct {
	*beacon.Pool
	slot phase0.Slot
	head phase0.Root
}

func (c syncSubcommittees) part(ctx context.Context, committee uint64) (*altair.SyncCommitteeContribution, error) {
	return c.Contribution(ctx, c.slot, c.head, committee)
}

func (c syncSubcommittees) seats(ctx context.Context) (beacon.Seats, error) {
	return c.SyncSubcommittees(ctx, c.slot)
}

// bundler adds to the rule for bundles what takes a beacon node: fetching the own, and verifying a peer's.
type bundler[P rules.Part] struct {
	rules.Bundles[P]
	source      committees[P]
	signingRoot phase0.Root
	// voters is held by one verification at a time, so that the beacon node is asked nothing twice.
	voters chan voters
}

type voters struct {
	seats beacon.Seats
	keys  map[phase0.ValidatorIndex]phase0.BLSPubKey
}

func newBundler[P rules.Part](d *duty, source committees[P], aggregators []decided.Aggregator,
	vote *phase0.AttestationData, signingRoot phase0.Root, due time.Duration,
) *bundler[P] {
	var ours []uint64
	for _, a := range aggregators {
		ours = append(ours, a.Committee)
	}
	slices.Sort(ours)
	b := &bundler[P]{
		Bundles: rules.Bundles[P]{Spec: d.spec, Vote: vote, Committees: slices.Compact(ours), Due: due},
		source:  source, signingRoot: signingRoot, voters: make(chan voters, 1),
	}
	b.voters <- voters{keys: map[phase0.ValidatorIndex]phase0.BLSPubKey{}}
	return b
}

// fetch fails only if no part can be had. Once it has some, it does not wait long for the next.
func (b *bundler[P]) fetch(ctx context.Context) (*rules.Bundle[P], error) {
	ctx, cancel := context.WithTimeout(ctx, b.Spec.Scale(timing.FetchBundle))
	defer cancel()
	stalled := time.AfterFunc(b.Spec.Scale(timing.FetchBundle), cancel)
	defer stalled.Stop()
	parts, errs := make([]P, len(b.Committees)), make([]error, len(b.Committees))
	var group errgroup.Group
	group.SetLimit(partsAtOnce)
	for i, committee := range b.Committees {
		group.Go(func() error {
			if parts[i], errs[i] = b.fetchPart(ctx, committee); errs[i] == nil {
				stalled.Reset(b.Spec.Scale(timing.NextAggregate))
			}
			return nil
		})
	}
	_ = group.Wait()
	if parts = slices.DeleteFunc(parts, func(part P) bool { return part == nil }); len(parts) == 0 {
		return nil, cmp.Or(errs...)
	}
	return b.Bundle(parts...)
}

func (b *bundler[P]) fetchPart(ctx context.Context, committee uint64) (P, error) {
	part, err := b.source.part(ctx, committee)
	if err != nil {
		return nil, err
	}
	if votes, err := b.VotesOf(part); err != nil || votes.Committee != committee {
		return nil, errors.New("the beacon node's aggregate is not the one that was asked for")
	}
	return part, nil
}

// Verify checks the signatures of the votes in which a peer's bundle differs from the own. It asks the
// beacon node again after a failure, until the finding would come too late to matter.
func (b *bundler[P]) Verify(ctx context.Context, peers, own *rules.Bundle[P]) error {
	ctx, cancel := context.WithTimeout(ctx, b.Spec.Scale(timing.Settle))
	defer cancel()
	known := <-b.voters
	defer func() { b.voters <- known }()
	for {
		err := b.verify(ctx, peers.Votes, own.Votes, &known)
		_, notYet := errors.AsType[rules.NotYet](err)
		if !notYet || !await.Sleep(ctx, b.Spec.Scale(timing.VerifyRetry)) {
			return err
		}
	}
}

func (b *bundler[P]) verify(ctx context.Context, peers, own rules.Tally, known *voters) error {
	voters, err := rules.Voters(peers, own, known.seats)
	if _, unnamed := errors.AsType[rules.NotYet](err); unnamed {
		known.seats, _ = b.source.seats(ctx) // Without them, Voters says so again.
		voters, err = rules.Voters(peers, own, known.seats)
	}
	if err != nil {
		return err
	}
	keys, err := b.source.PublicKeys(ctx, slices.DeleteFunc(voters, func(index phase0.ValidatorIndex) bool {
		_, have := known.keys[index]
		return have
	}))
	if err != nil {
		return rules.NotYet{Reason: "this operator's beacon node did not give the keys of its voters"}
	}
	maps.Copy(known.keys, keys)
	return rules.Genuine(peers, own, b.signingRoot, known.seats, known.keys)
}
