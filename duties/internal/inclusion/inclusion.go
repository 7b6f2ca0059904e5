// Package inclusion reads from the chain what became of the validators' attestations and blocks.
//
// It asks for itself what was due, so it judges the duties that this operator took no part in, and
// those that passed while the node was down. A duty is absent only if the blocks that could hold it
// have been read. What cannot be found out becomes a [Gap].
package inclusion

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

const (
	// signingSlots is the most slots, from its start, until this operator is done with a duty.
	signingSlots = 4
	keptGaps     = 16
)

// Duty is the attestations of one slot, or its block.
type Duty struct {
	Slot    phase0.Slot
	IsBlock bool
}

// Result is what the chain shows of a duty. Until it is Final, what is absent may still come.
type Result struct {
	Duty
	Included, Absent []phase0.ValidatorIndex
	Final            bool
}

// Signed is the final count for the messages that this operator saw signed.
type Signed struct {
	Duty
	Included, Missed int
	Delay            uint64
}

// Gap is a run of slots, both ends included, whose duties could not be checked.
type Gap struct{ First, Last phase0.Slot }

// Tracker is safe for concurrent use, as long as only one goroutine calls Check.
type Tracker struct {
	beacons *beacon.Pool
	started time.Time

	mu sync.Mutex
	// stopped is the last slot of the node's earlier run, if there was one.
	stopped *phase0.Slot
	signed  map[Duty][]phase0.ValidatorIndex
	gaps    []Gap

	// Only Check uses the rest. Duties have been fetched for the slots before votes and blocks.
	begun                bool
	first, votes, blocks phase0.Slot
	watches              []*watch
	headers              map[phase0.Root]beacon.Header
	// What the fetched duties rest on: who was known to be activated, and the latest epoch's proposers.
	activated roster
	proposers map[phase0.Slot]phase0.ValidatorIndex
}

// New returns a Tracker that begins with the present slot.
func New(beacons *beacon.Pool) *Tracker {
	return &Tracker{
		beacons: beacons, started: time.Now(), activated: roster{},
		signed: map[Duty][]phase0.ValidatorIndex{}, headers: map[phase0.Root]beacon.Header{},
	}
}

// Resume says that the node ran before, up to this slot. The first Check then goes as far back as
// beacon nodes tell the duties, since the earlier run's results are gone with it.
func (t *Tracker) Resume(stopped phase0.Slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stopped = &stopped
}

// FollowBlock notes that this operator saw the slot's block signed.
func (t *Tracker) FollowBlock(slot phase0.Slot, _ phase0.Root) { t.follow(Duty{slot, true}, nil) }

// FollowVotes notes that this operator saw these attestations signed.
func (t *Tracker) FollowVotes(data *phase0.AttestationData, attesters []schedule.Attester) {
	indices := make([]phase0.ValidatorIndex, len(attesters))
	for i, attester := range attesters {
		indices[i] = attester.Index
	}
	if len(indices) > 0 {
		t.follow(Duty{Slot: data.Slot}, indices)
	}
}

func (t *Tracker) follow(duty Duty, indices []phase0.ValidatorIndex) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.signed[duty] = indices
}

// Gaps returns the latest gaps, in order.
func (t *Tracker) Gaps() []Gap {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.gaps)
}

func (t *Tracker) addGap(gap Gap) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.gaps = slices.DeleteFunc(t.gaps, func(other Gap) bool {
		touches := other.First <= gap.Last+1 && gap.First <= other.Last+1
		if touches {
			gap = Gap{min(gap.First, other.First), max(gap.Last, other.Last)}
		}
		return touches
	})
	t.gaps = append(t.gaps, gap)
	slices.SortFunc(t.gaps, func(a, b Gap) int { return cmp.Compare(a.First, b.First) })
	t.gaps = t.gaps[max(0, len(t.gaps)-keptGaps):]
}

// Check reads the new blocks, and returns what has changed for these validators, which are nil until
// they have been looked up.
func (t *Tracker) Check(ctx context.Context, validators []schedule.Validator) (results []Result, signed []Signed) {
	spec := t.beacons.Spec()
	now := spec.CurrentSlot()
	t.fetchDue(ctx, validators)

	oldest := now
	for _, w := range t.watches {
		oldest = min(oldest, w.next)
	}
	chain := t.readChain(ctx, oldest)
	t.watches = slices.DeleteFunc(t.watches, func(w *watch) bool {
		// An attestation can be included until the end of the next epoch.
		end := spec.FirstSlot(spec.EpochOf(w.Slot) + 2)
		if !w.final && w.advance(ctx, chain, end) {
			results = append(results, w.result())
		}
		if !w.final {
			expired := now >= end+phase0.Slot(spec.SlotsPerEpoch)
			if expired {
				t.addGap(Gap{w.Slot, w.Slot})
			}
			return expired
		}
		indices, followed := t.takeSigned(w.Duty)
		if followed {
			signed = append(signed, w.among(indices))
		}
		return followed || now >= w.Slot+signingSlots
	})

	forgotten := now - min(now, 4*phase0.Slot(spec.SlotsPerEpoch))
	maps.DeleteFunc(t.headers, func(_ phase0.Root, h beacon.Header) bool { return h.Slot < forgotten })
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.signed, func(d Duty, _ []phase0.ValidatorIndex) bool { return d.Slot < forgotten })
	return results, signed
}

func (t *Tracker) takeSigned(duty Duty) (indices []phase0.ValidatorIndex, followed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	indices, followed = t.signed[duty]
	delete(t.signed, duty)
	return indices, followed
}
