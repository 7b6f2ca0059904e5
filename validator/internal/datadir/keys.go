package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	consensusKeyName = "consensus-key.json"
	sharesName       = "shares"
)

// Keys is one operator's secret part of a cluster.
type Keys struct {
	Cluster   *cluster.Cluster
	Consensus tbls.SecretKey
	Shares    []tbls.SecretKey // by validator
}

type consensusKeyFile struct {
	stored.Header
	Secret userfile.Hex `json:"secret"`
}

func consensusKeyFormat() stored.Header {
	return stored.Header{Format: "dvnode-consensus-key", Version: 1}
}

// KeysPath returns the folder that holds the operator's keys for its cluster.
func (m *Member) KeysPath() string { return filepath.Join(m.Path, keysName, m.Cluster.Hash.Short()) }

// PublicShares returns the public keys of the operator's shares, by validator.
func (m *Member) PublicShares() []tbls.PublicKey {
	own := make([]tbls.PublicKey, len(m.Cluster.Validators))
	for i, validator := range m.Cluster.Validators {
		own[i] = validator.Shares[m.Self]
	}
	return own
}

// writeKeys fills a folder that the caller will flush and move into place.
func (m *Member) writeKeys(ctx context.Context, folder string, keys Keys, password string, options Options) error {
	if err := os.MkdirAll(filepath.Join(folder, sharesName), 0o700); err != nil {
		return err
	}
	consensusKey := consensusKeyFile{consensusKeyFormat(), keys.Consensus.Bytes()}
	if err := stored.Create(filepath.Join(folder, consensusKeyName), consensusKey); err != nil {
		return err
	}
	encrypt := options.Encrypt
	if encrypt == nil {
		writer, err := keystore.NewWriter(password, keystore.PBKDF2)
		if err != nil {
			return err
		}
		encrypt = func(_ string, secret tbls.SecretKey, public tbls.PublicKey) []byte {
			return writer.Encrypt(secret, public)
		}
	}
	label := "Writing " + m.Cluster.Operators[m.Self].Name + "'s shares"
	return cli.Each(ctx, options.Progress, label, len(keys.Shares), func(i int) error {
		text := encrypt(password, keys.Shares[i], m.Cluster.Validators[i].Shares[m.Self])
		return os.WriteFile(filepath.Join(folder, sharesName, fmt.Sprintf("keystore-%d.json", i)), text, 0o600)
	})
}

// ReadConsensusKey returns the operator's share of the consensus key, checked against the cluster file.
func (m *Member) ReadConsensusKey() (*tbls.ConsensusKey, error) {
	var file consensusKeyFile
	path := filepath.Join(m.KeysPath(), consensusKeyName)
	if err := stored.Read(path, maxSmallFileSize, consensusKeyFormat(), &file); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing, so %s has no keys for its cluster file; "+
			"restore the directory from a backup", path, m.Path)
	} else if err != nil {
		return nil, err
	}
	if secret, err := tbls.ParseSecretKey(file.Secret); err == nil {
		if key, err := tbls.NewConsensusKey(m.Cluster.ConsensusKey, m.Self, secret); err == nil {
			return key, nil
		}
	}
	return nil, m.notOurs(path)
}

func (m *Member) notOurs(path string) error {
	return fmt.Errorf("%s does not belong to operator %d, %s, of this cluster; "+
		"move it away, and restore that operator's own from a backup",
		path, m.Self, m.Cluster.Operators[m.Self].Name)
}

// ReadShares returns the operator's share of each validator, checked against the cluster file.
func (m *Member) ReadShares(ctx context.Context, options Options) ([]tbls.SecretKey, error) {
	shares, err := m.decryptShares(ctx, options)
	if err != nil {
		return nil, err
	}
	if i := tbls.FirstMismatch(shares, m.PublicShares()); i >= 0 {
		return nil, m.notOurs(fmt.Sprintf("the share of validator %s in %s",
			m.Cluster.Validators[i].PublicKey, m.KeysPath()))
	}
	return shares, nil
}

// decryptShares orders the shares by the public keys that their keystores state, whatever the files' names.
func (m *Member) decryptShares(ctx context.Context, options Options) ([]tbls.SecretKey, error) {
	folder := filepath.Join(m.KeysPath(), sharesName)
	paths, err := keystoresIn(folder)
	if err != nil {
		return nil, err
	}
	password, err := readPassword(ctx, m.Path, options.PasswordFile)
	if err != nil {
		return nil, err
	}
	position := make(map[tbls.PublicKey]int, len(m.Cluster.Validators))
	for i, public := range m.PublicShares() {
		position[public] = i
	}
	opener := keystore.NewOpener()
	shares, found := make([]tbls.SecretKey, len(m.Cluster.Validators)), make([]atomic.Bool, len(m.Cluster.Validators))
	err = cli.Each(ctx, options.Progress, "Opening shares", len(paths), func(i int) error {
		k, err := keystore.ReadFile(paths[i])
		if err != nil {
			return err
		}
		public, _ := k.PublicKey()
		validator, ours := position[public]
		if !ours {
			return m.notOurs(paths[i])
		}
		if found[validator].Swap(true) {
			return nil // a second copy
		}
		shares[validator], err = opener.Decrypt(ctx, k, password)
		return explainUnopened(paths[i], err)
	})
	if err != nil {
		return nil, err
	}
	for i := range found {
		if !found[i].Load() {
			return nil, m.missingShare(i)
		}
	}
	return shares, nil
}

func explainUnopened(path string, err error) error {
	if errors.Is(err, keystore.ErrPassword) {
		return fmt.Errorf("the shares' password is wrong for %s; restore both from one backup", path)
	} else if err != nil {
		return fmt.Errorf("cannot open %s: %w", path, err)
	}
	return nil
}

func (m *Member) missingShare(validator int) error {
	return fmt.Errorf("%s has no share of validator %s; restore keystore-%d.json from a backup",
		filepath.Join(m.KeysPath(), sharesName), m.Cluster.Validators[validator].PublicKey, validator)
}

func keystoresIn(folder string) ([]string, error) {
	entries, err := os.ReadDir(folder)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var paths []string
	for _, entry := range entries {
		if name := entry.Name(); strings.EqualFold(filepath.Ext(name), ".json") && !strings.HasPrefix(name, ".") {
			paths = append(paths, filepath.Join(folder, name))
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s %w; restore them from a backup, or run with --remote-signer if they are kept there",
			folder, ErrNoShares)
	}
	return paths, nil
}
