package inclusion

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

var errIncomplete = errors.New("the list of duties is incomplete")

// roster is the validators that are active in an epoch.
type roster map[phase0.ValidatorIndex]bool

// activeIn leaves out slashed validators, who can do no duty.
func activeIn(epoch phase0.Epoch, validators []schedule.Validator) roster {
	active := roster{}
	for _, v := range validators {
		slashed := v.State == apiv1.ValidatorStateActiveSlashed || v.State == apiv1.ValidatorStateExitedSlashed
		if onChain(v) && !slashed && v.Activation <= epoch && epoch < v.Exit {
			active[v.Index] = true
		}
	}
	return active
}

func onChain(v schedule.Validator) bool { return v.State != apiv1.ValidatorStateUnknown }

// fetchDue starts to watch the duties of every epoch that has begun.
func (t *Tracker) fetchDue(ctx context.Context, validators []schedule.Validator) {
	spec := t.beacons.Spec()
	now := spec.CurrentSlot()
	// Beacon nodes tell the duties of the present epoch and the one before. Older ones take an archive.
	oldest := spec.FirstSlot(max(spec.EpochOf(now), 1) - 1)
	if !t.begun {
		t.first = t.firstSlot(oldest)
		t.begun, t.votes, t.blocks = true, t.first, t.first
	}
	t.noteActivated(validators, now)
	t.recheckProposers(ctx, now)
	known := slices.ContainsFunc(validators, onChain)
	catchUp := func(next *phase0.Slot, fetch func(context.Context, phase0.Epoch, roster) ([]*watch, error)) {
		// Keys that wait for their deposits have no duties to lose sight of.
		if *next < oldest && (known || validators == nil || t.beacons.Problem() != nil) {
			t.addGap(Gap{*next, oldest - 1})
		}
		for *next = max(*next, oldest); *next <= now && known; {
			epoch := spec.EpochOf(*next)
			ours := activeIn(epoch, validators)
			ctx, cancel := context.WithTimeout(ctx, timing.Request(spec.SlotDuration, len(ours)))
			watches, err := fetch(ctx, epoch, ours)
			cancel()
			if err != nil {
				return
			}
			t.watches = append(t.watches, slices.DeleteFunc(watches, func(w *watch) bool { return w.Slot < *next })...)
			*next = spec.FirstSlot(epoch + 1)
		}
	}
	catchUp(&t.blocks, t.blocksDue)
	catchUp(&t.votes, t.votesDue)
	slices.SortStableFunc(t.watches, func(a, b *watch) int { return cmp.Compare(a.Slot, b.Slot) })
}

// noteActivated doubts what was fetched, or passed over, while a validator was active but not known to be.
func (t *Tracker) noteActivated(validators []schedule.Validator, now phase0.Slot) {
	spec := t.beacons.Spec()
	since := now + 1
	for _, v := range validators {
		if onChain(v) && !t.activated[v.Index] && v.Activation <= spec.EpochOf(now) && spec.EpochOf(t.first) < v.Exit {
			t.activated[v.Index], since = true, min(since, spec.FirstSlot(v.Activation))
		}
	}
	if since <= now {
		t.doubt(since, now)
	}
}

// recheckProposers doubts the present epoch's duties if its proposers have changed: they were another fork's.
func (t *Tracker) recheckProposers(ctx context.Context, now phase0.Slot) {
	if _, fetched := t.proposers[now]; !fetched {
		return
	}
	spec := t.beacons.Spec()
	ctx, cancel := context.WithTimeout(ctx, timing.Request(spec.SlotDuration, 0))
	defer cancel()
	epoch := spec.EpochOf(now)
	if proposers, err := t.proposersOf(ctx, epoch); err == nil && !maps.Equal(proposers, t.proposers) {
		t.doubt(spec.FirstSlot(epoch), now)
	}
}

// doubt has the duties from now on fetched again. Earlier ones may have been reported, so they become a gap.
func (t *Tracker) doubt(since, now phase0.Slot) {
	if first, end := max(since, t.first), min(max(t.votes, t.blocks), now); first < end {
		t.addGap(Gap{first, end - 1})
	}
	t.votes, t.blocks = min(t.votes, now), min(t.blocks, now)
	t.watches = slices.DeleteFunc(t.watches, func(w *watch) bool { return w.Slot >= now })
}

func (t *Tracker) firstSlot(oldest phase0.Slot) phase0.Slot {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.stopped != nil {
		return min(*t.stopped, oldest)
	}
	spec := t.beacons.Spec()
	return phase0.Slot(max(0, t.started.Sub(spec.Genesis)) / spec.SlotDuration)
}

func (t *Tracker) proposersOf(ctx context.Context, epoch phase0.Epoch) (map[phase0.Slot]phase0.ValidatorIndex, error) {
	answer, err := t.beacons.Proposers(ctx, epoch)
	if err != nil {
		return nil, err
	}
	proposers := map[phase0.Slot]phase0.ValidatorIndex{}
	for _, duty := range answer.Duties {
		proposers[duty.Slot] = duty.ValidatorIndex
	}
	delete(proposers, 0) // Clients differ on the genesis block.
	return proposers, nil
}

func (t *Tracker) blocksDue(ctx context.Context, epoch phase0.Epoch, ours roster) (watches []*watch, err error) {
	proposers, err := t.proposersOf(ctx, epoch)
	if err != nil {
		return nil, err
	}
	t.proposers = proposers
	spec := t.beacons.Spec()
	for slot := max(1, spec.FirstSlot(epoch)); slot < spec.FirstSlot(epoch+1); slot++ {
		index, listed := proposers[slot]
		if !listed {
			return nil, errIncomplete
		}
		if ours[index] {
			watches = append(watches, &watch{Duty: Duty{slot, true}, next: slot, waiting: []seat{{index: index}}})
		}
	}
	return watches, nil
}

func (t *Tracker) votesDue(ctx context.Context, epoch phase0.Epoch, ours roster) ([]*watch, error) {
	answer, err := t.beacons.Attesters(ctx, epoch, slices.Sorted(maps.Keys(ours)))
	if err != nil {
		return nil, err
	}
	bySlot, unseated := map[phase0.Slot]*watch{}, maps.Clone(ours)
	for _, duty := range answer.Duties {
		if !unseated[duty.ValidatorIndex] || t.beacons.Spec().EpochOf(duty.Slot) != epoch {
			continue
		}
		delete(unseated, duty.ValidatorIndex)
		w := bySlot[duty.Slot]
		if w == nil {
			w = &watch{Duty: Duty{Slot: duty.Slot}, next: duty.Slot + 1}
			bySlot[duty.Slot] = w
		}
		w.waiting = append(w.waiting, seat{duty.ValidatorIndex, duty.CommitteeIndex, duty.ValidatorCommitteeIndex})
	}
	if len(unseated) > 0 { // Every active validator attests in every epoch.
		return nil, errIncomplete
	}
	return slices.Collect(maps.Values(bySlot)), nil
}
