package tbls

import (
	"crypto/rand"
	"slices"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/internal/parallel"
)

// Signed is a share with what it should be a signature for. Key must be [PublicKey.Valid].
type Signed struct {
	Key    PublicKey
	Digest *Digest
	Share  *Share
}

// VerifyShares reports for each share what [PublicKey.VerifyShare] would, much faster if few are wrong.
func VerifyShares(shares []Signed) []bool {
	valid := make([]bool, len(shares))
	parallel.Ranges(len(shares), minBatch, maxBatch, func(from, to int) {
		var claims []claim
		var positions []int
		for i := from; i < to; i++ {
			if c, ok := newClaim(shares[i].Key.point(), shares[i].Digest, shares[i].Share.point()); ok {
				claims, positions, valid[i] = append(claims, c), append(positions, i), true
			}
		}
		for _, i := range findFalse(claims, len(claims)) {
			valid[positions[i]] = false
		}
	})
	return valid
}

// FirstMismatch returns the first position at which keys does not hold the public key of secrets, or
// -1. The lists must be equally long, and the keys [PublicKey.Valid]. It is several times faster than
// deriving each public key.
func FirstMismatch(secrets []SecretKey, keys []PublicKey) int {
	wrong := make([]bool, len(secrets))
	parallel.Ranges(len(secrets), minBatch, maxBatch, func(from, to int) {
		if !allMatch(secrets[from:to], keys[from:to]) {
			for i := from; i < to; i++ {
				wrong[i] = secrets[i].PublicKey() != keys[i]
			}
		}
	})
	return slices.Index(wrong, true)
}

// allMatch compares one randomly weighted sum of the secrets with the same sum of the keys.
func allMatch(secrets []SecretKey, keys []PublicKey) bool {
	points := make([]*blst.P1Affine, len(keys))
	weights := make([]*blst.Scalar, len(keys))
	sum := new(blst.Scalar)
	for i, key := range keys {
		if points[i] = key.point(); points[i] == nil {
			return false
		}
		var weight [blst.BLST_SCALAR_BYTES]byte
		rand.Read(weight[:weightBits/8])
		weight[0] |= 1
		weights[i] = new(blst.Scalar).FromLEndian(weight[:])
		weighted, _ := secrets[i].scalar().Mul(weights[i])
		sum.AddAssign(weighted)
	}
	return blst.P1AffinesMult(points, weights, weightBits).ToAffine().Equals(new(blst.P1Affine).From(sum))
}
