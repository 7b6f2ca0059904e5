// Package checkup holds the checks of dvnode doctor. Each failure comes with its remedy.
package checkup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/monitor"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	lowSpace = 512 << 20
	// slowWrite is felt in every duty, since a partial signature waits for the slashing database.
	slowWrite = 250 * time.Millisecond
)

func passed(format string, args ...any) status.Finding {
	return status.Finding{Level: status.OK, Text: status.Clean(fmt.Sprintf(format, args...), status.MaxSentence)}
}

func found(level status.Level, text, remedy string) status.Finding {
	return status.Finding{
		Level: level, Text: status.Clean(text, 4*status.MaxSentence),
		Remedy: status.Clean(remedy, 4*status.MaxSentence),
	}
}

// failed splits an error of the form "cause; way out" or "cause, so way out". One without a way out gets the fallback.
func failed(err error, fallback string) status.Finding {
	cause, remedy, ok := strings.Cut(err.Error(), "; ")
	if !ok {
		cause, remedy, _ = strings.Cut(cause, ", so ")
	}
	if remedy == "" {
		return found(status.Fail, err.Error(), fallback)
	}
	return found(status.Fail, cause, strings.ToUpper(remedy[:1])+remedy[1:]+".")
}

// ClusterFile describes the cluster file, which was verified when it was read.
func ClusterFile(m *datadir.Member) status.Finding {
	c := m.Cluster
	return passed("cluster %s on %s is signed by all %d operators, and this is %s; its hash is %s",
		c.Hash.Short(), c.Network, len(c.Operators), status.Operator{Number: m.Self, Name: c.Operators[m.Self].Name},
		c.Hash.Grouped())
}

// Process judges what [monitor.Fetch] returned.
func Process(live *status.Status, err error) status.Finding {
	switch {
	case errors.Is(err, monitor.ErrNotRunning):
		return found(status.Warn, err.Error(), "Start it with dvnode run. The checks below say what it would find.")
	case err != nil:
		return failed(err, "Restart the node.")
	}
	return passed("dvnode %s has been running for %s", live.Operators[live.Self].Version,
		live.Time.Sub(live.Started).Round(time.Second))
}

// Keys checks every key share against the cluster file.
func Keys(ctx context.Context, m *datadir.Member, options datadir.Options, running bool) status.Finding {
	const restore = "Restore the data directory from a backup, as docs/deployment.md describes."
	if err := m.CheckNotRetired(); err != nil {
		return failed(err, restore)
	}
	if _, err := m.ReadConsensusKey(); err != nil {
		return failed(err, restore)
	}
	shares := status.Count(len(m.Cluster.Validators), "validator")
	if options.Remote != nil {
		if err := options.Remote.Check(ctx, m.PublicShares()); err != nil {
			return failed(err, "Start the remote signer with this operator's shares, "+
				"and check the --remote-signer flags.")
		}
		return passed("the remote signer holds this operator's share of %s", shares)
	}
	if running && options.PasswordFile == "" && datadir.Locked(m.Path) {
		return passed("the shares are locked, and the running node checked them when it started")
	}
	if _, err := m.ReadShares(ctx, options); options.ValidatorClient && errors.Is(err, datadir.ErrNoShares) {
		return found(status.Warn, "the key shares are only in the validator client",
			"Put them back in the data directory to approve anything, or to register with builders.")
	} else if err != nil {
		return failed(err, restore)
	}
	return passed("the consensus key and this operator's share of %s match the cluster file", shares)
}

// Database checks that the slashing database opens, and returns the chain that it is pinned to, if any.
func Database(m *datadir.Member) (status.Finding, phase0.Root) {
	db, err := (&datadir.Dir{Path: m.Path}).OpenDatabase(m.Cluster.Network)
	if errors.Is(err, slashing.ErrInUse) {
		return passed("the slashing database is open in another dvnode process"), phase0.Root{}
	} else if err != nil {
		return failed(err, "Run doctor as the user that runs the node."), phase0.Root{}
	}
	defer db.Close()
	root, _ := db.GenesisValidatorsRoot()
	return passed("the slashing database is in order"), root
}

// Doppelganger tells of a sighting that would keep a stopped node from signing.
func Doppelganger(dir string) []status.Finding {
	switch sighting, err := doppelganger.Sighting(dir); {
	case err != nil:
		return []status.Finding{failed(err, "Restore that file from a backup.")}
	case sighting != "":
		return []status.Finding{found(status.Fail,
			"nothing will be signed, because the doppelganger watch saw that "+sighting,
			"Stop the client that still has the original keys, for good. Then run dvnode doppelganger clear.")}
	}
	return nil
}

// Modes checks that the data directory is its owner's alone.
func Modes(dir string) status.Finding {
	top, err := os.Stat(dir)
	if err != nil {
		return failed(err, "Check the path.")
	}
	owner := top.Sys().(*syscall.Stat_t).Uid
	quoted := "'" + strings.ReplaceAll(dir, "'", `'\''`) + "'"
	finding := passed("only their owner can read the secrets")
	if top.Mode().Perm()&0o077 != 0 {
		finding = found(status.Warn, fmt.Sprintf("other users can look into %s (mode %#o)", dir, top.Mode().Perm()),
			"Run: chmod -R go-rwx "+quoted)
	}
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if name == "lost+found" {
			return fs.SkipDir
		} else if err != nil {
			return err
		}
		secret := name == "identity.json" || name == "slashing.db" || strings.HasPrefix(name, "shares-password.") ||
			strings.HasPrefix(name, "keys/")
		if !secret || entry.IsDir() {
			return nil
		}
		path := filepath.Join(dir, name)
		switch info, err := os.Stat(path); {
		case err != nil:
			return err
		case info.Mode().Perm()&0o077 != 0:
			finding = found(status.Fail, fmt.Sprintf("%s is open to other users (mode %#o)", path, info.Mode().Perm()),
				"Run: chmod -R go-rwx "+quoted)
		case info.Sys().(*syscall.Stat_t).Uid != owner:
			finding = found(status.Fail, path+" has another owner than the data directory",
				fmt.Sprintf("Run as root: chown -R %d %s", owner, quoted))
		default:
			return nil
		}
		return fs.SkipAll
	})
	if err != nil {
		return failed(err, "Run doctor as the user that runs the node, who must own the whole data directory.")
	}
	return finding
}

// Disk checks that the data directory has room, and takes a durable write in good time.
func Disk(dir string) status.Finding {
	var disk syscall.Statfs_t
	began := time.Now()
	if err := errors.Join(syscall.Statfs(dir, &disk), tryWrite(dir)); err != nil {
		return found(status.Fail,
			"the data directory cannot be written, and without that nothing is signed: "+err.Error(),
			"Free some space, and check that the disk is mounted for writing and that this user owns the directory.")
	}
	took, free := time.Since(began).Round(100*time.Microsecond), disk.Bavail*uint64(disk.Bsize)
	switch {
	case free < lowSpace:
		return found(status.Warn, fmt.Sprintf("the disk has only %d MiB free", free>>20),
			"Free some space: a node whose disk is full signs nothing.")
	case took > slowWrite:
		return found(status.Warn, fmt.Sprintf("the disk took %s for one durable write", took),
			"If it often does, move the data directory to a faster or quieter disk.")
	}
	return passed("the disk has %.1f GiB free, and took %s for a durable write", float64(free)/(1<<30), took)
}

func tryWrite(dir string) error {
	file, err := os.CreateTemp(dir, ".doctor-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if _, err := file.Write(make([]byte, 4096)); err != nil {
		return err
	}
	return file.Sync()
}
