package datadir

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// CheckUser keeps root from filling a folder of the data directory that a node which runs as another user
// could not read then. The folder's owner, or the directory's until there is one, is taken for that user.
func CheckUser(dir, folder string) error {
	info, err := os.Stat(folder)
	if err != nil {
		if info, err = os.Stat(dir); err != nil {
			return err
		}
	}
	if owner := info.Sys().(*syscall.Stat_t).Uid; owner != 0 && os.Geteuid() == 0 {
		return fmt.Errorf("%s belongs to user %d, whose node could not read what root writes there; "+
			"put sudo -u '#%d' before the command", dir, owner, owner)
	}
	return nil
}

// CheckUserForKeys is CheckUser for a command that is going to write keys.
func (d *Dir) CheckUserForKeys() error { return CheckUser(d.Path, filepath.Join(d.Path, keysName)) }
