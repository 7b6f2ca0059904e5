// Package decided holds what the duties of one slot need of one another.
package decided

import (
	"maps"
	"slices"
	"sync"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/internal/choice"
)

// Aggregator is a validator that its proof has selected for a committee or sync subcommittee.
type Aggregator struct {
	schedule.Member
	Committee uint64
	Proof     phase0.BLSSignature
}

// SignedBlock is a block that the cluster has signed.
type SignedBlock struct {
	*rules.Candidate
	// Chosen is nil if the blocks raced.
	Chosen    *choice.Decision
	Validator int
	Root      phase0.Root
}

// Slot is safe for concurrent use.
type Slot struct {
	// Attestation is the data that the cluster decided and this operator accepted.
	Attestation await.Future[*phase0.AttestationData]
	// Attested is set once the attestations are out, or will not be.
	Attested                     await.Future[struct{}]
	Aggregators, SyncAggregators await.Future[[]Aggregator]
	// SelfBuilt passes a Gloas block on to its envelope's duty. As a channel, it does not keep the blobs.
	SelfBuilt chan SignedBlock
	// Published is set once a beacon node of this operator has the block, and Revealed its Gloas payload.
	Published, Revealed await.Future[struct{}]

	mu            sync.Mutex
	builders      map[int][]*gloas.BuilderEntry
	randao        map[int]*await.Future[phase0.BLSSignature]
	subscriptions []*apiv1.BeaconCommitteeSubscription
	preferences   []*gloas.SignedProposerPreferences
}

// Randao is a validator's RANDAO reveal. A reorg can hand the slot to another of the cluster's validators.
func (s *Slot) Randao(validator int) *await.Future[phase0.BLSSignature] {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.randao[validator] == nil {
		s.randao[validator] = new(await.Future[phase0.BLSSignature])
	}
	return s.randao[validator]
}

// AddBuilder keeps a builder for which a validator's request has been signed.
func (s *Slot) AddBuilder(validator int, builder *gloas.BuilderEntry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.builders[validator] = append(s.builders[validator], builder)
}

// Builders returns those added so far.
func (s *Slot) Builders(validator int) []*gloas.BuilderEntry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.builders[validator]
}

// AddSubscriptions keeps subnet subscriptions, for a beacon node that restarts before the slot.
func (s *Slot) AddSubscriptions(subscriptions []*apiv1.BeaconCommitteeSubscription) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.subscriptions = append(s.subscriptions, subscriptions...)
}

// SetPreferences does the same for the proposer's preferences.
func (s *Slot) SetPreferences(preferences []*gloas.SignedProposerPreferences) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.preferences = preferences
}

// Slots holds the slots that have duties under way. The zero value is ready.
type Slots struct {
	mu    sync.Mutex
	slots map[phase0.Slot]*Slot
}

// Of returns the slot's values, which are empty at first.
func (s *Slots) Of(slot phase0.Slot) *Slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.slots == nil {
		s.slots = map[phase0.Slot]*Slot{}
	}
	if s.slots[slot] == nil {
		s.slots[slot] = &Slot{
			SelfBuilt: make(chan SignedBlock, 1), randao: map[int]*await.Future[phase0.BLSSignature]{},
			builders: map[int][]*gloas.BuilderEntry{},
		}
	}
	return s.slots[slot]
}

// ForgetBefore drops the earlier slots.
func (s *Slots) ForgetBefore(oldest phase0.Slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.slots, func(slot phase0.Slot, _ *Slot) bool { return slot < oldest })
}

// Announced returns the subscriptions from the present slot on, and the preferences for later ones.
func (s *Slots) Announced(present phase0.Slot) (
	subscriptions []*apiv1.BeaconCommitteeSubscription, preferences []*gloas.SignedProposerPreferences,
) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, number := range slices.Sorted(maps.Keys(s.slots)) {
		slot := s.slots[number]
		slot.mu.Lock()
		if number >= present {
			subscriptions = append(subscriptions, slot.subscriptions...)
		}
		if number > present {
			preferences = append(preferences, slot.preferences...)
		}
		slot.mu.Unlock()
	}
	return subscriptions, preferences
}
