// Package charon reads the files of a cluster that Obol's Charon runs. It writes nothing there.
package charon

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

// What Charon keeps in an operator's folder.
const (
	LockName      = "cluster-lock.json"
	KeysName      = "validator_keys"
	overridesName = "builder_registrations_overrides.json"
)

const (
	newestVersion = 11
	maxFileSize   = 256 << 20 // 65,536 validators, which is Charon's limit, with 13 operators
)

// Lock is what a verified lock says.
type Lock struct {
	Origin      cluster.Origin
	ForkVersion phase0.Version
	// Settings is by validator. What the lock does not say is zero.
	Settings []Settings
	// Notes is what the user should know.
	Notes []string

	registered []userfile.Uint // by validator: when its settings were signed
}

// Settings is what one validator tells block builders.
type Settings struct {
	FeeRecipient cluster.Address
	GasLimit     userfile.Uint
}

// ReadLock reads and verifies a lock, with the later changes of fee recipient that Charon keeps beside it.
func ReadLock(path string) (*Lock, error) {
	text, err := userfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	lock, err := parseLock(text)
	if err != nil {
		return nil, fmt.Errorf("cannot use %s: %w", path, err)
	}
	path = filepath.Join(filepath.Dir(path), overridesName)
	if text, err = userfile.Read(path, maxFileSize); errors.Is(err, fs.ErrNotExist) {
		return lock, nil
	} else if err != nil {
		return nil, err
	}
	if err := lock.override(text); err != nil {
		return nil, fmt.Errorf("cannot use %s: %w; copy it again from another operator", path, err)
	}
	return lock, nil
}

func parseLock(text []byte) (*Lock, error) {
	damaged := func(err error) error { return fmt.Errorf("%w; copy the lock again from another operator", err) }
	var file lockFile
	if err := userfile.Unmarshal(text, &file); err != nil {
		return nil, damaged(err)
	}
	version, err := file.version()
	if err != nil {
		return nil, err
	}
	if err := file.checkCounts(); err != nil {
		return nil, damaged(err)
	}
	if err := file.checkHashes(version); err != nil {
		return nil, damaged(err)
	}
	lock, err := file.verify(version)
	if err != nil {
		return nil, damaged(err)
	}
	return lock, nil
}

// version returns the middle number of the version.
func (l *lockFile) version() (int, error) {
	if l.Definition.Version == "" {
		return 0, errors.New("it has no cluster_definition with a version, so it is not a lock; " +
			"name Charon's " + LockName)
	}
	for version := range newestVersion + 1 {
		if l.Definition.Version == fmt.Sprintf("v1.%d.0", version) {
			return version, nil
		}
	}
	return 0, fmt.Errorf("it has version %.20q, and this dvnode reads v1.0.0 to v1.%d.0; upgrade dvnode",
		l.Definition.Version, newestVersion)
}

// checkCounts also bounds the work of hashing.
func (l *lockFile) checkCounts() error {
	d := &l.Definition
	if len(d.Operators) > maxOperators || max(len(l.Validators), len(d.Addresses)) > maxValidators {
		return fmt.Errorf("it has more than %d operators or %d validators", maxOperators, maxValidators)
	}
	if userfile.Uint(len(l.Validators)) != d.Count {
		return fmt.Errorf("it lists %d validators, and its num_validators is %d", len(l.Validators), d.Count)
	}
	for i, validator := range l.Validators {
		wrongSize := func(key blob) bool { return len(key) != len(tbls.PublicKey{}) }
		if len(validator.Shares) != len(d.Operators) || wrongSize(validator.Key) ||
			slices.ContainsFunc(validator.Shares, wrongSize) {
			return fmt.Errorf("its validator %d lacks a public key, or a public share for each operator", i)
		}
	}
	return nil
}

func (l *lockFile) checkHashes(version int) error {
	changed := func(what, field string) error {
		return fmt.Errorf("%s not match its %s, so it was damaged or edited", what, field)
	}
	switch d := &l.Definition; {
	case !bytes.Equal(d.ConfigHash, d.root(version, false)):
		return changed("its definition does", "config_hash")
	case !bytes.Equal(d.Hash, d.root(version, true)):
		return changed("its operators do", "definition_hash")
	case !bytes.Equal(l.Hash, l.root(version)):
		return changed("its validators do", "lock_hash")
	}
	return nil
}

