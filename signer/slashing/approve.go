package slashing

import (
	"errors"
	"fmt"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// ErrSlashable marks a refusal to sign.
var ErrSlashable = errors.New("slashing protection refuses")

// Intent is a block or an attestation that a validator is about to sign.
type Intent struct {
	Validator      tbls.PublicKey
	SigningRoot    phase0.Root
	Block          bool
	Slot           phase0.Slot  // of a block
	Source, Target phase0.Epoch // of an attestation
}

// Approve judges the intents in order, and records those that are safe in one transaction. It returns
// nil for each of those and an error that matches [ErrSlashable] for the others. If the second result
// is not nil, nothing may be signed.
func (db *DB) Approve(now time.Time, intents []Intent) ([]error, error) {
	if !db.state.Load().chain().hasClock() {
		return nil, errors.New("nothing is signed before the chain is known")
	}
	refusals := make([]error, len(intents))
	err := db.update(nil, func(s *state, validators records) error {
		lastSlot, lastTarget := s.chain().horizon(now)
		for i := range intents {
			intent := &intents[i]
			r, err := validators.get(intent.Validator)
			switch {
			case err != nil:
				refusals[i] = fmt.Errorf("%w this validator, because %w", ErrSlashable, err)
			case intent.Block:
				refusals[i] = r.propose(intent, s.Floor, lastSlot)
			default:
				refusals[i] = r.attest(intent, s.Floor, lastTarget)
			}
			if refusals[i] == nil {
				if err := validators.put(intent.Validator, &r); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return refusals, nil
}

func (r *record) propose(block *Intent, floor Watermarks, horizon phase0.Slot) error {
	refuse := func(why string, slot phase0.Slot) error {
		return fmt.Errorf("%w a block for slot %d: "+why, ErrSlashable, block.Slot, slot)
	}
	again := block.Slot == r.Slot && sameRoot(block.SigningRoot, r.BlockRoot)
	switch {
	case block.Slot > horizon:
		return refuse("this machine's clock allows none after slot %d", horizon)
	case floor.Proposed && block.Slot <= floor.Slot:
		return refuse("the database was recovered, and allows none until after slot %d", floor.Slot)
	case r.Proposed && block.Slot <= r.Slot && !again:
		return refuse("the validator has signed one for slot %d", r.Slot)
	}
	r.Proposed, r.Slot, r.BlockRoot = true, block.Slot, block.SigningRoot
	return nil
}

func (r *record) attest(vote *Intent, floor Watermarks, horizon phase0.Epoch) error {
	refuse := func(why string, epoch phase0.Epoch) error {
		return fmt.Errorf("%w an attestation with source %d and target %d: "+why,
			ErrSlashable, vote.Source, vote.Target, epoch)
	}
	again := vote.Source == r.Source && vote.Target == r.Target && sameRoot(vote.SigningRoot, r.AttestationRoot)
	switch {
	case vote.Source > vote.Target:
		return refuse("its source must not be after epoch %d", vote.Target)
	case vote.Target > horizon:
		return refuse("this machine's clock allows no target after epoch %d", horizon)
	case floor.Attested && vote.Target <= floor.Target:
		return refuse("the database was recovered, and allows none until after epoch %d", floor.Target)
	case floor.Attested && vote.Source < floor.Source:
		return refuse("the database was recovered, and allows none until the chain has justified epoch %d",
			floor.Source)
	case r.Attested && vote.Source < r.Source:
		return refuse("the validator has signed one with source %d", r.Source)
	case r.Attested && vote.Target <= r.Target && !again:
		return refuse("the validator has signed one with target %d", r.Target)
	}
	r.Attested, r.Source, r.Target, r.AttestationRoot = true, vote.Source, vote.Target, vote.SigningRoot
	return nil
}

// sameRoot never matches the zero root, which stands for a message that is not known.
func sameRoot(a, b phase0.Root) bool { return a == b && a != phase0.Root{} }
