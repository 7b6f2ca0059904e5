package duties

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/decided"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// A first demotion lasts for so many of the cluster's blocks, and each further one twice as long as the
// one before, up to a limit. It can be long, because it costs the operator nothing.
const (
	firstDemotion = 128
	maxDoublings  = 5
)

// Demotion puts an operator's blocks behind all others', after one of them was lost or paid too little.
type Demotion struct {
	Operator int
	// Slot and Reason are those of the latest bad block.
	Slot   phase0.Slot
	Reason string
	// Times counts its demotions, and Blocks the cluster's blocks until this one ends. At 0 it has.
	Times, Blocks int
}

// reviewBlock demotes, in the background, the owner of a chosen block that does not reach the chain or
// pays too little. A block that a beacon node took and that was then reorganised away is no fault.
func (d *duty) reviewBlock(ctx context.Context, block decided.SignedBlock, payees []bellatrix.ExecutionAddress) {
	if block.Chosen == nil {
		return
	}
	inTime := d.signedInTime()
	d.engine.tasks.Go(func() {
		d.noteSaved(d.engine.demotions.countBlock())
		if !await.Until(ctx, d.at(d.spec.Scale(timing.ReviewBlock))) {
			return
		}
		// A beacon node may take a blinded block before the builder has revealed it.
		_, taken := d.decided.Published.Peek()
		if (!taken || block.Blinded()) && d.beacons.Lacks(ctx, d.slot, block.Root, block.Header.ParentRoot) {
			if inTime {
				d.demote(block, "its block was signed in time, and was invalid or never reached the chain")
			}
			return
		}
		payload := block.Payload()
		if block.Blinded() {
			payload, _ = d.beacons.Payload(ctx, block.Root) // Without it, what was paid is unknown.
		}
		claimed := phase0.Gwei(block.Chosen.Value)
		if paid, known := payload.PaysAtMost(payees); known && rules.Shortchanged(claimed, paid) {
			d.demote(block, fmt.Sprintf("it claimed %d gwei for a block that paid at most %d", claimed, paid))
		}
	})
}

// reviewPayload does the same for the payload of a self-built Gloas block.
func (d *duty) reviewPayload(ctx context.Context, block decided.SignedBlock) {
	if block.Chosen == nil || !d.signedInTime() {
		return
	}
	d.engine.tasks.Go(func() {
		if !await.Until(ctx, d.at(d.spec.Scale(timing.ReviewBlock))) {
			return
		}
		_, taken := d.decided.Published.Peek()
		_, revealed := d.decided.Revealed.Peek()
		if taken && !revealed && !d.payloadSeen() && d.beacons.Problem() == nil {
			d.demote(block, "its payload was signed in time, and was invalid or never reached the chain")
		}
	})
}

func (d *duty) signedInTime() bool { return time.Now().Before(d.at(d.spec.Due(d.slot).Attestation)) }

func (d *duty) demote(block decided.SignedBlock, reason string) {
	if !block.Chosen.Confirmed {
		return
	}
	demotion, err := d.engine.demotions.add(block.Chosen.Owner, d.slot, reason)
	d.engine.config.Logger.Warn("an operator is demoted: its blocks are taken only if no other has one",
		"operator", demotion.Operator, "slot", uint64(d.slot), "reason", reason, "for_blocks", demotion.Blocks)
	d.noteSaved(err)
}

func (d *duty) noteSaved(err error) {
	if err != nil {
		d.engine.config.Logger.Warn("cannot save the demotions, so a restart would forget the latest", "cause", err)
	}
}

// demotions is safe for concurrent use.
type demotions struct {
	save func([]Demotion) error
	// saving orders the writes. A slow disk can hold it for long, so readers do not take it.
	saving sync.Mutex
	mu     sync.Mutex
	all    []Demotion
}

func (s *demotions) list() []Demotion {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.all)
}

// operators returns those that are demoted at present.
func (s *demotions) operators() (demoted quorum.Set) {
	for _, d := range s.list() {
		if d.Blocks > 0 {
			demoted.Add(d.Operator)
		}
	}
	return demoted
}

func (s *demotions) add(operator int, slot phase0.Slot, reason string) (added Demotion, err error) {
	err = s.change(func(all []Demotion) []Demotion {
		i := slices.IndexFunc(all, func(d Demotion) bool { return d.Operator == operator })
		if i < 0 {
			i, all = len(all), append(all, Demotion{Operator: operator})
		}
		if d := all[i]; d.Times == 0 || d.Slot != slot { // A block and its payload count once.
			all[i] = Demotion{operator, slot, reason, d.Times + 1, firstDemotion << min(d.Times, maxDoublings)}
		}
		added = all[i]
		return all
	})
	return added, err
}

func (s *demotions) countBlock() error {
	return s.change(func(all []Demotion) []Demotion {
		for i := range all {
			all[i].Blocks = max(0, all[i].Blocks-1)
		}
		return all
	})
}

func (s *demotions) change(edit func([]Demotion) []Demotion) error {
	s.saving.Lock()
	defer s.saving.Unlock()
	before, after := s.list(), edit(s.list())
	s.mu.Lock()
	s.all = after
	s.mu.Unlock()
	if s.save == nil || slices.Equal(before, after) {
		return nil
	}
	return s.save(after)
}
