package approval

import (
	"cmp"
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
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const maxBookSize = 64 << 20

// Book is a ledger and the file that keeps it. A node and any number of commands may each have one open.
type Book struct {
	*Ledger
	path string
	// file and filed are the file's state, and its content's digest, when it was last read.
	file  fs.FileInfo
	filed cluster.Hash
}

type bookFile struct {
	stored.Header
	Won []era `json:"won,omitempty"`
	records
}

func bookFormat() stored.Header { return stored.Header{Format: "dvnode-approvals", Version: 1} }

// folder is a new one after a reshare, because approvals are given in one cluster file's name.
func folder(m *datadir.Member) string {
	return filepath.Join(m.Path, "approvals", m.Cluster.Hash.Short())
}

// CheckUser keeps root from writing files that a node which runs as another user could not read.
func CheckUser(m *datadir.Member) error { return datadir.CheckUser(m.Path, folder(m)) }

// Open reads the approvals in a data directory, and writes nothing.
func Open(m *datadir.Member) (*Book, error) {
	b := &Book{Ledger: newLedger(m), path: filepath.Join(folder(m), "approvals.json")}
	return b, b.read()
}

// InForce returns a data directory's settings, with the changes that have been approved.
func InForce(m *datadir.Member) (cluster.Settings, error) {
	b, err := Open(m)
	return b.InForce(), err
}

// stale reports whether the file and the ledger may differ.
func (b *Book) stale() bool {
	info, err := os.Stat(b.path)
	if err != nil || b.file == nil {
		return b.file != nil || !errors.Is(err, fs.ErrNotExist) || b.Digest() != b.filed
	}
	return !os.SameFile(info, b.file) || !info.ModTime().Equal(b.file.ModTime()) || info.Size() != b.file.Size() || b.Digest() != b.filed
}

func (b *Book) read() error {
	info, _ := os.Stat(b.path) // If it is replaced after this, it is only read once more.
	var file bookFile
	err := stored.Read(b.path, maxBookSize, bookFormat(), &file)
	if errors.Is(err, fs.ErrNotExist) {
		b.file, b.filed = nil, cluster.Hash{}
		return nil
	}
	alone := newLedger(b.member)
	if err == nil {
		if err = cmp.Or(file.mergeInto(alone), file.mergeInto(b.Ledger)); err != nil {
			err = fmt.Errorf("%s is damaged: %w", b.path, err)
		}
	}
	if err != nil {
		return fmt.Errorf("%w, or move it away and the node fetches the approvals again from the other operators", err)
	}
	b.file, b.filed = info, alone.Digest()
	return nil
}

func (f *bookFile) mergeInto(l *Ledger) error {
	for _, won := range f.Won {
		if err := l.mergeMotion(won.motion, won.Learned); err != nil {
			return err
		}
	}
	return l.merge(f.records, time.Now())
}

// Update takes in what others have written to the file, makes a change, and writes the result.
// If that fails the change is dropped, so that nothing is passed on which a restart would forget.
func (b *Book) Update(change func(*Ledger) error) error {
	dir := filepath.Dir(b.path)
	if err := makeFolder(dir, b.member.Path); err != nil {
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
	if err := b.read(); err != nil {
		return err
	}
	changed := b.clone()
	if err := change(changed); err != nil {
		return err
	}
	if changed.Digest() != b.filed {
		won := slices.DeleteFunc(slices.Clone(changed.eras), func(e era) bool { return e.Signatures == nil })
		text, err := json.Marshal(bookFile{bookFormat(), won, changed.records()})
		if err == nil {
			err = safefile.Replace(b.path, append(text, '\n'), 0o600)
		}
		if err != nil {
			return fmt.Errorf("cannot keep the approvals: %w", err)
		}
		b.file, _ = os.Stat(b.path)
	}
	b.Ledger, b.filed = changed, changed.Digest()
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
