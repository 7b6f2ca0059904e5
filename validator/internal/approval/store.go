package approval

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const maxStoreSize = 64 << 20

// Store is a ledger and the file that keeps it. A node and any number of commands may each have one open.
type Store struct {
	*Ledger
	path string
	// The file as it was last read or written: its state, the hash of its text, and the digest of what it holds.
	file  fs.FileInfo
	text  cluster.Hash
	filed Digest
}

type storeFile struct {
	stored.Header
	Won []era `json:"won,omitempty"`
	records
}

// storeFormat stays at the first version, since the first release reads the file rightly and skips what it lacks.
func storeFormat() stored.Header { return stored.Header{Format: "dvnode-approvals", Version: 1} }

// folder is a new one after a reshare, because approvals are given in one cluster file's name.
func folder(m *datadir.Member) string {
	return filepath.Join(m.Path, "approvals", m.Cluster.Hash.Short())
}

// CheckUser keeps root from writing files that a node which runs as another user could not read.
func CheckUser(m *datadir.Member) error { return datadir.CheckUser(m.Path, folder(m)) }

// Open reads the approvals in a data directory, and writes nothing.
func Open(m *datadir.Member) (*Store, error) {
	s := &Store{Ledger: newLedger(m), path: filepath.Join(folder(m), "approvals.json")}
	return s, s.read()
}

// InForce returns a data directory's settings, with the changes that have been approved.
func InForce(m *datadir.Member) (cluster.Settings, error) {
	s, err := Open(m)
	return s.InForce(), err
}

// stale reports whether the file and the ledger may differ.
func (s *Store) stale() bool {
	if s.Digest() != s.filed {
		return true
	}
	info, err := os.Stat(s.path)
	if err != nil || s.file == nil {
		return s.file != nil || !errors.Is(err, fs.ErrNotExist)
	}
	return !os.SameFile(info, s.file) || !info.ModTime().Equal(s.file.ModTime()) || info.Size() != s.file.Size()
}

func (s *Store) read() error {
	info, _ := os.Stat(s.path) // If it is replaced after this, it is only read once more.
	text, err := userfile.Read(s.path, maxStoreSize)
	if errors.Is(err, fs.ErrNotExist) {
		s.file, s.text, s.filed = nil, cluster.Hash{}, newLedger(s.member).Digest()
		return nil
	}
	if err == nil && sha256.Sum256(text) != s.text { // Otherwise its signatures have been verified.
		err = s.absorb(text)
	}
	if err != nil {
		return fmt.Errorf("%w, or move it away and the node fetches the approvals again from the other operators", err)
	}
	s.file = info
	return nil
}

func (s *Store) absorb(text []byte) error {
	var file storeFile
	if err := stored.Parse(text, storeFormat(), &file); err != nil {
		return fmt.Errorf("cannot read %s: %w", s.path, err)
	}
	alone := newLedger(s.member)
	if err := cmp.Or(file.mergeInto(alone), file.mergeInto(s.Ledger)); err != nil {
		return fmt.Errorf("%s is damaged: %w", s.path, err)
	}
	s.text, s.filed = sha256.Sum256(text), alone.Digest()
	return nil
}

func (f *storeFile) mergeInto(l *Ledger) error {
	for _, won := range f.Won {
		// It may have won here before the ledger turned strict.
		if err := l.mergeMotionIf(true, won.motion, won.Learned); err != nil {
			return err
		}
	}
	return l.merge(f.records, time.Now())
}

// Update takes in what others have written to the file, makes a change, and writes the result.
// If that fails the change is dropped, so that nothing is passed on which a restart would forget.
func (s *Store) Update(change func(*Ledger) error) error {
	dir := filepath.Dir(s.path)
	if err := makeFolder(dir, s.member.Path); err != nil {
		return err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return fmt.Errorf("cannot lock %s: %w", dir, err)
	}
	if err := s.read(); err != nil {
		return err
	}
	changed := s.clone()
	if err := change(changed); err != nil {
		return err
	}
	if changed.Digest() != s.filed {
		won := slices.DeleteFunc(slices.Clone(changed.eras), func(e era) bool { return e.Signatures == nil })
		text, err := json.Marshal(storeFile{storeFormat(), won, changed.records()})
		if text = append(text, '\n'); err == nil {
			err = safefile.Replace(s.path, text, 0o600)
		}
		if err != nil {
			return fmt.Errorf("cannot keep the approvals: %w", err)
		}
		s.file, _ = os.Stat(s.path)
		s.text = sha256.Sum256(text)
	}
	s.Ledger, s.filed = changed, changed.Digest()
	return nil
}

func makeFolder(dir, dataDir string) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("cannot keep the approvals: %w", err)
	}
	return cmp.Or(safefile.Sync(filepath.Dir(dir)), safefile.Sync(dataDir))
}
