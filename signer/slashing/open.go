package slashing

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// The ways in which [Open] refuses a database.
var (
	ErrLost  = errors.New("the slashing database is missing or damaged")
	ErrInUse = errors.New("the slashing database is in use by another process")
)

var errNewer = errors.New("a later version of dvnode wrote it, so upgrade")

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

// Open opens a database and checks its pages and records. It never creates one, because an empty database
// in place of a lost one would allow anything.
func Open(path string) (*DB, error) {
	var file *os.File
	db := &DB{written: &written{marks: map[tbls.PublicKey]Watermarks{}}}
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
		if err := checkPages(file, db.bolt.Info().PageSize); err != nil {
			return err
		}
		return db.bolt.View(db.load)
	})
	if err == nil {
		db.raiseHighest(db.written.marks)
		return db, nil
	}
	if db.bolt != nil {
		_ = db.bolt.Close()
	} else if file != nil {
		// If bbolt panics it leaves the file open and mapped, and the mapping would keep the lock.
		_, _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN), file.Close()
	}
	return nil, whyUnopened(path, err)
}

// whyUnopened calls a database lost only if the file is at fault, since a recovery sets a lost one aside.
func whyUnopened(path string, err error) error {
	_, system := errors.AsType[syscall.Errno](err) // bbolt passes on those of flock and mmap bare
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return fmt.Errorf("%w (%s), so stop that one first", ErrInUse, path)
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New("no such file")
	case system, errors.Is(err, errNewer):
		return fmt.Errorf("cannot open the slashing database %s: %w", path, err)
	}
	return fmt.Errorf("%w (%s: %s), so run `dvnode slashing recover`", ErrLost, path, err.Error())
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
		if len(key) != len(tbls.PublicKey{}) || bytes.Compare(previous, key) >= 0 || validators.Get(key) == nil {
			return errDamaged
		}
		previous = key
		r, err := decode[record](key, data)
		db.written.marks[tbls.PublicKey(key)] = r.Watermarks
		return err
	})
}
