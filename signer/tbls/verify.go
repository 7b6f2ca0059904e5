package tbls

import (
	"crypto/rand"
	"maps"
	"slices"

	blst "github.com/supranational/blst/bindings/go"
)

// weightBits sets the odds, 2^-63, that a batch with a false claim passes.
const weightBits = 64

// claim says that signature is key's signature on digest. Both are finite, and signature is in G2.
type claim struct {
	key       *blst.P1Affine
	digest    *Digest
	signature *blst.P2Affine
}

// newClaim checks the subgroup of each signature by itself. Checking a batch's sum would not do: G2's
// cofactor has the factor 13, so a random weight would hide a stray component one time in 13.
func newClaim(key *blst.P1Affine, digest *Digest, signature *blst.P2Affine) (claim, bool) {
	c := claim{key, digest, finite(signature)}
	return c, c.key != nil && c.signature != nil && c.signature.InG2()
}

// allHold verifies claims together, with one pairing for each distinct digest and one more. Random
// weights keep the errors of two false claims from cancelling.
func allHold(claims []claim) bool {
	var product pairings
	switch len(claims) {
	case 0:
		return true
	case 1:
		product.multiply(claims[0].key, &claims[0].digest.point)
		product.multiply(negatedG1(), claims[0].signature)
		return product.isOne()
	}
	type terms struct {
		keys    []*blst.P1Affine
		weights []byte
	}
	const size = weightBits / 8
	weights := make([]byte, size*len(claims))
	rand.Read(weights)
	signatures := make([]*blst.P2Affine, len(claims))
	byDigest := make(map[*Digest]terms)
	for i, c := range claims {
		weight := weights[i*size : (i+1)*size]
		weight[0] |= 1
		signatures[i] = c.signature
		t := byDigest[c.digest]
		byDigest[c.digest] = terms{append(t.keys, c.key), append(t.weights, weight...)}
	}
	digests, sums := slices.Collect(maps.Keys(byDigest)), make(blst.P1s, len(byDigest))
	for i, digest := range digests {
		if t := byDigest[digest]; len(t.keys) == 1 { // blst would start goroutines even for this
			sums[i].MultNAccumulate(t.keys[0], t.weights)
		} else {
			sums[i] = *blst.P1AffinesMult(t.keys, t.weights, weightBits)
		}
	}
	for i, sum := range sums.ToAffine() {
		product.multiply(&sum, &digests[i].point)
	}
	product.multiply(negatedG1(), blst.P2AffinesMult(signatures, weights, weightBits).ToAffine())
	return product.isOne()
}

// findFalse returns the positions of false claims, by bisection. It stops once it has found limit of them.
func findFalse(claims []claim, limit int) []int {
	var found []int
	var search func(from, to int, knownFalse bool)
	search = func(from, to int, knownFalse bool) {
		switch {
		case len(found) >= limit || !knownFalse && allHold(claims[from:to]):
		case to-from == 1:
			found = append(found, from)
		default:
			middle, before := (from+to)/2, len(found)
			search(from, middle, false)
			search(middle, to, len(found) == before)
		}
	}
	search(0, len(claims), false)
	return found
}

// pairings is a product of pairings that share their squarings and one final exponentiation.
type pairings struct {
	context  blst.Pairing
	infinite bool // blst's Miller loop is not defined there
}

func (p *pairings) multiply(g1 *blst.P1Affine, g2 *blst.P2Affine) {
	if p.context == nil {
		p.context = blst.PairingCtx(true, nil)
	}
	p.infinite = p.infinite || finite(g1) == nil || finite(g2) == nil
	blst.PairingRawAggregate(p.context, g2, g1)
}

func (p *pairings) isOne() bool {
	blst.PairingCommit(p.context)
	return !p.infinite && blst.PairingFinalVerify(p.context)
}

func negatedG1() *blst.P1Affine { return new(blst.P1).SubAssign(blst.P1Generator()).ToAffine() }

func negatedG2() *blst.P2Affine { return new(blst.P2).SubAssign(blst.P2Generator()).ToAffine() }
