// Package slashing keeps validators from signing anything slashable.
//
// A [DB] holds, for each validator, the highest slot, source and target that it has signed, and allows
// only what lies above them or is the very message signed last. That is the minimal strategy of
// EIP-3076, whose interchange files it reads and writes. Its size does not grow with time.
package slashing

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	bolt "go.etcd.io/bbolt"

	"github.com/alea-dv/dvnode/signer/tbls"
)

var errUnwritable = errors.New("the slashing database cannot be written, so nothing is signed")

// DB is an open slashing database, locked against other processes. It is safe for concurrent use, and
// whatever a method changes is on disk when it returns.
type DB struct {
	bolt    *bolt.DB
	written *written
	state   atomic.Pointer[state]      // as last committed
	failure atomic.Pointer[error]      // of the last write
	highest atomic.Pointer[Watermarks] // of any validator
}

// written has the watermarks as last committed. Each record that is read is held against them, since the file can be
// damaged while it is open. Its mutex also orders the writes.
type written struct {
	sync.Mutex
	marks map[tbls.PublicKey]Watermarks
}

// Close releases the database and its lock.
func (db *DB) Close() error { return db.bolt.Close() }

// Health returns nil, or why the last write failed.
func (db *DB) Health() error {
	if failure := db.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// update commits a change to the state and, unless that is refused, to the records. It writes even
// if nothing changes, since after a failed flush what can be read may not be on disk.
func (db *DB) update(changeState func(*state) error, changeRecords func(*state, records) error) error {
	db.written.Lock()
	defer db.written.Unlock()
	next := *db.state.Load()
	if changeState != nil {
		if err := changeState(&next); err != nil {
			return err
		}
	}
	changed := map[tbls.PublicKey]Watermarks{}
	err := guarded(func() error {
		return db.bolt.Update(func(tx *bolt.Tx) error {
			if changeRecords != nil {
				validators := records{tx.Bucket([]byte(validatorsBucket)), db.written.marks, changed}
				if err := changeRecords(&next, validators); err != nil {
					return err
				}
			}
			return put(tx.Bucket([]byte(nodeBucket)), []byte(stateKey), &next)
		})
	})
	if err != nil {
		err = fmt.Errorf("%w until its disk is mended or has room (%w)", errUnwritable, err)
		db.failure.Store(&err)
		return err
	}
	maps.Copy(db.written.marks, changed)
	db.raiseHighest(changed)
	db.state.Store(&next)
	db.failure.Store(nil)
	return nil
}

// Bind gives the database its chain's clock. It pins the genesis validators root at first sight, and
// refuses another.
func (db *DB) Bind(chain Chain) error {
	if !chain.hasClock() {
		return errors.New("the chain's slots and epochs have no length, so check the beacon node's spec")
	}
	return db.update(func(s *state) error {
		s.GenesisMillis = chain.Genesis.UnixMilli()
		s.SlotDuration, s.SlotsPerEpoch = chain.SlotDuration, chain.SlotsPerEpoch
		s.settleRecovery()
		return s.pin("the beacon node", chain.GenesisValidatorsRoot)
	}, nil)
}

// GenesisValidatorsRoot returns the root of the database's chain, once that is pinned.
func (db *DB) GenesisValidatorsRoot() (root phase0.Root, pinned bool) {
	s := db.state.Load()
	return s.Root, s.Pinned
}

// Chain returns the chain last given to [DB.Bind], if any.
func (db *DB) Chain() (chain Chain, bound bool) {
	chain = db.state.Load().chain()
	return chain, chain.hasClock()
}

// Highest returns the highest watermarks of any validator.
func (db *DB) Highest() (highest Watermarks) {
	if marks := db.highest.Load(); marks != nil {
		highest = *marks
	}
	return highest
}

func (db *DB) raiseHighest(validators map[tbls.PublicKey]Watermarks) {
	highest := db.Highest()
	for _, marks := range validators {
		highest = highest.merge(marks)
	}
	db.highest.Store(&highest)
}

// Floor returns the watermarks that [DB.Recover] has set for every validator, if any.
func (db *DB) Floor() Watermarks { return db.state.Load().Floor }

// RecordSlot notes that the node may speak in consensus up to slot. The record never goes down.
func (db *DB) RecordSlot(slot phase0.Slot) error {
	return db.update(func(s *state) error {
		s.recordSlot(slot)
		return nil
	}, nil)
}

// LastRecordedSlot returns the highest slot recorded. A recovery counts once the database has a clock.
func (db *DB) LastRecordedSlot() (phase0.Slot, bool) {
	s := db.state.Load()
	return s.Slot, s.HasSlot
}

// Recover makes a database safe that may lack what was signed before now: it will refuse every block
// and target up to the end of now's epoch, and every source before the epoch before it. A database with
// no clock yet works that out in [DB.Bind].
func (db *DB) Recover(now time.Time) error {
	return db.update(func(s *state) error {
		s.RecoveredMillis = max(s.RecoveredMillis, now.UnixMilli())
		s.settleRecovery()
		return nil
	}, nil)
}