// verify checks the keys and signatures of a lock whose counts and hashes are right.
func (l *lockFile) verify(version int) (lock *Lock, err error) {
	d := &l.Definition
	if version <= 4 {
		d.Addresses = slices.Repeat([]addresses{d.addresses}, len(l.Validators))
	}
	if len(d.ForkVersion) != len(phase0.Version{}) || len(d.Addresses) != len(l.Validators) {
		return nil, errors.New("it lacks a fork version, or the addresses of a validator")
	}
	lock = &Lock{
		Origin:      cluster.Origin{Software: cluster.Charon, Lock: cluster.Hash(l.Hash), Threshold: d.Threshold},
		ForkVersion: phase0.Version(d.ForkVersion),
	}
	for i := range d.Operators {
		lock.Origin.Holders = append(lock.Origin.Holders, cluster.Holder{X: userfile.Uint(i + 1)})
	}
	for i, v := range l.Validators {
		keys := cluster.Validator{PublicKey: tbls.PublicKey(v.Key)}
		for _, share := range v.Shares {
			keys.Shares = append(keys.Shares, tbls.PublicKey(share))
		}
		var settings Settings
		var registered userfile.Uint
		recipient := unhex(d.Addresses[i].FeeRecipient)
		if len(recipient) != 0 && len(recipient) != len(settings.FeeRecipient) {
			return nil, fmt.Errorf("the fee recipient of validator %s is not an address", keys.PublicKey)
		}
		copy(settings.FeeRecipient[:], recipient)
		if r := v.Registration; version >= 7 {
			if !bytes.Equal(r.Message.FeeRecipient, recipient) ||
				!verify(v.Key, r.signingRoot(d.ForkVersion), r.Signature) {
				return nil, fmt.Errorf("validator %s did not sign its builder_registration", keys.PublicKey)
			}
			settings.GasLimit, registered = r.Message.GasLimit, r.Message.Timestamp
		}
		lock.Origin.Validators = append(lock.Origin.Validators, keys)
		lock.Settings, lock.registered = append(lock.Settings, settings), append(lock.registered, registered)
	}
	if err := lock.Origin.Verify(); err != nil {
		return nil, err
	}
	if lock.Notes, err = l.checkSignatures(version); err != nil {
		return nil, err
	}
	if wallets := d.unconfirmedWallets(version); len(wallets) > 0 {
		lock.Notes = append(lock.Notes,
			fmt.Sprintf("the signatures of %s on Charon's definition cannot be confirmed here, "+
				"as is usual for a contract such as a Safe; the move does not rest on them",
				strings.Join(wallets, ", ")))
	}
	return lock, nil
}

// override takes each validator's settings from its latest signed registration, as Charon does.
func (l *Lock) override(text []byte) error {
	var entries []struct {
		V1 registration `json:"v1"`
	}
	if err := userfile.Unmarshal(text, &entries); err != nil {
		return err
	}
	if len(entries) > maxValidators {
		return fmt.Errorf("it has more than %d entries", maxValidators)
	}
	positions := map[string]int{}
	for i, validator := range l.Origin.Validators {
		positions[string(validator.PublicKey[:])] = i
	}
	changed := map[int]bool{}
	for n, entry := range entries {
		r, m := entry.V1, entry.V1.Message
		if len(m.FeeRecipient) != len(cluster.Address{}) ||
			!verify(m.Key, r.signingRoot(l.ForkVersion[:]), r.Signature) {
			return fmt.Errorf("its entry %d is not signed by its validator", n+1)
		}
		if i, ours := positions[string(m.Key)]; ours && m.Timestamp > l.registered[i] {
			l.Settings[i] = Settings{cluster.Address(m.FeeRecipient), m.GasLimit}
			l.registered[i], changed[i] = m.Timestamp, true
		}
	}
	if len(changed) > 0 {
		l.Notes = append(l.Notes, fmt.Sprintf("took the fee recipient and gas limit of %d of the validators from %s, "+
			"which is newer than the lock", len(changed), overridesName))
	}
	return nil
}

// PublicShares returns the shares' public keys in a file, without verifying it, or nil if it is no lock.
func PublicShares(path string) (shares []tbls.PublicKey) {
	var file lockFile
	text, err := userfile.Read(path, maxFileSize)
	if err != nil || userfile.Unmarshal(text, &file) != nil {
		return nil
	}
	for _, validator := range file.Validators {
		for _, share := range validator.Shares {
			if len(share) == len(tbls.PublicKey{}) {
				shares = append(shares, tbls.PublicKey(share))
			}
		}
	}
	return shares
}
