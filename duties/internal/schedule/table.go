package schedule

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// errTooEarly is what a fetch returns for duties that cannot be asked for yet. It is no failure.
var errTooEarly = errors.New("it is too early to ask")

// table holds one kind of duty. The schedule's mutex guards it, and what it hands out is never changed.
type table[D any] struct {
	kind  string
	pages map[phase0.Epoch]page[D]
	// failures has the reason why the last request for an epoch gave no page, or one with gaps.
	failures map[phase0.Epoch]error
}

// page is the duties of one epoch. One that is out of date stays in use until a new one has come.
type page[D any] struct {
	bySlot     map[phase0.Slot][]D
	count      int
	dependent  phase0.Root
	generation int
	// gaps says what is certainly missing. A page that is only unconfirmed may be whole.
	gaps        error
	unconfirmed bool
}

func newTable[D any](kind string) table[D] {
	return table[D]{kind: kind, pages: map[phase0.Epoch]page[D]{}, failures: map[phase0.Epoch]error{}}
}

func (p *page[D]) add(slot phase0.Slot, duty D) {
	if p.bySlot == nil {
		p.bySlot = map[phase0.Slot][]D{}
	}
	p.bySlot[slot] = append(p.bySlot[slot], duty)
	p.count++
}

func (p page[D]) trusted() bool { return p.gaps == nil && !p.unconfirmed }

// replaces reports whether a new answer is better than the old. A doubtful one must not take duties away.
func (p page[D]) replaces(old page[D]) bool {
	return p.trusted() || p.count >= old.count || p.dependent != old.dependent && !p.dependent.IsZero()
}

func (t *table[D]) peek(s *Schedule, slot phase0.Slot) ([]D, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	page, known := t.pages[s.beacons.Spec().EpochOf(slot)]
	return page.bySlot[slot], known
}

func (t *table[D]) wait(ctx context.Context, s *Schedule, slot phase0.Slot) (duties []D) {
	s.Changed.Wait(ctx, func() (known bool) {
		duties, known = t.peek(s, slot)
		return known
	})
	return duties
}

func (t *table[D]) problem(epoch phase0.Epoch) error {
	page, known := t.pages[epoch]
	switch {
	case page.gaps != nil:
		return fmt.Errorf("some %s duties of epoch %d are not known: %w", t.kind, epoch, page.gaps)
	case known:
		return nil
	case t.failures[epoch] != nil:
		return fmt.Errorf("the %s duties of epoch %d are not known: %w", t.kind, epoch, t.failures[epoch])
	}
	return errors.New("the validators' duties have not been fetched yet")
}

type fetcher[D any] func(context.Context, phase0.Epoch, roster) (page[D], error)

// keep fetches this epoch's duties and the next's until ctx ends. It works late in each slot, when no
// duty is due, and sooner only if something is missing that the next slot needs.
func (t *table[D]) keep(ctx context.Context, s *Schedule, fetch fetcher[D]) {
	var warnedBefore phase0.Epoch // keeps a lasting fault to one line an epoch
	for ctx.Err() == nil {
		spec, generation := s.beacons.Spec(), s.currentGeneration()
		present, urgent := spec.EpochOf(spec.CurrentSlot()), false
		for _, epoch := range []phase0.Epoch{present, present + 1} {
			err := t.refresh(ctx, s, epoch, fetch)
			urgent = urgent || err != nil && epoch <= spec.EpochOf(spec.CurrentSlot()+1)
			if err != nil && !errors.Is(err, errTooEarly) && present >= warnedBefore && s.worthAWarning(ctx) {
				warnedBefore = present + 1
				s.logger.Warn("cannot fetch the "+t.kind+" duties, and will ask again",
					"epoch", uint64(epoch), "cause", err)
			}
		}
		s.mu.Lock()
		// The last duties of the epoch before may still run.
		maps.DeleteFunc(t.pages, func(epoch phase0.Epoch, _ page[D]) bool { return epoch+1 < present })
		maps.DeleteFunc(t.failures, func(epoch phase0.Epoch, _ error) bool { return epoch < present })
		s.mu.Unlock()

		pause, cancel := context.WithTimeout(ctx, untilRefresh(spec, urgent))
		s.Changed.Wait(pause, func() bool { return s.currentGeneration() != generation })
		cancel()
	}
}

// refresh fetches an epoch's page, unless the one at hand is trusted and up to date.
func (t *table[D]) refresh(ctx context.Context, s *Schedule, epoch phase0.Epoch, fetch fetcher[D]) error {
	s.mu.Lock()
	old, known := t.pages[epoch]
	roster, generation := s.roster, s.generation
	s.mu.Unlock()
	if known && old.trusted() && old.generation == generation {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timing.Request(s.beacons.Spec().SlotDuration, len(s.keys)))
	defer cancel()
	fresh, err := fetch(ctx, epoch, roster)
	if errors.Is(err, errTooEarly) {
		return err
	}

	defer s.Changed.Raise()
	s.mu.Lock()
	defer s.mu.Unlock()
	if fresh.generation = generation; err == nil && fresh.replaces(old) {
		t.pages[epoch] = fresh
	}
	if err == nil {
		err = fresh.gaps
	}
	t.failures[epoch] = err
	return err
}

func (s *Schedule) currentGeneration() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.generation
}

// worthAWarning is false while no beacon node is usable, which is said elsewhere.
func (s *Schedule) worthAWarning(ctx context.Context) bool {
	return s.beacons.Problem() == nil && ctx.Err() == nil
}

// untilRefresh is the time until the next request. Before genesis that is a slot.
func untilRefresh(spec *eth.Spec, urgent bool) time.Duration {
	wait := time.Until(spec.Start(spec.CurrentSlot()).Add(spec.Scale(timing.RefreshDuties)))
	if wait <= 0 {
		wait += spec.SlotDuration
	}
	if urgent {
		return min(wait, spec.Scale(timing.Retry))
	}
	return min(wait, spec.SlotDuration)
}
