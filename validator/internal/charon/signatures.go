package charon

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	blst "github.com/supranational/blst/bindings/go"
	"golang.org/x/crypto/sha3"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// enrKeyPrefix is the RLP that stands before the public key in a node record (EIP-778).
const enrKeyPrefix = "\x89secp256k1\xa1"

// checkSignatures checks those on the lock hash: by every share, and by every operator's node.
func (l *lockFile) checkSignatures(version int) (notes []string, err error) {
	switch {
	case l.Aggregate != nil && len(*l.Aggregate) > 0:
		if !l.signedByShares() {
			return nil, errors.New("its signature_aggregate is not that of the shares")
		}
	// Charon leaves it empty in its oldest locks, and when it adds validators without the old ones' shares.
	case version <= 1, version >= 7 && l.Aggregate != nil:
		notes = append(notes, "the shares did not sign this lock, so check that every operator has the same lock hash")
	default:
		return nil, errors.New("it has no signature_aggregate")
	}
	if version < 7 {
		return notes, nil
	}
	if len(l.NodeSignatures) != len(l.Definition.Operators) {
		return nil, fmt.Errorf("it has %d node_signatures for %d operators",
			len(l.NodeSignatures), len(l.Definition.Operators))
	}
	for i, operator := range l.Definition.Operators {
		record, _ := base64.RawURLEncoding.DecodeString(
			strings.TrimRight(strings.TrimPrefix(operator.ENR, "enr:"), "="))
		key := signer(l.Hash, l.NodeSignatures[i])
		if key == nil || !bytes.Contains(record, append([]byte(enrKeyPrefix), key.SerializeCompressed()...)) {
			return nil, fmt.Errorf("operator %d's node did not sign it", i)
		}
	}
	return notes, nil
}

func (l *lockFile) signedByShares() bool {
	sum := new(blst.P1Aggregate)
	for _, validator := range l.Validators {
		for _, share := range validator.Shares {
			point := new(blst.P1Affine).Uncompress(share)
			if point == nil || !sum.Add(point, false) {
				return false
			}
		}
	}
	return verify(sum.ToAffine().Compress(), l.Hash, *l.Aggregate)
}

func verify(key, message, signature []byte) bool {
	return len(key) == len(tbls.PublicKey{}) && len(signature) == len(tbls.Signature{}) &&
		tbls.PublicKey(key).Verify(message, tbls.Signature(signature))
}

// signer returns who made a signature in Ethereum's form, or nil.
func signer(hash, signature []byte) *secp256k1.PublicKey {
	if len(signature) != signatureSize {
		return nil
	}
	recovery := signature[signatureSize-1]
	if !slices.Contains([]byte{0, 1, 27, 28}, recovery) {
		return nil
	}
	key, _, err := ecdsa.RecoverCompact(append([]byte{27 + recovery%27}, signature[:signatureSize-1]...), hash)
	if err != nil {
		return nil
	}
	return key
}

// unconfirmedWallets returns the addresses whose signatures on the definition are not those of a plain
// account. That is no fault: only the chain can judge a contract's, and the lock hash covers them all.
func (d *definition) unconfirmedWallets(version int) (unconfirmed []string) {
	if version < 3 {
		return nil
	}
	check := func(address string, signature []byte, kind, field, value string) {
		key := signer(d.typedHash(kind, field, value), signature)
		if address != "" && (key == nil || !bytes.Equal(keccak(key.SerializeUncompressed()[1:])[12:], unhex(address))) {
			unconfirmed = append(unconfirmed, fmt.Sprintf("%#x", unhex(address)))
		}
	}
	config := fmt.Sprintf("%#x", []byte(d.ConfigHash))
	for _, o := range d.Operators {
		if version == 3 {
			check(o.Address, o.ConfigSignature, "ConfigHash", "config_hash", config)
		} else {
			check(o.Address, o.ConfigSignature, "OperatorConfigHash", "operator_config_hash", config)
		}
		check(o.Address, o.ENRSignature, "ENR", "enr", o.ENR)
	}
	if version >= 4 {
		check(d.Creator.Address, d.Creator.ConfigSignature, "CreatorConfigHash", "creator_config_hash", config)
	}
	slices.Sort(unconfirmed)
	return slices.Compact(unconfirmed)
}

// typedHash is the EIP-712 hash of a message that has one field of text.
func (d *definition) typedHash(kind, field, value string) []byte {
	chainID := map[string]uint64{ // by fork version
		"00000000": 1, "00001020": 5, "00000064": 100, "0000006f": 10200,
		"01017000": 17000, "10000910": 560048, "90000069": 11155111,
	}[fmt.Sprintf("%x", []byte(d.ForkVersion))]
	domain := keccak(keccak([]byte("EIP712Domain(string name,string version,uint256 chainId)")),
		keccak([]byte("Obol")), keccak([]byte("1")), binary.BigEndian.AppendUint64(make([]byte, 24), chainID))
	return keccak([]byte{0x19, 0x01}, domain, keccak(keccak([]byte(kind+"(string "+field+")")), keccak([]byte(value))))
}

func keccak(parts ...[]byte) []byte {
	hash := sha3.NewLegacyKeccak256()
	hash.Write(slices.Concat(parts...))
	return hash.Sum(nil)
}
