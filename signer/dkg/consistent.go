package dkg

import (
	"slices"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/internal/parallel"
)

// FirstInconsistent returns the first validator for which not every threshold of the public shares makes
// its public key, or -1. The shares are the polynomial's values at xs, which are distinct and not zero.
// The threshold is from 1 to len(xs).
func FirstInconsistent(validators []signer.Validator, xs []uint64, threshold int) int {
	// Interpolating all n shares gives the value at 0 of any polynomial of a degree below n. Times a
	// random mask of degree n-threshold, the sharing polynomial is such a one only if its own degree is
	// below the threshold. The mask is 1 at 0, so that value is the key.
	mask := []*blst.Scalar{scalar(1)}
	for range len(xs) - threshold {
		mask = append(mask, randomScalar())
	}
	weights := make([]*blst.Scalar, len(xs))
	for i, x := range xs {
		weights[i], _ = lagrangeWeight(x, xs).Mul(evaluate(mask, x))
	}
	consistent := make([]bool, len(validators))
	parallel.Each(len(validators), func(v int) {
		validator, sum := validators[v], new(blst.P1)
		if len(validator.Shares) != len(xs) {
			return
		}
		for i, share := range validator.Shares {
			point := new(blst.P1Affine).Uncompress(share[:])
			if point == nil || !point.KeyValidate() {
				return
			}
			sum.MultNAccumulate(point, weights[i])
		}
		consistent[v] = slices.Equal(sum.Compress(), validator.PublicKey[:]) && validator.PublicKey.Valid()
	})
	return slices.Index(consistent, false)
}
