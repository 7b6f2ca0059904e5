package datadir

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

func (d *Dir) databasePath() string { return filepath.Join(d.Path, databaseName) }

// OpenDatabase opens the slashing database, and pins it to a named network.
func (d *Dir) OpenDatabase(network cluster.Network) (*slashing.DB, error) {
	return openDatabase(d.databasePath(), network)
}

func openDatabase(path string, network cluster.Network) (*slashing.DB, error) {
	db, err := slashing.Open(path)
	if err != nil {
		return nil, err
	}
	chain, known := network.Chain()
	switch root, pinned := db.GenesisValidatorsRoot(); {
	case known && !pinned:
		err = db.Bind(chain)
	case known && root != chain.GenesisValidatorsRoot:
		err = fmt.Errorf("%s is of another network than %s; move it away and run 'dvnode slashing recover'",
			path, network)
	}
	if err != nil {
		db.Close()
		return nil, err
	}
	return db, nil
}

// RecoverDatabase makes the slashing database refuse everything up to the end
// of now's epoch. It keeps what a readable one holds. A damaged one is kept
// under the name that it returns.
func (d *Dir) RecoverDatabase(network cluster.Network, now time.Time) (damaged string, err error) {
	path := d.databasePath()
	if err := recoverDatabase(path, network, now); !errors.Is(err, slashing.ErrLost) {
		return "", err
	}
	// An empty database would allow anything, so it gets its name only once it refuses.
	aside := filepath.Join(d.Path, "."+databaseName+".partial")
	_ = os.Remove(aside) // left by a recovery that was killed
	defer os.Remove(aside)
	if err := slashing.Create(aside, phase0.Root{}); err != nil {
		return "", err
	}
	if err := recoverDatabase(aside, network, now); err != nil {
		return "", err
	}
	if exists(path) {
		damaged = fmt.Sprintf("%s.damaged-%d", path, now.UnixMilli())
		if err := os.Rename(path, damaged); err != nil {
			return "", err
		}
	}
	if err := os.Rename(aside, path); err != nil {
		return "", err
	}
	return damaged, safefile.Sync(d.Path)
}

func recoverDatabase(path string, network cluster.Network, now time.Time) error {
	db, err := openDatabase(path, network)
	if err != nil {
		return err
	}
	return errors.Join(db.Recover(now), db.Close())
}

// Import raises the database's watermarks to those of history, all or none.
func (d *Dir) Import(network cluster.Network, history slashing.History, now time.Time) error {
	db, err := d.OpenDatabase(network)
	if err != nil {
		return err
	}
	defer db.Close()
	// A history about nobody must not pin the chain.
	if err := db.Plausible(history, now); err != nil || len(history.Validators) == 0 {
		return err
	}
	return db.Import(history)
}

// Export returns what the cluster's validators have signed here.
func (d *Dir) Export(c *cluster.Cluster) (slashing.History, error) {
	db, err := d.OpenDatabase(c.Network)
	if err != nil {
		return slashing.History{}, err
	}
	defer db.Close()
	return db.Export(c.PublicKeys())
}
