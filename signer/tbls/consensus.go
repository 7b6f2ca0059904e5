package tbls

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	blst "github.com/supranational/blst/bindings/go"
)

const consensusSuite = "DVNODE-CONSENSUS-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"

// ConsensusPublicKey is a compressed point of G2. Its text form is hexadecimal.
type ConsensusPublicKey [96]byte

// ConsensusPublicKey returns the public key that k has as a consensus key, or as a share of one.
func (k SecretKey) ConsensusPublicKey() ConsensusPublicKey {
	return ConsensusPublicKey(new(blst.P2Affine).From(k.scalar()).Compress())
}

func (k ConsensusPublicKey) String() string { return "0x" + hex.EncodeToString(k[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (k ConsensusPublicKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText accepts hexadecimal in either case, with or without 0x.
func (k *ConsensusPublicKey) UnmarshalText(text []byte) error {
	return decodeHex(k[:], text, "consensus public key")
}

// ConsensusPublic is the part of a consensus key that all operators have in common.
type ConsensusPublic struct {
	Threshold int                  `json:"threshold"`
	Key       ConsensusPublicKey   `json:"public_key"`
	Shares    []ConsensusPublicKey `json:"public_shares"` // by operator
}

// ConsensusKey is one operator's share of the key behind a cluster's proofs and coins. Store it as
// [ConsensusKey.Public] and [ConsensusKey.Secret], and restore it with [NewConsensusKey].
type ConsensusKey struct {
	public    ConsensusPublic
	secret    SecretKey
	key       *blst.P2Affine
	keyShares []*blst.P2Affine
	negatedG2 *blst.P2Affine
	lagrange  lagrangeCache
}

// DealConsensusKeys makes a new key and returns each operator's share of it. Whoever calls it sees all
// of them, and so could forge proofs and foresee coins.
func DealConsensusKeys(n, threshold int) ([]*ConsensusKey, error) {
	secret := GenerateKey()
	shares, err := Split(secret, n, threshold)
	if err != nil {
		return nil, err
	}
	public := ConsensusPublic{Threshold: threshold, Key: secret.ConsensusPublicKey()}
	for _, share := range shares {
		public.Shares = append(public.Shares, share.ConsensusPublicKey())
	}
	keys := make([]*ConsensusKey, n)
	for i, share := range shares {
		if keys[i], err = NewConsensusKey(public, i, share); err != nil {
			return nil, err
		}
	}
	return keys, nil
}

// NewConsensusKey returns an operator's key, after checking that secret is that operator's share.
func NewConsensusKey(public ConsensusPublic, operator int, secret SecretKey) (*ConsensusKey, error) {
	if err := checkSize(len(public.Shares), public.Threshold); err != nil {
		return nil, err
	}
	if operator < 0 || operator >= len(public.Shares) || secret.ConsensusPublicKey() != public.Shares[operator] {
		return nil, fmt.Errorf("the secret is not operator %d's share of this consensus key", operator)
	}
	var points []*blst.P2Affine
	for _, key := range append([]ConsensusPublicKey{public.Key}, public.Shares...) {
		point := finite(new(blst.P2Affine).Uncompress(key[:]))
		if point == nil || !point.InG2() {
			return nil, errors.New("the consensus key's public part holds an invalid key")
		}
		points = append(points, point)
	}
	public.Shares = slices.Clone(public.Shares)
	return &ConsensusKey{
		public: public, secret: secret, key: points[0], keyShares: points[1:], negatedG2: negatedG2(),
	}, nil
}

// Public returns the part that all operators have in common.
func (k *ConsensusKey) Public() ConsensusPublic {
	public := k.public
	public.Shares = slices.Clone(public.Shares)
	return public
}

// Secret returns this operator's share.
func (k *ConsensusKey) Secret() SecretKey { return k.secret }

// Share returns this operator's 48-byte share of the signature on message.
func (k *ConsensusKey) Share(message []byte) []byte {
	return hashToG1(message).MultAssign(k.secret.scalar()).Compress()
}

// Combine returns the verified 48-byte signature on message, or nil while fewer shares than the
// threshold are good. Shares are indexed by operator, and bad lists those found wrong, in order.
func (k *ConsensusKey) Combine(message []byte, shares map[int][]byte) (signature []byte, bad []int) {
	if len(shares) < k.public.Threshold {
		return nil, nil
	}
	digest := hashToG1(message).ToAffine()
	points := make(map[int]*blst.P1Affine, len(shares))
	for operator, share := range shares {
		point := finite(new(blst.P1Affine).Uncompress(share))
		if point == nil || operator < 0 || operator >= len(k.keyShares) {
			bad = append(bad, operator)
			continue
		}
		points[operator] = point
	}
	if signature = k.combine(digest, points); signature == nil && len(points) >= k.public.Threshold {
		for operator, point := range points {
			if !k.verify(k.keyShares[operator], digest, point) {
				bad = append(bad, operator)
				delete(points, operator)
			}
		}
		signature = k.combine(digest, points)
	}
	slices.Sort(bad)
	return signature, bad
}

func (k *ConsensusKey) combine(digest *blst.P1Affine, points map[int]*blst.P1Affine) []byte {
	if len(points) < k.public.Threshold {
		return nil
	}
	signature := interpolateFirst[blst.P1](&k.lagrange, points, nil, k.public.Threshold).ToAffine()
	if !k.verify(k.key, digest, signature) {
		return nil
	}
	return signature.Compress()
}

// Verify reports whether signature is the whole key's signature on message. Exactly one string of
// bytes is, so its hash can serve as a coin.
func (k *ConsensusKey) Verify(message, signature []byte) bool {
	point := new(blst.P1Affine).Uncompress(signature)
	return point != nil && k.verify(k.key, hashToG1(message).ToAffine(), point)
}

func (k *ConsensusKey) verify(key *blst.P2Affine, digest, signature *blst.P1Affine) bool {
	if !signature.SigValidate(true) {
		return false
	}
	var product pairings
	product.multiply(digest, key)
	product.multiply(signature, k.negatedG2)
	return product.isOne()
}

func hashToG1(message []byte) *blst.P1 { return blst.HashToG1(message, []byte(consensusSuite)) }
