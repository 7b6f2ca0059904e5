package signer

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Endorser signs an operator's own statements with one of its key shares, so that they are as hard to forge as the
// key share is to steal.
//
// A remote signer signs only Ethereum's messages. So the statement's hash is put in a builder registration for the
// key share's own public key. That key is no validator's, so the registration means nothing to a builder. It also
// differs between operators, so their endorsements never combine into a validator's signature.
type Endorser struct {
	GenesisForkVersion phase0.Version
	Key                tbls.PublicKey // of the key share
	Secret             tbls.SecretKey // the key share, or
	Remote             *Remote        // the signer that holds it
}

// Endorse returns a verified endorsement of a statement.
func (e Endorser) Endorse(ctx context.Context, statement []byte) ([]byte, error) {
	message, err := e.message(statement)
	if err != nil {
		return nil, err
	}
	if e.Remote == nil {
		if e.Secret.IsZero() {
			return nil, errors.New("the data directory has no key shares, so restore them from a backup")
		} else if e.Secret.PublicKey() != e.Key {
			return nil, errors.New("the key share is not this operator's, so restore its keystore from a backup")
		}
		root := message.SigningRoot()
		endorsement := e.Secret.Sign(root[:])
		return endorsement[:], nil
	}
	body, err := message.remoteRequest(phase0.Root{})
	if err != nil {
		return nil, err
	}
	endorsement, err := e.Remote.signature(ctx, e.Key, body)
	if err != nil {
		return nil, err
	}
	if !e.Verify(statement, endorsement[:]) {
		return nil, e.Remote.wrongShare(e.Key)
	}
	return endorsement[:], nil
}

// Verify reports whether the key share has endorsed a statement. It needs neither Secret nor Remote.
func (e Endorser) Verify(statement, endorsement []byte) bool {
	message, err := e.message(statement)
	if err != nil || len(endorsement) != len(tbls.Signature{}) {
		return false
	}
	root := message.SigningRoot()
	return e.Key.Verify(root[:], tbls.Signature(endorsement))
}

func (e Endorser) message(statement []byte) (*Message, error) {
	hash := sha256.Sum256(append([]byte("dvnode/endorsement/1\n"), statement...))
	// The numbers lose their top bit, since some signers read them as signed.
	registration := &apiv1.ValidatorRegistration{
		Pubkey:       phase0.BLSPubKey(e.Key),
		FeeRecipient: bellatrix.ExecutionAddress(hash[:20]),
		GasLimit:     binary.BigEndian.Uint64(hash[20:]) >> 1,
		Timestamp:    time.Unix(int64(binary.BigEndian.Uint32(hash[28:])>>1), 0),
	}
	root, rootErr := registration.HashTreeRoot()
	fork, forkErr := (&phase0.ForkData{CurrentVersion: e.GenesisForkVersion}).HashTreeRoot()
	domain := phase0.Domain(append([]byte(domainRegistration), fork[:28]...))
	return &Message{Domain: domain, ObjectRoot: root, Object: registration}, errors.Join(rootErr, forkErr)
}
