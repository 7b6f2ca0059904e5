package doppelganger

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/status"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	fileName    = "doppelganger.json"
	maxFileSize = 4 << 10
)

// record is how a watch ended. One that is under way leaves none, so a restart begins it again.
type record struct {
	stored.Header
	Finished time.Time `json:"finished,omitzero"`
	Sighting *sighting `json:"sighting,omitempty"`
	// Restored asks for a watch, also of keys that were never split: they may have been replaced since the backup.
	Restored bool `json:"restored,omitempty"`
}

// sighting is the chain's word that validators were live while this operator signed nothing.
type sighting struct {
	Time       time.Time     `json:"time"`
	Epoch      userfile.Uint `json:"epoch"`
	Validators userfile.Uint `json:"validators"`
	// Index is the first of them.
	Index userfile.Uint `json:"index"`
}

func (s *sighting) String() string {
	who := fmt.Sprintf("validator %d was", s.Index)
	if s.Validators > 1 {
		who = fmt.Sprintf("validator %d and %s were", s.Index, status.Count(int(s.Validators-1), "other"))
	}
	return fmt.Sprintf("%s live elsewhere in epoch %d", who, s.Epoch)
}

func format() stored.Header { return stored.Header{Format: "dvnode-doppelganger", Version: 1} }

func read(dataDir string) (r record, err error) {
	err = stored.Read(filepath.Join(dataDir, fileName), maxFileSize, format(), &r)
	if errors.Is(err, fs.ErrNotExist) {
		return record{}, nil
	} else if err != nil {
		return record{}, fmt.Errorf("%w, or delete it and the node watches again", err)
	}
	return r, nil
}

func (r record) write(dataDir string) error {
	r.Header = format()
	return stored.Replace(filepath.Join(dataDir, fileName), r)
}

// Sighting describes the sighting that stands in a data directory, and is empty if none does.
func Sighting(dataDir string) (string, error) {
	r, err := read(dataDir)
	if r.Sighting == nil {
		return "", err
	}
	return r.Sighting.String(), nil
}

// Clear drops a sighting. The node, whether it runs or not, then watches from the beginning.
func Clear(dataDir string) error {
	if r, err := read(dataDir); r.Sighting == nil {
		return err
	} else if r.Restored {
		return record{Restored: true}.write(dataDir)
	}
	if err := os.Remove(filepath.Join(dataDir, fileName)); err != nil {
		return err
	}
	return safefile.Sync(dataDir)
}

// Restored prepares a data directory that has come from a backup. If the other operators vouch that its keys
// are in force, a sighting in it is out of date. If they do not, the node watches.
func Restored(dataDir string, vouched bool) error {
	if r, err := read(dataDir); vouched && err == nil && !r.Finished.IsZero() {
		return nil
	}
	return record{Restored: !vouched}.write(dataDir)
}
