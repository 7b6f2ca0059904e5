package chain

import (
	"crypto/rand"
	"slices"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"
)

const (
	signatureDST = "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_"
	weightBits   = 64
)

// claim says that some validators signed a root.
type claim struct {
	what      string
	signers   []phase0.ValidatorIndex
	root      phase0.Root
	signature phase0.BLSSignature

	key   *blst.P1Affine
	point *blst.P2Affine
	valid bool
}

func claimBy(signer phase0.ValidatorIndex, what string, root phase0.Root, signature phase0.BLSSignature) *claim {
	return &claim{what: what, signers: []phase0.ValidatorIndex{signer}, root: root, signature: signature}
}

// verify sets valid on each claim. It needs no lock, as keys never change.
func (c *Chain) verify(claims ...*claim) {
	var decoded []*claim
	for _, cl := range claims {
		if c.decode(cl) {
			decoded = append(decoded, cl)
		}
	}
	allValid := len(decoded) > 0 && holdTogether(decoded)
	for i, cl := range decoded {
		cl.valid = allValid || holdTogether(decoded[i:i+1])
	}
}

// recentClaims are the last few valid ones that came by themselves.
type recentClaims struct {
	mu     sync.Mutex
	claims []*claim
}

// holds verifies a claim that every operator will bring, such as a block's, only for the first of them.
func (c *Chain) holds(cl *claim) bool {
	const kept = 8
	c.recent.mu.Lock()
	defer c.recent.mu.Unlock()
	if slices.ContainsFunc(c.recent.claims, func(known *claim) bool {
		return known.root == cl.root && known.signature == cl.signature && slices.Equal(known.signers, cl.signers)
	}) {
		return true
	}
	if c.verify(cl); cl.valid {
		c.recent.claims = append(c.recent.claims[max(0, len(c.recent.claims)-kept):], cl)
	}
	return cl.valid
}

func (c *Chain) decode(cl *claim) bool {
	var sum blst.P1
	for _, signer := range cl.signers {
		if !c.exists(signer) || c.isHouse(signer) || c.validators[signer].point() == nil {
			return false
		}
		sum.AddAssign(c.validators[signer].point())
	}
	cl.key = sum.ToAffine()
	cl.point = new(blst.P2Affine).Uncompress(cl.signature[:])
	return len(cl.signers) > 0 && cl.point != nil && cl.point.SigValidate(true)
}

// holdTogether checks a sum under random weights, with one pairing for each distinct root.
func holdTogether(claims []*claim) bool {
	type group struct {
		keys    []*blst.P1Affine
		weights []byte
	}
	groups := map[phase0.Root]group{}
	signatures := make([]*blst.P2Affine, len(claims))
	weights := make([]byte, len(claims)*weightBits/8)
	_, _ = rand.Read(weights) // never fails
	for i, cl := range claims {
		signatures[i] = cl.point
		g := groups[cl.root]
		groups[cl.root] = group{append(g.keys, cl.key), append(g.weights, weights[i*weightBits/8:][:weightBits/8]...)}
	}
	var keys []blst.P1Affine
	var messages []blst.P2Affine
	for root, g := range groups {
		keys = append(keys, *blst.P1AffinesMult(g.keys, g.weights, weightBits).ToAffine())
		messages = append(messages, *blst.HashToG2(root[:], []byte(signatureDST)).ToAffine())
	}
	sum := blst.P2AffinesMult(signatures, weights, weightBits).ToAffine()
	return blst.Fp12FinalVerify(blst.Fp12MillerLoopN(messages, keys),
		blst.Fp12MillerLoop(sum, blst.P1Generator().ToAffine()))
}
