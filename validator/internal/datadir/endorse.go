package datadir

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	// endorsingValidator is the validator whose key shares endorse the operators' approvals.
	endorsingValidator = 0
	// endorsedName marks keys for which only endorsed approvals count.
	endorsedName = "endorsed-approvals.json"
)

// EndorserOf returns an endorser that can verify an operator's endorsements, and make none.
func (m *Member) EndorserOf(operator int) signer.Endorser {
	return signer.Endorser{
		GenesisForkVersion: m.Cluster.Network.ForkVersion(),
		Key:                m.Cluster.Validators[endorsingValidator].Shares[operator],
	}
}

// OpenEndorser opens the one key share with which this operator endorses. It needs no lock.
func (m *Member) OpenEndorser(ctx context.Context, options Options) (signer.Endorser, error) {
	endorser := m.EndorserOf(m.Self)
	if endorser.Remote = options.Remote; endorser.Remote != nil {
		return endorser, nil
	}
	paths, err := keystoresIn(filepath.Join(m.KeysPath(), sharesName))
	if err != nil {
		return endorser, err
	}
	password, err := readPassword(ctx, m.Path, options.PasswordFile)
	if err != nil {
		return endorser, err
	}
	for _, path := range paths { // It is the first, unless the files were renamed.
		k, err := keystore.ReadFile(path)
		if err != nil {
			return endorser, err
		}
		if public, _ := k.PublicKey(); public == endorser.Key {
			endorser.Secret, err = keystore.NewOpener().Decrypt(ctx, k, password)
			return endorser, explainUnopened(path, err)
		}
	}
	return endorser, m.missingShare(endorsingValidator)
}

// EndorsementsRequired reports whether RequireEndorsements was called for these keys. What the mark holds is not read,
// so damage to it cannot lift it.
func (m *Member) EndorsementsRequired() bool {
	return exists(filepath.Join(m.KeysPath(), endorsedName))
}

// RequireEndorsements notes for good that every operator endorses its approvals.
func (m *Member) RequireEndorsements() error {
	mark := stored.Header{Format: "dvnode-endorsed-approvals", Version: 1}
	if err := stored.Create(filepath.Join(m.KeysPath(), endorsedName), mark); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}
