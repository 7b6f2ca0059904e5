package datadir

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/slashing"
)

// DepositDataName is the launchpad's file, wherever dvnode writes one.
const DepositDataName = "deposit-data.json"

// Create writes a whole data directory for a signed cluster. It is not atomic
// by itself: path must lie aside in a safefile.Dir.
func Create(
	ctx context.Context, path string, identity *p2p.Identity, keys Keys, history slashing.History, options Options,
) error {
	if _, err := KeepIdentity(path, identity); err != nil {
		return err
	}
	d := &Dir{Path: path, Identity: identity}
	m, err := d.memberOf(keys.Cluster)
	if err != nil {
		return err
	}
	if err := slashing.Create(d.databasePath(), phase0.Root{}); err != nil {
		return err
	}
	if err := d.Import(keys.Cluster.Network, history, time.Now()); err != nil {
		return err
	}
	password, err := d.Password(ctx, options.PasswordFile)
	if err != nil {
		return err
	}
	if err := m.writeKeys(ctx, m.KeysPath(), keys, password, options); err != nil {
		return err
	}
	file, err := keys.Cluster.Encode()
	return errors.Join(err, os.WriteFile(filepath.Join(path, clusterName), file, 0o600))
}
