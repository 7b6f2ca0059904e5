package dkg

import (
	"math"
	"slices"
	"testing"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// shareAt shares a new key at xs.
func shareAt(xs []uint64, threshold int) (validator signer.Validator, secrets []tbls.SecretKey) {
	var coefficients []*blst.Scalar
	for range threshold {
		coefficients = append(coefficients, randomScalar())
	}
	validator.PublicKey = tbls.PublicKey(g1{}.commit(coefficients[0]))
	for _, x := range xs {
		secret, _ := tbls.ParseSecretKey(evaluate(coefficients, x).Serialize())
		secrets, validator.Shares = append(secrets, secret), append(validator.Shares, secret.PublicKey())
	}
	return validator, secrets
}

func TestEveryWrongPublicShareIsFound(t *testing.T) {
	xs := []uint64{3, 70, 1500, 70000, math.MaxUint64}
	for threshold := 1; threshold <= len(xs); threshold++ {
		good, _ := shareAt(xs, threshold)
		steeper, _ := shareAt(xs, threshold+1)
		bad := []signer.Validator{
			steeper, {PublicKey: steeper.PublicKey, Shares: good.Shares}, {PublicKey: good.PublicKey},
		}
		for i := range xs {
			for _, share := range []tbls.PublicKey{steeper.Shares[i], {}} {
				bad = append(bad, signer.Validator{PublicKey: good.PublicKey, Shares: slices.Clone(good.Shares)})
				bad[len(bad)-1].Shares[i] = share
			}
		}
		for i, validator := range bad {
			if got := FirstInconsistent([]signer.Validator{good, validator}, xs, threshold); got != 1 {
				t.Errorf("threshold %d, case %d: got %d", threshold, i, got)
			}
		}
	}
}

func TestReshareFromOtherPoints(t *testing.T) {
	xs := []uint64{11, 70000, 70001, math.MaxUint64}
	validator, secrets := shareAt(xs, 3)
	keys, errs := together(4, 4, nil, func(p Party) (Keys, error) {
		old := Keys{[]signer.Validator{validator}, []tbls.SecretKey{secrets[(p.Self+1)%4]}}
		return p.ReshareAt(t.Context(), old, map[int]int{0: 1, 1: 2, 2: 3},
			func(operator int) uint64 { return xs[operator] })
	})
	if checkKeys(t, keys, errs, 4, 1); keys[0].Validators[0].PublicKey != validator.PublicKey {
		t.Error("the key changed")
	}
}
