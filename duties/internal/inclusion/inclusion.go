// Package inclusion follows signed attestations and blocks until the chain has them, or never will.
package inclusion

import (
	"context"
	"slices"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

// Result is what became of a slot's attestations, or of its block.
type Result struct {
	Slot             phase0.Slot
	IsBlock          bool
	Included, Missed int
	Delay            uint64
}

// Tracker takes new messages from any goroutine, while one calls Check.
type Tracker struct {
	beacons *beacon.Pool

	mu      sync.Mutex
	watches []*watch
}

type watch struct {
	Result
	root phase0.Root

	data    *phase0.AttestationData
	waiting []schedule.Attester
	// next is the first block that has not been searched.
	next  phase0.Slot
	seats beacon.Seats
}

// New returns a Tracker that follows nothing yet.
func New(beacons *beacon.Pool) *Tracker { return &Tracker{beacons: beacons} }

// FollowBlock starts to follow a block.
func (t *Tracker) FollowBlock(slot phase0.Slot, root phase0.Root) {
	t.add(&watch{Result: Result{Slot: slot, IsBlock: true}, root: root})
}

// FollowVotes starts to follow attestations, and takes over the slice.
func (t *Tracker) FollowVotes(data *phase0.AttestationData, attesters []schedule.Attester) {
	if len(attesters) > 0 {
		t.add(&watch{Result: Result{Slot: data.Slot}, data: data, waiting: attesters, next: data.Slot + 1})
	}
}

func (t *Tracker) add(watches ...*watch) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watches = append(t.watches, watches...)
}

// Check reads the new blocks and returns what is now settled. Only a block that has a child counts,
// since the head itself is often replaced.
func (t *Tracker) Check(ctx context.Context) (results []Result) {
	t.mu.Lock()
	watches := t.watches
	t.watches = nil
	t.mu.Unlock()

	spec, head := t.beacons.Spec(), t.beacons.HeadSlot()
	blocks := map[phase0.Slot][]eth.Aggregate{}
	for _, w := range watches {
		// An attestation can be included until the end of the next epoch.
		end := spec.FirstSlot(spec.EpochOf(w.Slot) + 2)
		switch {
		case w.IsBlock && w.Slot < head && t.settleBlock(ctx, w), !w.IsBlock && t.settleVotes(ctx, w, head, end, blocks):
			results = append(results, w.Result)
		case spec.CurrentSlot() < end+phase0.Slot(spec.SlotsPerEpoch): // After that, no beacon node would tell.
			t.add(w)
		}
	}
	return results
}

func (t *Tracker) settleBlock(ctx context.Context, w *watch) bool {
	root, err := t.beacons.BlockRoot(ctx, w.Slot)
	switch {
	case err != nil && !beacon.IsNotFound(err):
		return false
	case root != nil && *root == w.root:
		w.Included = 1
	default:
		w.Missed = 1
	}
	return true
}

func (t *Tracker) settleVotes(ctx context.Context, w *watch, head, end phase0.Slot, blocks map[phase0.Slot][]eth.Aggregate) bool {
	for ; len(w.waiting) > 0 && w.next < end; w.next++ {
		if w.next >= head {
			return false
		}
		if _, fetched := blocks[w.next]; !fetched {
			aggregates, err := t.beacons.BlockAttestations(ctx, w.next)
			if err != nil && !beacon.IsNotFound(err) {
				return false
			}
			blocks[w.next] = aggregates
		}
		for _, aggregate := range blocks[w.next] {
			if !eth.SameVote(aggregate.Data, w.data) {
				continue
			}
			committees := eth.Committees(&aggregate)
			if len(committees) > 1 && w.seats == nil {
				seats, err := t.beacons.Committees(ctx, w.Slot)
				if err != nil {
					return false
				}
				w.seats = seats
			}
			w.tickOff(&aggregate, committees)
		}
	}
	w.Missed = len(w.waiting)
	return true
}

// tickOff reads the aggregate's bits, which are those of its committees one after another.
func (w *watch) tickOff(aggregate *eth.Aggregate, committees []phase0.CommitteeIndex) {
	offsets := map[phase0.CommitteeIndex]uint64{}
	var offset uint64
	for _, committee := range committees {
		offsets[committee] = offset
		offset += uint64(len(w.seats[uint64(committee)]))
	}
	before := len(w.waiting)
	w.waiting = slices.DeleteFunc(w.waiting, func(a schedule.Attester) bool {
		offset, covered := offsets[a.Committee]
		return covered && aggregate.AggregationBits.BitAt(offset+a.Seat)
	})
	if found := before - len(w.waiting); found > 0 {
		w.Included += found
		w.Delay = uint64(w.next - w.Slot)
	}
}
