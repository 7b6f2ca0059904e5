package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const maxBackupDepth = 8

// Holds reports whether a file, which need not exist, would lie in the data directory.
func (m *Member) Holds(path string) bool { return inside(m.Path, filepath.Dir(path)) }

// BackupFiles lists what a backup needs, by its path within the directory. Links are followed. It leaves
// out the slashing database, whose old copy would only look like protection, and key shares that are retired.
func (m *Member) BackupFiles() ([]string, error) { return m.backupFiles(".", 0) }

func (m *Member) backupFiles(folder string, depth int) (names []string, err error) {
	entries, err := os.ReadDir(filepath.Join(m.Path, folder))
	if err == nil && depth > maxBackupDepth {
		err = fmt.Errorf("%s is more than %d folders deep; move what is not dvnode's out of it", m.Path, maxBackupDepth)
	}
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		name := filepath.Join(folder, entry.Name())
		path := filepath.Join(m.Path, name)
		if strings.HasPrefix(entry.Name(), ".") || strings.HasPrefix(name, databaseName) || name == "monitor.json" ||
			name == "lost+found" || folder == keysName && exists(filepath.Join(path, retiredName)) {
			continue
		}
		switch info, err := os.Stat(path); {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return nil, err
		case info.Mode().IsRegular():
			names = append(names, name)
		case info.IsDir():
			more, err := m.backupFiles(name, depth+1)
			if err != nil {
				return nil, err
			}
			names = append(names, more...)
		}
	}
	return names, nil
}

// HasShares reports whether key shares are on disk, and not only in a remote signer or a validator client.
func (m *Member) HasShares() bool {
	_, err := keystoresIn(filepath.Join(m.KeysPath(), sharesName))
	return !errors.Is(err, ErrNoShares)
}
