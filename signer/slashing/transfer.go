package slashing

import (
	"errors"
	"fmt"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	bolt "go.etcd.io/bbolt"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Import raises the watermarks to those of history, all of them or none. It lowers none. A database
// that has no chain yet takes the history's.
func (db *DB) Import(history History) error {
	root := history.GenesisValidatorsRoot
	return db.update(func(s *state) error {
		switch {
		case history.blank(), !s.Pinned && root == phase0.Root{} && len(history.Validators) == 0:
			return nil
		case !s.Pinned && root == phase0.Root{}:
			return errors.New("the slashing history names no chain, " +
				"so export it again with its genesis validators root")
		}
		return s.pin("the slashing history", root)
	}, func(_ *state, validators records) error {
		// In order, because bbolt splits pages only at the commit and inserts into one long slice until then.
		for _, key := range history.sortedKeys() {
			r, err := validators.get(key)
			if err != nil {
				return err
			}
			r.absorb(history.Validators[key])
			if err := validators.put(key, &r); err != nil {
				return err
			}
		}
		return nil
	})
}

// absorb also forgets the last message wherever another signer may have signed one that conflicts with it.
func (r *record) absorb(marks Watermarks) {
	if marks.Proposed && marks.Slot >= r.Slot {
		r.BlockRoot = phase0.Root{}
	}
	if marks.Attested && (marks.Target >= r.Target || marks.Source > r.Source) {
		r.AttestationRoot = phase0.Root{}
	}
	r.Watermarks = r.merge(marks)
}

// Export returns the history of the given validators, with the floor of any recovery. It leaves out
// those that have none.
func (db *DB) Export(keys []tbls.PublicKey) (History, error) {
	db.written.Lock()
	defer db.written.Unlock()
	s := db.state.Load()
	if s.RecoveredMillis != 0 {
		return History{}, errors.New("the slashing database was recovered and does not know the chain's clock yet, " +
			"so run the node once first")
	}
	history := History{GenesisValidatorsRoot: s.Root}
	err := guarded(func() error {
		return db.bolt.View(func(tx *bolt.Tx) error {
			validators := records{bucket: tx.Bucket([]byte(validatorsBucket)), committed: db.written.marks}
			for _, key := range keys {
				r, err := validators.get(key)
				if err != nil {
					return err
				}
				if marks := r.merge(s.Floor); marks != (Watermarks{}) {
					history.raise(key, marks)
				}
			}
			return nil
		})
	})
	if err != nil {
		return History{}, fmt.Errorf("cannot read the slashing database: %w", err)
	}
	return history, nil
}

// Plausible refuses a history of another chain, or with a watermark that nobody could have signed by
// now. An import cannot be undone, so such a one would lock its validator out. It judges only by as
// much as the database knows of its chain.
func (db *DB) Plausible(history History, now time.Time) error {
	s := db.state.Load()
	return s.chain().plausible(history, now, s.Pinned)
}

// Plausible is [DB.Plausible] for a database of this chain that does not exist yet.
func (c Chain) Plausible(history History, now time.Time) error {
	return c.plausible(history, now, true)
}

func (c Chain) plausible(history History, now time.Time, pinned bool) error {
	if pinned && !history.blank() && history.GenesisValidatorsRoot != c.GenesisValidatorsRoot {
		return otherChain("the slashing history", history.GenesisValidatorsRoot, c.GenesisValidatorsRoot)
	}
	if !c.hasClock() {
		return nil
	}
	slot, epoch := c.horizon(now)
	for key, marks := range history.Validators {
		if marks.Slot > slot || max(marks.Source, marks.Target) > epoch {
			return fmt.Errorf("the slashing history of validator %s lies in the future (slot %d, target %d), "+
				"so check the clocks",
				key, marks.Slot, marks.Target)
		}
	}
	return nil
}
