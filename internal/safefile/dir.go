package safefile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"
)

const (
	partialSuffix = ".partial"
	// File systems commit concurrent flushes together.
	concurrentSyncs = 64
)

// Dir is a folder that is built aside and then appears whole.
type Dir struct {
	path  string // as the user gave it
	final string
	aside string
	lock  *os.File
}

// NewDir starts a folder at path, which must be absent or empty. Write plain
// files under Aside, then Commit; defer Discard. What a killed process left
// aside for the same path is removed.
func NewDir(path string) (*Dir, error) {
	final, err := filepath.Abs(path)
	if err != nil {
		return nil, writeError(path, err)
	}
	if target, err := filepath.EvalSymlinks(final); err == nil {
		final = target
	}
	d := &Dir{path: path, final: final}
	name := "." + filepath.Base(final) + partialSuffix
	d.aside = filepath.Join(filepath.Dir(final), name)

	entries, err := os.ReadDir(final)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = os.MkdirAll(filepath.Dir(final), 0o700)
	case err == nil:
		for _, entry := range entries {
			if entry.Name() != name && entry.Name() != "lost+found" {
				return nil, fmt.Errorf("%s already holds %s, and nothing is ever overwritten; "+
					"choose a new or empty folder", path, entry.Name())
			}
		}
		if len(entries) > 0 || !replaceable(final) {
			d.aside = filepath.Join(final, name)
		}
	}
	if err == nil {
		err = d.claim()
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, fmt.Errorf("another process is writing %s; wait for it or choose another folder", path)
	} else if err != nil {
		return nil, writeError(path, err)
	}
	return d, nil
}

// replaceable reports whether another folder can be renamed over dir. A mount
// point cannot be, and the user's shell would be left in a deleted folder.
func replaceable(dir string) bool {
	const writable = 0x2
	var self, parent, current syscall.Stat_t
	return syscall.Stat(dir, &self) == nil && syscall.Stat(filepath.Dir(dir), &parent) == nil &&
		self.Dev == parent.Dev && int(self.Uid) == os.Geteuid() &&
		syscall.Access(filepath.Dir(dir), writable) == nil &&
		(syscall.Stat(".", &current) != nil || current.Dev != self.Dev || current.Ino != self.Ino)
}

// claim makes the folder aside this process's own, and empty.
func (d *Dir) claim() error {
	if err := os.Mkdir(d.aside, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	lock, err := os.OpenFile(d.aside, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	if err := emptyLocked(lock); err != nil {
		lock.Close()
		return err
	}
	d.lock = lock
	return nil
}

func emptyLocked(dir *os.File) error {
	if err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		return err
	}
	held, err := dir.Stat()
	if err != nil {
		return err
	}
	if named, err := os.Stat(dir.Name()); err != nil || !os.SameFile(held, named) {
		return syscall.EWOULDBLOCK // Its last holder has just committed it.
	}
	if owner := int(held.Sys().(*syscall.Stat_t).Uid); owner != os.Geteuid() && owner != 0 {
		return syscall.EACCES // Another user could read what is put here.
	}
	names, err := dir.Readdirnames(0)
	for _, name := range names {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir.Name(), name)))
	}
	return err
}

// Aside is where the folder's content is to be written.
func (d *Dir) Aside() string { return d.aside }

// Explain rewords a full disk met while writing under Aside.
func (d *Dir) Explain(err error) error {
	if isFull(err) {
		return writeError(d.path, err)
	}
	return err
}

// Commit flushes the content and moves it into place. That is one rename,
// unless the folder cannot be replaced; then its entries move in one by one,
// those named first and then folders before files, so that a file appears only
// after what it depends on.
func (d *Dir) Commit(first ...string) error {
	if err := SyncTree(d.aside); err != nil {
		return writeError(d.path, err)
	}
	if filepath.Dir(d.aside) != d.final {
		// Unlike os.Rename this replaces a folder, and only an empty one.
		err := syscall.Rename(d.aside, d.final)
		if err == nil {
			d.release()
			return writeError(d.path, Sync(filepath.Dir(d.final)))
		}
		return writeError(d.path, err)
	}
	entries, err := os.ReadDir(d.aside)
	if err != nil {
		return writeError(d.path, err)
	}
	slices.SortStableFunc(entries, func(a, b fs.DirEntry) int {
		return cmp.Or(cmp.Compare(slices.Index(first, b.Name()), slices.Index(first, a.Name())),
			cmp.Compare(b.Type(), a.Type()))
	})
	aside := d.aside
	defer d.release() // From here on, what is aside completes what has moved.
	for _, entry := range entries {
		if err := os.Rename(filepath.Join(aside, entry.Name()), filepath.Join(d.final, entry.Name())); err != nil {
			return fmt.Errorf("cannot finish %s (%w); move the rest there from %s", d.path, err, aside)
		}
	}
	return writeError(d.path, errors.Join(os.Remove(aside), Sync(d.final)))
}

// Discard removes what is aside. After Commit it does nothing.
func (d *Dir) Discard() {
	if d.lock != nil {
		_ = os.RemoveAll(d.aside) // The next NewDir tries again.
		d.release()
	}
}

func (d *Dir) release() {
	d.lock.Close()
	d.lock = nil
}

// SyncTree flushes a folder and all that is in it.
func SyncTree(root string) error {
	var group errgroup.Group
	group.SetLimit(concurrentSyncs)
	err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err == nil {
			group.Go(func() error { return Sync(path) })
		}
		return err
	})
	return errors.Join(err, group.Wait())
}
