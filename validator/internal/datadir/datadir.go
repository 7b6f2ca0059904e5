// Package datadir is one operator's data directory:
//
//	identity.json         the operator's network identity
//	cluster.json          the cluster file, which says which keys are in force
//	slashing.db           what the validators have signed
//	shares-password.txt   opens the shares; shares-password.json in its place if they are locked
//	keys/HASH/            the keys of the cluster with that hash
//
// Keys are never overwritten. A ceremony writes new ones beside the old, and
// replacing cluster.json then puts all of them in force at once.
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	identityName = "identity.json"
	clusterName  = "cluster.json"
	databaseName = "slashing.db"
	keysName     = "keys"

	maxSmallFileSize = 64 << 10
)

// The states of a directory that callers tell apart.
var (
	ErrInUse     = errors.New("is in use by another dvnode process")
	ErrNoCluster = errors.New("has no cluster file yet")
	ErrNoShares  = errors.New("holds no shares")
)

// Dir is a data directory that this process alone may change, until Close.
type Dir struct {
	Path     string
	Identity *p2p.Identity
	lock     *os.File
}

// Lock takes a data directory that has at least an identity. It locks the
// folder itself, which holds even if the slashing database is deleted.
func Lock(path string) (*Dir, error) {
	identity, err := ReadIdentity(path)
	if err != nil {
		return nil, err
	}
	lock, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := lockExclusively(lock); err != nil {
		lock.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("the data directory %s %w; stop that one first", path, ErrInUse)
		}
		return nil, fmt.Errorf("cannot lock %s (%w); keep the data directory on a local disk", path, err)
	}
	return &Dir{path, identity, lock}, nil
}

// lockExclusively outlasts the instant for which InUse holds the lock.
func lockExclusively(dir *os.File) error {
	for tries := 1; ; tries++ {
		err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) || tries == 10 {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// InUse reports whether a process holds a data directory, and keeps none from taking it.
func InUse(path string) bool {
	dir, err := os.Open(path)
	if err != nil {
		return false
	}
	defer dir.Close()
	defer func() { _ = syscall.Flock(int(dir.Fd()), syscall.LOCK_UN) }() // as in Close
	return errors.Is(syscall.Flock(int(dir.Fd()), syscall.LOCK_SH|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}

// Close releases the directory.
func (d *Dir) Close() error {
	// A child process that is starting holds a copy of the descriptor for a moment.
	return errors.Join(syscall.Flock(int(d.lock.Fd()), syscall.LOCK_UN), d.lock.Close())
}

type identityFile struct {
	stored.Header
	Seed userfile.Hex `json:"seed"`
}

func identityFormat() stored.Header { return stored.Header{Format: "dvnode-identity", Version: 1} }

// ReadIdentity returns the operator's identity. It needs no lock.
func ReadIdentity(dir string) (*p2p.Identity, error) {
	var file identityFile
	path := filepath.Join(dir, identityName)
	err := stored.Read(path, maxSmallFileSize, identityFormat(), &file)
	switch {
	case errors.Is(err, fs.ErrNotExist) && exists(filepath.Join(dir, clusterName)):
		return nil, fmt.Errorf("%s is missing; restore it from a backup", path)
	case errors.Is(err, fs.ErrNotExist) && exists(filepath.Join(dir, NodeName(0), identityName)):
		return nil, fmt.Errorf("%s holds a whole cluster; name one operator's data directory, such as %s",
			dir, filepath.Join(dir, NodeName(0)))
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
		return nil, fmt.Errorf("%s is not a data directory; "+
			"check the path, or make one with 'dvnode create cluster' or 'dvnode identity'", dir)
	case err != nil:
		return nil, err
	}
	identity, err := p2p.NewIdentity(file.Seed)
	if err != nil {
		return nil, fmt.Errorf("%s is damaged; restore it from a backup", path)
	}
	return identity, nil
}

// KeepIdentity stores identity in dir, which it makes if need be, unless dir
// has one already. It returns the one that is stored.
func KeepIdentity(dir string, identity *p2p.Identity) (*p2p.Identity, error) {
	path := filepath.Join(dir, identityName)
	if !exists(path) && !exists(filepath.Join(dir, clusterName)) {
		if err := makeFolder(dir); err != nil {
			return nil, err
		}
		err := stored.Create(path, identityFile{identityFormat(), identity.Seed()})
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
	}
	return ReadIdentity(dir)
}

// Member is an operator's place in its cluster.
type Member struct {
	Path     string
	Identity *p2p.Identity
	Cluster  *cluster.Cluster
	Self     int
}

// Inspect reads who the operator is. It needs no lock, and opens no share.
func Inspect(dir string) (*Member, error) {
	identity, err := ReadIdentity(dir)
	if err != nil {
		return nil, err
	}
	return (&Dir{Path: dir, Identity: identity}).Member()
}

// Member reads the cluster file. Without one, the error matches ErrNoCluster.
func (d *Dir) Member() (*Member, error) {
	c, err := cluster.Read(filepath.Join(d.Path, clusterName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s %w; finish 'dvnode dkg', or copy %s from another operator",
			d.Path, ErrNoCluster, clusterName)
	} else if err != nil {
		return nil, err
	}
	return d.memberOf(c)
}

func (d *Dir) memberOf(c *cluster.Cluster) (*Member, error) {
	self, ok := c.Index(d.Identity.Public())
	if !ok {
		return nil, fmt.Errorf("the identity in %s is not one of cluster %s's operators; "+
			"restore %s and %s from one backup",
			d.Path, c.Hash.Short(), identityName, clusterName)
	}
	return &Member{d.Path, d.Identity, c, self}, nil
}

// NodeName is the name of an operator's directory in a cluster made on one machine.
func NodeName(operator int) string { return fmt.Sprint("node", operator) }

// exists errs on the side of yes, so that what cannot be read is not taken for absent.
func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}

func makeFolder(path string) error {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return fmt.Errorf("cannot make the folder %s: %w", path, err)
	}
	return safefile.Sync(filepath.Dir(filepath.Clean(path)))
}
