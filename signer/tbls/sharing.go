package tbls

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	blst "github.com/supranational/blst/bindings/go"
)

// MaxOperators is the most operators that can share a key.
const MaxOperators = 256

// Quorum returns the threshold for n operators of whom up to f = ⌊(n-1)/3⌋ are Byzantine: the least
// for which any two quorums have a correct operator in common.
func Quorum(n int) int {
	f := (n - 1) / 3
	return (n + f + 2) / 2
}

// Split returns a share of secret for each of n operators. Any threshold of them can sign for it or
// recover it, and fewer learn nothing about it.
func Split(secret SecretKey, n, threshold int) ([]SecretKey, error) {
	if err := checkSize(n, threshold); err != nil {
		return nil, err
	}
	shares := make([]SecretKey, n)
	for i := range shares {
		shares[i] = keyOf(new(blst.Scalar))
	}
	// Horner's rule, for all operators at once. A share is zero with probability 2^-255.
	for degree := threshold - 1; degree >= 0; degree-- {
		coefficient := secret.scalar()
		if degree > 0 {
			coefficient = randomScalar()
		}
		for i, share := range shares {
			share.scalar().MulAssign(position(i))
			share.scalar().AddAssign(coefficient)
		}
	}
	return shares, nil
}

// Recover returns the key behind shares, which are indexed by operator. Fewer shares than the
// threshold, or a wrong one, yield an unrelated key, so compare its public key with the expected one.
func Recover(shares map[int]SecretKey) (SecretKey, error) {
	operators := slices.Sorted(maps.Keys(shares))
	if len(operators) == 0 || operators[0] < 0 || operators[len(operators)-1] >= MaxOperators {
		return SecretKey{}, fmt.Errorf("recovering a key takes shares of operators numbered 0 to %d", MaxOperators-1)
	}
	terms := make([]term, len(operators))
	for i, operator := range operators {
		terms[i].operator = operator
	}
	weights := newLagrange(terms)
	sum := new(blst.Scalar)
	for i, operator := range operators {
		weighted, _ := shares[operator].scalar().Mul(weights.scalar(i))
		sum.AddAssign(weighted)
	}
	if !sum.Valid() {
		return SecretKey{}, errors.New("the shares do not belong to one key")
	}
	return keyOf(sum), nil
}

func checkSize(n, threshold int) error {
	if threshold < 1 || threshold > n || n > MaxOperators {
		return fmt.Errorf("cannot share a key %d of %d: the threshold must be from 1 to the number of operators, "+
			"which is at most %d",
			threshold, n, MaxOperators)
	}
	return nil
}
