// Package slashing keeps validators from signing anything slashable.
//
// A [DB] holds, for each validator, the highest slot, source and target that it has signed, and allows
// only what lies above them or is the very message signed last. That is the minimal strategy of
// EIP-3076, whose interchange files it reads and writes. Its size does not grow with time.
package slashing

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/alea-dv/dvnode/internal/safefile"
)

// The ways in which [Open] refuses a database.
var (
	ErrLost  = errors.New("the slashing database is missing or damaged")
	ErrInUse = errors.New("the slashing database is in use by another process")
)

var (
	errNewer      = errors.New("a later version of dvnode wrote it, so upgrade")
	errUnwritable = errors.New("the slashing database cannot be written, so nothing is signed")
)

// DB is an open slashing database, locked against other processes. It is safe for concurrent use, and
// whatever a method changes is on disk when it returns.
type DB struct {
	bolt    *bolt.DB
	writing sync.Mutex
	state   atomic.Pointer[state] // as last committed
	failure atomic.Pointer[error] // of the last write
}

// Create makes an empty database, whole or not at all, and never overwrites one. A zero root leaves
// the chain to be pinned at first sight.
func Create(path string, genesisValidatorsRoot phase0.Root) error {
	aside, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return fmt.Errorf("cannot create the slashing database: %w", err)
	}
	defer os.Remove(aside.Name())
	first := state{Pinned: genesisValidatorsRoot != phase0.Root{}, Root: genesisValidatorsRoot}
	if err := errors.Join(aside.Close(), initialize(aside.Name(), &first)); err != nil {
		return fmt.Errorf("cannot create %s, so check that its disk has room (%w)", path, err)
	}
	empty, err := os.ReadFile(aside.Name())
	if err != nil {
		return err
	}
	return safefile.Create(path, empty, 0o600)
}

func initialize(path string, first *state) error {
	db, err := bolt.Open(path, 0o600, &bolt.Options{NoSync: true, NoGrowSync: true})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.Update(func(tx *bolt.Tx) error {
		if _, err := tx.CreateBucket([]byte(validatorsBucket)); err != nil {
			return err
		}
		node, err := tx.CreateBucket([]byte(nodeBucket))
		if err != nil {
			return err
		}
		return errors.Join(node.Put([]byte(versionKey), []byte{formatVersion}), put(node, []byte(stateKey), first))
	})
}

// Open opens a database and checks every record in it. It never creates one, because an empty database
// in place of a lost one would allow anything.
func Open(path string) (*DB, error) {
	var file *os.File
	db := new(DB)
	err := guarded(func() (err error) {
		db.bolt, err = bolt.Open(path, 0o600, &bolt.Options{
			Timeout: 200 * time.Millisecond, // for the lock
			OpenFile: func(path string, flag int, _ fs.FileMode) (*os.File, error) {
				file, err = openExisting(path, flag)
				return file, err
			},
		})
		if err != nil {
			return err
		}
		return db.bolt.View(db.load)
	})
	if err == nil {
		return db, nil
	}
	if db.bolt != nil {
		_ = db.bolt.Close()
	} else if file != nil {
		_ = file.Close() // bbolt leaves it open if it panics
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("%w (%s), so stop that one first", ErrInUse, path)
	}
	if _, system := errors.AsType[*fs.PathError](err); errors.Is(err, errNewer) || system && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot open the slashing database: %w", err)
	}
	return nil, fmt.Errorf("%w (%s: %v), so run `dvnode slashing recover`", ErrLost, path, cause(err))
}

func cause(err error) string {
	if errors.Is(err, fs.ErrNotExist) {
		return "no such file"
	}
	return err.Error()
}

// openExisting keeps bbolt from making a new database where the file is missing or empty.
func openExisting(path string, flag int) (*os.File, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		return nil, errors.New("the file is empty")
	}
	return os.OpenFile(path, flag&^os.O_CREATE, 0)
}

// guarded turns into errors the panics and memory faults with which bbolt meets a damaged file.
func guarded(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil {
			err = errors.New("a page is damaged")
		}
	}()
	return work()
}

func (db *DB) load(tx *bolt.Tx) error {
	node, validators := tx.Bucket([]byte(nodeBucket)), tx.Bucket([]byte(validatorsBucket))
	if node == nil || validators == nil {
		return errDamaged
	}
	if version := node.Get([]byte(versionKey)); len(version) != 1 || version[0] < formatVersion {
		return errDamaged
	} else if version[0] > formatVersion {
		return errNewer
	}
	loaded, err := decode[state]([]byte(stateKey), node.Get([]byte(stateKey)))
	if err != nil {
		return err
	}
	db.state.Store(&loaded)
	var previous []byte
	return validators.ForEach(func(key, data []byte) error {
		// A record that a search cannot find would read as a validator that has signed nothing.
		if bytes.Compare(previous, key) >= 0 || validators.Get(key) == nil {
			return errDamaged
		}
		previous = key
		_, err := decode[record](key, data)
		return err
	})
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
func (db *DB) update(changeState func(*state) error, changeRecords func(*state, *bolt.Bucket) error) error {
	db.writing.Lock()
	defer db.writing.Unlock()
	next := *db.state.Load()
	if changeState != nil {
		if err := changeState(&next); err != nil {
			return err
		}
	}
	err := guarded(func() error {
		return db.bolt.Update(func(tx *bolt.Tx) error {
			if changeRecords != nil {
				if err := changeRecords(&next, tx.Bucket([]byte(validatorsBucket))); err != nil {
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
		s.GenesisMillis, s.SlotDuration, s.SlotsPerEpoch = chain.Genesis.UnixMilli(), chain.SlotDuration, chain.SlotsPerEpoch
		s.settleRecovery()
		return s.pin("the beacon node", chain.GenesisValidatorsRoot)
	}, nil)
}

// GenesisValidatorsRoot returns the root of the database's chain, once that is pinned.
func (db *DB) GenesisValidatorsRoot() (root phase0.Root, pinned bool) {
	s := db.state.Load()
	return s.Root, s.Pinned
}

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
// and target up to the end of now's epoch. A database with no clock yet works that out in [DB.Bind].
func (db *DB) Recover(now time.Time) error {
	return db.update(func(s *state) error {
		s.RecoveredMillis = max(s.RecoveredMillis, now.UnixMilli())
		s.settleRecovery()
		return nil
	}, nil)
}
