package dkg

import (
	"encoding/binary"
	"math/bits"
	"slices"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/tbls"
)

const scalarSize = blst.BLST_SCALAR_BYTES

// group is where public keys lie: G1 for validators, G2 for consensus. P is its points.
type group[P any] interface {
	size() int
	commit(secret *blst.Scalar) []byte
	decode(compressed []byte) *P // nil unless on the curve
	encode(point *P) []byte
	valid(point *P) bool // in the subgroup and finite
	add(to, point *P)
	scale(point *P, factor uint16)
}

type g1 struct{}

func (g1) size() int                         { return blst.BLST_P1_COMPRESS_BYTES }
func (g1) commit(secret *blst.Scalar) []byte { return new(blst.P1Affine).From(secret).Compress() }
func (g1) encode(point *blst.P1) []byte      { return point.Compress() }
func (g1) valid(point *blst.P1) bool         { return point.ToAffine().KeyValidate() }
func (g1) add(to, point *blst.P1)            { to.AddAssign(point) }
func (g1) scale(point *blst.P1, factor uint16) {
	point.MultAssign(binary.LittleEndian.AppendUint16(nil, factor), bits.Len16(factor))
}

func (g1) decode(compressed []byte) *blst.P1 {
	if affine := new(blst.P1Affine).Uncompress(compressed); affine != nil {
		return new(blst.P1).AddAssign(affine)
	}
	return nil
}

type g2 struct{}

func (g2) size() int                         { return blst.BLST_P2_COMPRESS_BYTES }
func (g2) commit(secret *blst.Scalar) []byte { return new(blst.P2Affine).From(secret).Compress() }
func (g2) encode(point *blst.P2) []byte      { return point.Compress() }
func (g2) valid(point *blst.P2) bool         { return point.ToAffine().KeyValidate() }
func (g2) add(to, point *blst.P2)            { to.AddAssign(point) }
func (g2) scale(point *blst.P2, factor uint16) {
	point.MultAssign(binary.LittleEndian.AppendUint16(nil, factor), bits.Len16(factor))
}

func (g2) decode(compressed []byte) *blst.P2 {
	if affine := new(blst.P2Affine).Uncompress(compressed); affine != nil {
		return new(blst.P2).AddAssign(affine)
	}
	return nil
}

// publicShare evaluates a committed polynomial for an operator.
func publicShare[P any](g group[P], commitments []*P, operator int) *P {
	sum := new(P)
	for _, commitment := range slices.Backward(commitments) {
		g.scale(sum, uint16(operator+1))
		g.add(sum, commitment)
	}
	return sum
}

// secretShare evaluates a polynomial where package tbls does for an operator.
func secretShare(coefficients []*blst.Scalar, operator int) *blst.Scalar {
	return evaluate(coefficients, uint64(operator+1))
}

func evaluate(coefficients []*blst.Scalar, x uint64) *blst.Scalar {
	sum, at := new(blst.Scalar), scalar(x)
	for _, coefficient := range slices.Backward(coefficients) {
		sum.MulAssign(at)
		sum.AddAssign(coefficient)
	}
	return sum
}

// lagrangeWeight returns the factor of the share at own in the key that the shares at xs make up.
func lagrangeWeight(own uint64, xs []uint64) *blst.Scalar {
	weight := scalar(1)
	for _, other := range xs {
		if other != own {
			difference, _ := scalar(other).Sub(scalar(own))
			weight.MulAssign(scalar(other))
			weight.MulAssign(difference.Inverse())
		}
	}
	return weight
}

// scalar converts a number other than zero.
func scalar(x uint64) *blst.Scalar {
	return new(blst.Scalar).Deserialize(binary.BigEndian.AppendUint64(make([]byte, scalarSize-8), x))
}

func randomScalar() *blst.Scalar { return new(blst.Scalar).Deserialize(tbls.GenerateKey().Bytes()) }
