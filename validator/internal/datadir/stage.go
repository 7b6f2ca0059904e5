package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

// stagedName is the unsigned cluster file beside keys that are not yet in force.
const stagedName = "staged-cluster.json"

// Stage puts the keys of a sealed cluster on disk, whole or not at all. They sign
// nothing until Activate. A directory without a cluster gets an empty slashing database.
func (d *Dir) Stage(ctx context.Context, keys Keys, options Options) error {
	m, err := d.memberOf(keys.Cluster)
	if err != nil {
		return err
	}
	if _, err := tbls.NewConsensusKey(m.Cluster.ConsensusKey, m.Self, keys.Consensus); err != nil {
		return err
	}
	if len(keys.Shares) != len(m.Cluster.Validators) || tbls.FirstMismatch(keys.Shares, m.PublicShares()) >= 0 {
		return errors.New("the new shares do not match the new cluster file; run the ceremony again")
	}
	password, err := d.Password(ctx, options.PasswordFile)
	if err != nil {
		return err
	}
	if !exists(filepath.Join(d.Path, clusterName)) && !exists(d.databasePath()) {
		if err := slashing.Create(d.databasePath(), phase0.Root{}); err != nil {
			return err
		}
	}
	if err := makeFolder(filepath.Join(d.Path, keysName)); err != nil {
		return err
	}
	folder, err := safefile.NewDir(m.KeysPath())
	if err != nil {
		return err
	}
	defer folder.Discard()
	err = stored.Create(filepath.Join(folder.Aside(), stagedName), m.Cluster)
	if err == nil {
		err = m.writeKeys(ctx, folder.Aside(), keys, password, options)
	}
	if err != nil {
		return folder.Explain(err)
	}
	return folder.Commit()
}

// Staged returns the operator's place in each cluster that was staged and never put in force.
func (d *Dir) Staged() ([]*Member, error) {
	current, err := d.Member()
	if err != nil && !errors.Is(err, ErrNoCluster) {
		return nil, err
	}
	folders, err := os.ReadDir(filepath.Join(d.Path, keysName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var staged []*Member
	for _, folder := range folders {
		path := filepath.Join(d.Path, keysName, folder.Name())
		if strings.HasPrefix(folder.Name(), ".") || current != nil && path == current.KeysPath() ||
			!exists(filepath.Join(path, stagedName)) || exists(filepath.Join(path, retiredName)) {
			continue
		}
		c, err := cluster.ReadSealed(filepath.Join(path, stagedName))
		if err != nil {
			return nil, err
		}
		m, err := d.memberOf(c)
		if err != nil {
			return nil, err
		}
		staged = append(staged, m)
	}
	return staged, nil
}

// DiscardStaged deletes keys that Staged returned. That is safe only if this
// operator's signature on their cluster never left it.
func (d *Dir) DiscardStaged(staged *Member) error {
	hidden := filepath.Join(d.Path, keysName, "."+staged.Cluster.Hash.Short()+".discarded")
	if err := os.Rename(staged.KeysPath(), hidden); err != nil {
		return err
	}
	return os.RemoveAll(hidden)
}

// Activate puts the staged keys of a cluster that all have signed in force. It
// first retires those of the cluster before. It can be called again after a crash.
func (d *Dir) Activate(c *cluster.Cluster) error {
	if err := c.Verify(); err != nil {
		return fmt.Errorf("the new cluster file is not valid: %w", err)
	}
	next, err := d.memberOf(c)
	if err != nil {
		return err
	}
	if _, err := next.ReadConsensusKey(); err != nil {
		return err
	}
	switch current, err := d.Member(); {
	case errors.Is(err, ErrNoCluster):
	case err != nil:
		return err
	case current.Cluster.Hash == c.Previous:
		if err := d.Retire(current, Reshared); err != nil {
			return err
		}
		// The old shares are of no use without their cluster file.
		if err := stored.Replace(filepath.Join(current.KeysPath(), clusterName), current.Cluster); err != nil {
			return err
		}
	case current.Cluster.Hash != c.Hash:
		return fmt.Errorf("%s belongs to cluster %s, which the new one does not replace; use a new data directory",
			d.Path, current.Cluster.Hash.Short())
	}
	if err := stored.Replace(filepath.Join(d.Path, clusterName), c); err != nil {
		return err
	}
	_ = os.Remove(filepath.Join(next.KeysPath(), stagedName)) // Staged overlooks one that stays.
	return nil
}
