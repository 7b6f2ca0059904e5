package schedule

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// fewValidators is how many a cluster may have for an answer that cannot be checked to be asked for in
// every slot.
const fewValidators = 1000

// fetchAttesters knows a wrong answer by its gaps: an active validator attests in every epoch.
func (s *Schedule) fetchAttesters(ctx context.Context, epoch phase0.Epoch, r roster) (page[Attester], error) {
	answer, err := s.beacons.Attesters(ctx, epoch, r.working)
	if err != nil {
		return page[Attester]{}, err
	}
	p, listed := page[Attester]{dependent: answer.Dependent}, make([]bool, len(r.validators))
	for _, d := range answer.Duties {
		if m, ours := r.member(d.ValidatorIndex); ours {
			listed[m.Validator] = true
			p.add(d.Slot, Attester{
				m, d.CommitteeIndex, d.ValidatorCommitteeIndex, d.CommitteeLength, d.CommitteesAtSlot,
			})
		}
	}
	missing := 0
	for position, v := range r.validators {
		if v.works() && v.Activation <= epoch && epoch < v.Exit && !listed[position] {
			missing++
		}
	}
	if missing == 0 {
		return p, nil
	}
	s.mu.Lock()
	s.doubted = true
	s.mu.Unlock()
	p.gaps = fmt.Errorf("the beacon node's answer leaves out %d of %d active validators", missing, missing+p.count)
	if p.count == 0 {
		return p, p.gaps
	}
	return p, nil
}

// fetchProposers relies on the pool, which refuses an answer without a proposer for each slot.
func (s *Schedule) fetchProposers(ctx context.Context, epoch phase0.Epoch, r roster) (page[Proposer], error) {
	answer, err := s.beacons.Proposers(ctx, epoch)
	p := page[Proposer]{dependent: answer.Dependent}
	for _, d := range answer.Duties {
		if m, ours := r.member(d.ValidatorIndex); ours && d.Slot > 0 && r.validators[m.Validator].works() {
			p.add(d.Slot, Proposer{m, d.Slot, answer.Dependent})
		}
	}
	return p, err
}

// fetchSyncMembers files the members under the epoch's first slot. An empty answer is usually right, so
// it is checked against the committee itself.
func (s *Schedule) fetchSyncMembers(ctx context.Context, epoch phase0.Epoch, r roster) (p page[SyncMember], _ error) {
	answer, err := s.beacons.SyncMembers(ctx, epoch, r.onChain)
	if err != nil || len(r.onChain) == 0 {
		return p, err
	}
	first, seats := s.beacons.Spec().FirstSlot(epoch), 0
	for _, d := range answer.Duties {
		if m, ours := r.member(d.ValidatorIndex); ours && len(d.ValidatorSyncCommitteeIndices) > 0 {
			p.add(first, SyncMember{m, d.ValidatorSyncCommitteeIndices})
			seats += len(d.ValidatorSyncCommitteeIndices)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, s.beacons.Spec().Scale(timing.BeaconLate))
	defer cancel()
	committee, err := s.beacons.SyncSubcommittees(ctx, first)
	p.unconfirmed = err != nil
	held := 0
	for _, members := range committee {
		for _, index := range members {
			if _, ours := r.member(index); ours {
				held++
			}
		}
	}
	if seats < held {
		p.gaps = fmt.Errorf("the beacon node's answer has %d of the %d seats that the validators hold", seats, held)
	}
	return p, nil
}

// fetchPayloadAttesters has nothing to check its answer against, so a small cluster asks in every slot.
func (s *Schedule) fetchPayloadAttesters(ctx context.Context, epoch phase0.Epoch, r roster) (page[Member], error) {
	spec := s.beacons.Spec()
	slot := spec.CurrentSlot()
	if !spec.IsGloas(spec.FirstSlot(epoch)) {
		return page[Member]{}, nil
	}
	// The first payload committees are drawn at the fork, and cannot be asked for before it.
	forking := slot > 0 && !spec.IsGloas(slot-1) && time.Since(spec.Start(slot)) < spec.Scale(timing.Begun)
	if !spec.IsGloas(slot) || forking {
		return page[Member]{}, errTooEarly
	}
	answer, err := s.beacons.PayloadAttesters(ctx, epoch, r.working)
	p := page[Member]{dependent: answer.Dependent}
	for _, d := range answer.Duties {
		if m, ours := r.member(d.ValidatorIndex); ours {
			p.add(d.Slot, m)
		}
	}
	p.unconfirmed = len(r.working) <= fewValidators || p.count == 0
	return p, err
}

// watchForReorgs asks in each slot for one validator's duty, to learn the dependent root. From Fulu on
// the same block decides all of an epoch's duties, and this needs no events.
func (s *Schedule) watchForReorgs(ctx context.Context) {
	spec := s.beacons.Spec()
	for await.Sleep(ctx, untilRefresh(spec, false)) {
		present := spec.EpochOf(spec.CurrentSlot())
		epochs := []phase0.Epoch{present, present + 1}
		if i := slices.IndexFunc(epochs, func(epoch phase0.Epoch) bool { return s.reorganized(ctx, epoch) }); i >= 0 {
			s.logger.Info("the chain has reorganized: fetching duties again", "epoch", uint64(epochs[i]))
			s.mu.Lock()
			s.generation++
			s.mu.Unlock()
			s.Changed.Raise()
		}
	}
}

func (s *Schedule) reorganized(ctx context.Context, epoch phase0.Epoch) bool {
	s.mu.Lock()
	page, known := s.attesters.pages[epoch]
	working, current := s.roster.working, page.generation == s.generation
	s.mu.Unlock()
	if !known || !current || len(working) == 0 {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, timing.Request(s.beacons.Spec().SlotDuration, 1))
	defer cancel()
	probe, err := s.beacons.Attesters(ctx, epoch, working[:1])
	return err == nil && !probe.Dependent.IsZero() && probe.Dependent != page.dependent
}
