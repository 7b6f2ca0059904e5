package eth

import (
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// CurrentSlot is the slot that the wall clock is in, and 0 before genesis.
func (s *Spec) CurrentSlot() phase0.Slot {
	return phase0.Slot(max(0, time.Since(s.Genesis)) / s.SlotDuration)
}

// Scale gives the length of a wait on this chain.
func (s *Spec) Scale(span timing.Span) time.Duration { return span.Of(s.SlotDuration) }

// Start is the time at which the slot begins.
func (s *Spec) Start(slot phase0.Slot) time.Time {
	return s.Genesis.Add(time.Duration(slot) * s.SlotDuration)
}

// EpochOf is the epoch that holds the slot.
func (s *Spec) EpochOf(slot phase0.Slot) phase0.Epoch {
	return phase0.Epoch(uint64(slot) / s.SlotsPerEpoch)
}

// FirstSlot is the slot with which the epoch begins.
func (s *Spec) FirstSlot(epoch phase0.Epoch) phase0.Slot {
	return phase0.Slot(uint64(epoch) * s.SlotsPerEpoch)
}
