// Package schedule knows which validator has which duty, for this epoch and the next.
//
// What could not be had is unknown, and never taken for "no duty": it is asked for again, and shown as
// a problem meanwhile. Each kind of duty is fetched, kept and retried on its own.
package schedule

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
)

// Validator is what the chain says of one of the cluster's keys.
type Validator struct {
	Index phase0.ValidatorIndex
	// State is unknown, and Index means nothing, while the key is not on the chain.
	State   apiv1.ValidatorState
	Balance phase0.Gwei
	// It is active from the epoch Activation on, and before the epoch Exit.
	Activation, Exit phase0.Epoch
}

// Member names a validator as the cluster does, and as the chain does.
type Member struct {
	Validator int
	Index     phase0.ValidatorIndex
}

// Position is the validator's place in the cluster's list.
func (m Member) Position() int { return m.Validator }

// ChainIndex is the validator's index on the chain.
func (m Member) ChainIndex() phase0.ValidatorIndex { return m.Index }

// Attester is a seat in one of a slot's committees.
type Attester struct {
	Member
	Committee                           phase0.CommitteeIndex
	Seat, CommitteeSize, CommitteeCount uint64
}

// Proposer is the duty to propose a slot's block.
type Proposer struct {
	Member
	Slot phase0.Slot
	// Dependent is the root of the block that decided it.
	Dependent phase0.Root
}

// SyncMember holds one or more seats in the sync committee.
type SyncMember struct {
	Member
	Seats []phase0.CommitteeIndex
}

// Schedule is safe for concurrent use, once the pool has a spec.
type Schedule struct {
	// Changed is raised whenever something has been fetched.
	Changed await.Signal

	beacons *beacon.Pool
	keys    []phase0.BLSPubKey
	logger  *slog.Logger

	mu     sync.Mutex
	roster roster
	// generation rises when all duties must be fetched again: after a reorg, or a change of validators.
	generation int
	// doubted is set when duties do not fit the roster, which may be the one that is out of date.
	doubted          bool
	attesters        table[Attester]
	proposers        table[Proposer]
	syncMembers      table[SyncMember]
	payloadAttesters table[Member]
}

// New returns a schedule that Run fills.
func New(beacons *beacon.Pool, keys []phase0.BLSPubKey, logger *slog.Logger) *Schedule {
	return &Schedule{
		beacons: beacons, keys: keys, logger: logger, roster: roster{validators: make([]Validator, len(keys))},
		attesters: newTable[Attester]("attester"), proposers: newTable[Proposer]("proposer"),
		syncMembers: newTable[SyncMember]("sync committee"), payloadAttesters: newTable[Member]("payload committee"),
	}
}

// Run keeps the schedule current until ctx ends.
func (s *Schedule) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { s.keepRoster(ctx) })
	if !s.Changed.Wait(ctx, s.LookedUp) {
		return
	}
	tasks.Go(func() { s.attesters.keep(ctx, s, s.fetchAttesters) })
	tasks.Go(func() { s.proposers.keep(ctx, s, s.fetchProposers) })
	tasks.Go(func() { s.syncMembers.keep(ctx, s, s.fetchSyncMembers) })
	tasks.Go(func() { s.payloadAttesters.keep(ctx, s, s.fetchPayloadAttesters) })
	tasks.Go(func() { s.watchForReorgs(ctx) })
}

// Validators lists the cluster's validators by position. The caller must not change it.
func (s *Schedule) Validators() []Validator {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roster.validators
}

// Member finds one of the cluster's validators by its index on the chain.
func (s *Schedule) Member(index phase0.ValidatorIndex) (Member, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roster.member(index)
}

// LookedUp reports whether a beacon node has been asked for the validators, and has answered.
func (s *Schedule) LookedUp() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.roster.positions != nil
}

// Attesters waits for the slot's attesters. Like all that wait, it returns none if ctx ends first.
func (s *Schedule) Attesters(ctx context.Context, slot phase0.Slot) []Attester {
	return s.attesters.wait(ctx, s, slot)
}

// Voters waits until it is known whether any validator attests or signs a sync message in the slot. One
// kind that is unknown does not hide the other, so the attesters that it returns may not be all.
func (s *Schedule) Voters(ctx context.Context, slot phase0.Slot) (attesters []Attester, anyVoter bool) {
	s.Changed.Wait(ctx, func() bool {
		var attestersKnown bool
		attesters, attestersKnown = s.attesters.peek(s, slot)
		members, membersKnown := s.syncMembers.peek(s, s.syncPage(slot))
		anyVoter = len(attesters)+len(members) > 0
		return anyVoter || attestersKnown && membersKnown
	})
	return attesters, anyVoter
}

// PayloadAttesters waits for the members of the slot's payload timeliness committee.
func (s *Schedule) PayloadAttesters(ctx context.Context, slot phase0.Slot) []Member {
	return s.payloadAttesters.wait(ctx, s, slot)
}

// Proposer waits for the slot's proposer, and returns false if it is not one of ours.
func (s *Schedule) Proposer(ctx context.Context, slot phase0.Slot) (Proposer, bool) {
	if proposers := s.proposers.wait(ctx, s, slot); len(proposers) > 0 {
		return proposers[0], true
	}
	return Proposer{}, false
}

// SyncMembers waits for those who sign a sync message in the slot.
func (s *Schedule) SyncMembers(ctx context.Context, slot phase0.Slot) []SyncMember {
	return s.syncMembers.wait(ctx, s, s.syncPage(slot))
}

// syncPage is where the slot's sync members are filed. They sign for the next slot's block, so a new
// committee starts one slot before its period does.
func (s *Schedule) syncPage(slot phase0.Slot) phase0.Slot {
	spec := s.beacons.Spec()
	return spec.FirstSlot(spec.EpochOf(slot + 1))
}

// SyncCommittee returns the members of the committee of the epoch's period, as far as they are known.
func (s *Schedule) SyncCommittee(epoch phase0.Epoch) []SyncMember {
	members, _ := s.syncMembers.peek(s, s.beacons.Spec().FirstSlot(epoch))
	return members
}

// Problem says which of the slot's duties are unknown and why, or is nil.
func (s *Schedule) Problem(slot phase0.Slot) error {
	epoch := s.beacons.Spec().EpochOf(slot)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.roster.positions == nil && s.roster.failure != nil {
		return fmt.Errorf("the validators could not be looked up: %w", s.roster.failure)
	}
	problem := cmp.Or(s.attesters.problem(epoch), s.proposers.problem(epoch), s.syncMembers.problem(epoch))
	if problem == nil && s.payloadAttesters.failures[epoch] != nil {
		return s.payloadAttesters.problem(epoch)
	}
	return problem
}

// ProposalsFrom lists the known proposals from the slot on, in order.
func (s *Schedule) ProposalsFrom(first phase0.Slot) (proposals []Proposer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, page := range s.proposers.pages {
		for slot, duties := range page.bySlot {
			if slot >= first {
				proposals = append(proposals, duties...)
			}
		}
	}
	slices.SortFunc(proposals, func(a, b Proposer) int { return cmp.Compare(a.Slot, b.Slot) })
	return proposals
}
