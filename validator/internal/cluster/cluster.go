// Package cluster is the public record that a cluster's operators share: the
// definition they agree on, and the cluster file that they all sign.
package cluster

import (
	"errors"
	"fmt"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	maxFileSize    = 384 << 20
	signatureLabel = "dvnode/cluster-signature/1\n"
)

// Cluster is the content of a cluster file. To make one, fill it in, call
// Seal, and put each operator's Sign in Signatures.
type Cluster struct {
	stored.Header
	Hash Hash `json:"hash"`
	// Previous is the cluster that this one replaces, after a reshare or added validators.
	Previous Hash `json:"previous,omitzero"`
	Terms
	// Split says that some validator's key was in use before, whole or in other software, and may still be running.
	Split        bool                 `json:"split"`
	ConsensusKey tbls.ConsensusPublic `json:"consensus_key"`
	Signatures   []userfile.Hex       `json:"signatures"` // by operator
	Validators   []Validator          `json:"validators"`
}

// Validator is the public part of one shared key.
type Validator struct {
	PublicKey tbls.PublicKey   `json:"public_key"`
	Shares    []tbls.PublicKey `json:"public_shares"` // by operator
}

func fileFormat() stored.Header { return stored.Header{Format: "dvnode-cluster", Version: 1} }

// Read returns a cluster file that is unchanged since all its operators signed it.
func Read(path string) (*Cluster, error) {
	c := new(Cluster)
	if err := stored.Read(path, maxFileSize, fileFormat(), c); err != nil {
		return nil, err
	}
	if err := c.Verify(); err != nil {
		return nil, fmt.Errorf("%s is damaged or was edited (%w); copy it again from another operator", path, err)
	}
	return c, nil
}

// ReadSealed is Read for a cluster whose signatures are still being gathered.
func ReadSealed(path string) (*Cluster, error) {
	c := new(Cluster)
	if err := stored.Read(path, maxFileSize, fileFormat(), c); err != nil {
		return nil, err
	}
	if claimed := c.Hash; c.Seal() != nil || c.Hash != claimed {
		return nil, fmt.Errorf("%s is damaged or was edited; restore it from a backup", path)
	}
	return c, nil
}

// Parse is Read for what Encode returned.
func Parse(text []byte) (*Cluster, error) {
	c := new(Cluster)
	if err := stored.Parse(text, fileFormat(), c); err != nil {
		return nil, err
	}
	if err := c.Verify(); err != nil {
		return nil, err
	}
	return c, nil
}

// Encode returns the cluster file.
func (c *Cluster) Encode() ([]byte, error) { return stored.Encode(c) }

// Seal checks the content, sets Hash and makes room for the signatures.
func (c *Cluster) Seal() error {
	if err := c.validate(); err != nil {
		return err
	}
	c.Header, c.Hash, c.Signatures = fileFormat(), c.contentHash(), make([]userfile.Hex, len(c.Operators))
	return nil
}

// Sign returns an operator's signature on a sealed cluster.
func (c *Cluster) Sign(identity *p2p.Identity) []byte { return identity.Sign(c.signedMessage()) }

// SignedBy reports whether signature is that operator's on this cluster.
func (c *Cluster) SignedBy(operator int, signature []byte) bool {
	return c.Operators[operator].Identity.Verify(c.signedMessage(), signature)
}

func (c *Cluster) signedMessage() []byte { return append([]byte(signatureLabel), c.Hash[:]...) }

// Verify checks the content, the hash and every operator's signature. It does
// no arithmetic on the keys, which every operator vouched for by signing.
func (c *Cluster) Verify() error {
	if c.Hash != c.contentHash() {
		return errors.New("its content does not match its hash")
	}
	if err := c.validate(); err != nil {
		return err
	}
	if len(c.Signatures) != len(c.Operators) {
		return fmt.Errorf("it has %d signatures for %d operators", len(c.Signatures), len(c.Operators))
	}
	for i, signature := range c.Signatures {
		if !c.SignedBy(i, signature) {
			return fmt.Errorf("operator %d, %s, did not sign it", i, c.Operators[i].Name)
		}
	}
	return nil
}

// PublicKeys returns the validators' keys, in order.
func (c *Cluster) PublicKeys() []tbls.PublicKey {
	keys := make([]tbls.PublicKey, len(c.Validators))
	for i, validator := range c.Validators {
		keys[i] = validator.PublicKey
	}
	return keys
}

func (c *Cluster) validate() error {
	if err := c.Validate(len(c.Validators)); err != nil {
		return err
	}
	if c.ConsensusKey.Threshold != c.Threshold() || len(c.ConsensusKey.Shares) != len(c.Operators) {
		return fmt.Errorf("the consensus key is not shared %d of %d", c.Threshold(), len(c.Operators))
	}
	seen := make(map[tbls.PublicKey]bool, len(c.Validators))
	for _, validator := range c.Validators {
		if len(validator.Shares) != len(c.Operators) {
			return fmt.Errorf("validator %s has %d shares for %d operators",
				validator.PublicKey, len(validator.Shares), len(c.Operators))
		}
		if seen[validator.PublicKey] {
			return fmt.Errorf("validator %s is listed twice", validator.PublicKey)
		}
		seen[validator.PublicKey] = true
	}
	return nil
}

func (c *Cluster) contentHash() Hash {
	h := newHasher("dvnode/cluster/1")
	h.bytes(c.Previous[:])
	c.hashInto(h)
	h.flag(c.Split)
	h.count(c.ConsensusKey.Threshold)
	h.bytes(c.ConsensusKey.Key[:])
	h.count(len(c.ConsensusKey.Shares))
	for _, share := range c.ConsensusKey.Shares {
		h.bytes(share[:])
	}
	hashValidators(h, c.Validators)
	return h.sum()
}
