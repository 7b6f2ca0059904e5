package datadir

import (
	"context"
	"errors"
	"io"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Options says how to reach an operator's shares.
type Options struct {
	// PasswordFile unlocks shares that are locked.
	PasswordFile string
	// Remote holds the shares, so that Open needs none on disk.
	Remote *signer.Remote
	// ValidatorClient signs the duties, so that shares on disk are optional too.
	ValidatorClient bool
	// Progress gets a bar if it is a terminal.
	Progress io.Writer
	// Encrypt, if set, writes new keystores, for tests that have no time for the KDF.
	Encrypt func(password string, secret tbls.SecretKey, public tbls.PublicKey) []byte
}

// Node is a data directory that is open for running.
type Node struct {
	*Member
	ConsensusKey *tbls.ConsensusKey
	Signer       *signer.Signer
	Endorser     signer.Endorser
	// Database is the signer's, to read.
	Database *slashing.DB
	dir      *Dir
}

// Open locks a data directory, checks all of it, and makes its keys ready to sign.
func Open(ctx context.Context, path string, options Options) (*Node, error) {
	dir, err := Lock(path)
	if err != nil {
		return nil, err
	}
	node := &Node{dir: dir}
	if err := node.open(ctx, options); err != nil {
		dir.Close()
		return nil, err
	}
	return node, nil
}

func (n *Node) open(ctx context.Context, options Options) (err error) {
	if n.Member, err = n.dir.Member(); err != nil {
		return err
	}
	if err := n.CheckNotRetired(); err != nil {
		return err
	}
	if n.ConsensusKey, err = n.ReadConsensusKey(); err != nil {
		return err
	}
	if err := checkLocked(n.Path, options.PasswordFile); err != nil {
		return err
	}
	config := signer.Config{
		Self: n.Self, Threshold: n.Cluster.Threshold(), Validators: make([]signer.Validator, len(n.Cluster.Validators)),
	}
	for i, validator := range n.Cluster.Validators {
		config.Validators[i] = signer.Validator(validator)
	}
	n.Endorser = n.EndorserOf(n.Self)
	n.Endorser.Remote = options.Remote
	config.ValidatorClient = options.ValidatorClient
	if config.Remote = options.Remote; config.Remote == nil {
		// The signer checks them against the public shares.
		config.Secrets, err = n.decryptShares(ctx, options)
		if err == nil {
			n.Endorser.Secret = config.Secrets[endorsingValidator]
		} else if !options.ValidatorClient || !errors.Is(err, ErrNoShares) {
			return err
		}
	}
	if config.Database, err = n.dir.OpenDatabase(n.Cluster.Network); err != nil {
		return err
	}
	n.Database = config.Database
	if n.Signer, err = signer.New(config); err != nil {
		config.Database.Close()
	}
	return err
}

// Close closes the signer and releases the directory.
func (n *Node) Close() error { return errors.Join(n.Signer.Close(), n.dir.Close()) }
