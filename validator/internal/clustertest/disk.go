package clustertest

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// snapshot reads the data directory's files, but for the keystores, which a node never writes.
func (o *Operator) snapshot() map[string][]byte {
	files := map[string][]byte{}
	o.cluster.Check(filepath.WalkDir(o.Config.DataDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && !strings.HasPrefix(entry.Name(), "keystore-") {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}

// restore undoes what a node wrote as it shut down, which one that is killed has no time for.
func (o *Operator) restore(files map[string][]byte) {
	now := o.snapshot()
	for path := range now {
		if _, existed := files[path]; !existed {
			o.cluster.Check(os.Remove(path))
		}
	}
	for path, content := range files {
		if present, exists := now[path]; !exists || !bytes.Equal(present, content) {
			o.cluster.Check(os.WriteFile(path, content, 0o600))
		}
	}
}

// FillDisk makes every write to the running node's slashing database fail, by putting a descriptor that
// can only read in the place of the node's. Call mend before the node ends.
func (o *Operator) FillDisk() (mend func()) {
	c := o.cluster
	c.Helper()
	o.requireRunning()
	path := filepath.Join(o.Config.DataDir, "slashing.db")
	descriptor := o.descriptorOf(path)
	writable, err := unix.FcntlInt(uintptr(descriptor), unix.F_DUPFD_CLOEXEC, 0) // It keeps the file's lock.
	c.Check(err)
	readOnly, err := os.Open(path)
	c.Check(err)
	defer readOnly.Close()
	c.Check(unix.Dup2(int(readOnly.Fd()), descriptor))
	o.note("disk full")
	return func() {
		o.requireRunning()
		c.Check(unix.Dup2(writable, descriptor))
		c.Check(unix.Close(writable))
		o.note("disk mended")
	}
}

func (o *Operator) descriptorOf(path string) int {
	const mostDescriptors = 1 << 16
	var want, got unix.Stat_t
	o.cluster.Check(unix.Stat(path, &want))
	for descriptor := range mostDescriptors {
		if unix.Fstat(descriptor, &got) == nil && got.Dev == want.Dev && got.Ino == want.Ino {
			return descriptor
		}
	}
	o.cluster.Fatalf("%s is not open", path)
	return -1
}
