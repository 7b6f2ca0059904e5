package tbls

import (
	"encoding/binary"
	"math/big"

	blst "github.com/supranational/blst/bindings/go"
)

const scalarBits = 255

// term is one share in an interpolation.
type term struct {
	operator  int
	scaledFor int // the number of operators, or 0 if the share is not scaled
}

// scale returns (n-1)!, by which a share that is scaled for n operators has been divided. Each weight's
// denominator is a product of one operator's distances to others, and so divides it.
func scale(n int) *big.Int { return new(big.Int).MulRange(1, int64(n-1)) }

// lagrange holds the weights that interpolate one set of shares at zero. Operators sit at small integers,
// so the weights are small integers times one common factor. They cost a few point additions and one
// multiplication, which is short unless that factor is a fraction.
type lagrange struct {
	magnitudes []*big.Int
	negative   []bool
	bits       int          // of the largest magnitude
	factor     *blst.Scalar // nil if it is 1
	factorBits int
}

func newLagrange(terms []term) *lagrange {
	fractions := make([]*big.Rat, len(terms))
	numerator, denominator := new(big.Int), big.NewInt(1) // of the common factor
	for i, own := range terms {
		fractions[i] = new(big.Rat).SetInt(scale(own.scaledFor))
		for _, other := range terms {
			if other != own {
				fractions[i].Mul(fractions[i], big.NewRat(int64(other.operator+1), int64(other.operator-own.operator)))
			}
		}
		numerator.GCD(nil, nil, numerator, fractions[i].Num())
		shared := new(big.Int).GCD(nil, nil, denominator, fractions[i].Denom())
		denominator.Mul(denominator, shared.Quo(fractions[i].Denom(), shared))
	}
	l, factor := &lagrange{factorBits: scalarBits}, new(big.Rat).SetFrac(numerator, denominator)
	for _, fraction := range fractions {
		whole := fraction.Quo(fraction, factor).Num()
		l.negative = append(l.negative, whole.Sign() < 0)
		l.magnitudes = append(l.magnitudes, new(big.Int).Abs(whole))
		l.bits = max(l.bits, whole.BitLen())
	}
	if !factor.IsInt() {
		l.factor, _ = toScalar(numerator).Mul(toScalar(denominator).Inverse())
	} else if numerator.BitLen() > 1 {
		l.factor, l.factorBits = toScalar(numerator), min(numerator.BitLen(), scalarBits)
	}
	return l
}

// scalar returns the i-th weight as a field element.
func (l *lagrange) scalar(i int) *blst.Scalar {
	weight := toScalar(l.magnitudes[i])
	if l.negative[i] {
		weight, _ = new(blst.Scalar).Sub(weight)
	}
	if l.factor != nil {
		weight.MulAssign(l.factor)
	}
	return weight
}

// toScalar reduces a positive integer all of whose prime factors are small, and so is not zero in the field.
func toScalar(x *big.Int) *blst.Scalar {
	return new(blst.Scalar).FromBEndian(x.FillBytes(make([]byte, blst.BLST_SCALAR_BYTES+x.BitLen()/8)))
}

// position returns where the polynomial is evaluated for an operator.
func position(operator int) *blst.Scalar { return toScalar(big.NewInt(int64(operator + 1))) }

// projective is *blst.P1 or *blst.P2.
type projective[P any] interface {
	*P
	AddAssign(point any) *P
	SubAssign(point any) *P
	MultAssign(scalar any, bits ...int) *P
}

// interpolate returns the weighted sum of points. Everything in it is
// public, so it need not run in constant time.
func interpolate[P, A any, PP projective[P]](l *lagrange, points []*A) *P {
	sum := PP(new(P))
	for bit := l.bits - 1; bit >= 0; bit-- {
		sum.AddAssign((*P)(sum))
		for i, point := range points {
			switch {
			case l.magnitudes[i].Bit(bit) == 0:
			case l.negative[i]:
				sum.SubAssign(point)
			default:
				sum.AddAssign(point)
			}
		}
	}
	if l.factor != nil {
		sum.MultAssign(l.factor, l.factorBits)
	}
	return sum
}

// lagrangeCache remembers the weights of the sets of operators seen so far.
type lagrangeCache struct{ memo[string, *lagrange] }

func (c *lagrangeCache) weights(terms []term) *lagrange {
	const capacity = 1024 // every quorum of up to 13 operators
	key := make([]byte, 0, 2*len(terms))
	for _, t := range terms {
		key = binary.AppendUvarint(append(key, byte(t.operator)), uint64(t.scaledFor))
	}
	return c.get(string(key), capacity, func() *lagrange { return newLagrange(terms) })
}
