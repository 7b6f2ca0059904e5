package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const retiredName = "retired.json"

// Retirement is the command that made other keys for the same validators.
type Retirement string

// The ways in which shares are retired.
const (
	Combined Retirement = "combine"
	Reshared Retirement = "reshare"
)

type retiredFile struct {
	stored.Header
	By   Retirement `json:"by"`
	Time time.Time  `json:"time"`
}

func retiredFormat() stored.Header { return stored.Header{Format: "dvnode-retired", Version: 1} }

func (m *Member) retiredPath() string { return filepath.Join(m.KeysPath(), retiredName) }

// Retired returns what retired the operator's shares, or "" if they may sign.
// A mark that cannot be read is an error, so it too keeps them from signing.
func (m *Member) Retired() (Retirement, error) {
	// Shares that were staged before their predecessors were combined must not sign either.
	if by, _ := m.readMark(filepath.Join(m.Path, keysName, m.Cluster.Previous.Short(), retiredName)); by == Combined {
		return by, nil
	}
	return m.readMark(m.retiredPath())
}

func (m *Member) readMark(path string) (Retirement, error) {
	var file retiredFile
	err := stored.Read(path, maxSmallFileSize, retiredFormat(), &file)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", nil
	case errors.Is(err, fs.ErrPermission):
		return "", fmt.Errorf("this user may not read %s; make all of %s belong to the user that runs the node",
			filepath.Dir(path), m.Path)
	case err != nil || file.By == "":
		return "", fmt.Errorf("the shares in %s are retired, by a mark that cannot be read (%s); "+
			"use the keys that replaced them", m.Path, path)
	}
	return file.By, nil
}

// CheckNotRetired returns an error unless the operator's shares may sign.
func (m *Member) CheckNotRetired() error {
	by, err := m.Retired()
	if by == "" {
		return err
	}
	remedy := "use the keys that replaced them"
	if by == Reshared {
		remedy += " or, if the reshare did not finish here, run it again"
	}
	return fmt.Errorf("the shares in %s were retired by 'dvnode %s', "+
		"and signing with them could get the validators slashed; %s", m.Path, by, remedy)
}

// Retire keeps the shares from signing again. Doing so twice for one reason changes nothing.
func (d *Dir) Retire(m *Member, by Retirement) error {
	if earlier, _ := m.Retired(); earlier == by {
		return nil
	}
	if err := m.CheckNotRetired(); err != nil {
		return err
	}
	return stored.Create(m.retiredPath(), retiredFile{retiredFormat(), by, time.Now().UTC().Truncate(time.Second)})
}

// Reinstate undoes a Retire whose new keys never came to exist.
func (d *Dir) Reinstate(m *Member) error {
	return errors.Join(os.Remove(m.retiredPath()), safefile.Sync(m.KeysPath()))
}
