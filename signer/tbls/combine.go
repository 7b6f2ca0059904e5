package tbls

import (
	"maps"
	"slices"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/internal/parallel"
)

const (
	// A batch is long enough to spread the cost of its pairings, and short enough to stay small in memory.
	minBatch, maxBatch = 32, 512
	// maxForgeries is how many false shares of one operator a batch looks for. Finding each costs pairings,
	// which an operator that sends nothing else must not be able to demand for every key.
	maxForgeries = 2
	// maxKeys is how many decompressed keys a Combiner keeps, at under 200 bytes each.
	maxKeys = 1 << 17
)

// Partial is a signature in the making. Its keys must be [PublicKey.Valid].
type Partial struct {
	Digest    *Digest        // partials on one message verify much faster if they share this pointer
	Key       PublicKey      // the whole key
	KeyShares []PublicKey    // the public key of every operator's share; they are decoded only if a share is wrong
	Shares    map[int]*Share // by operator
}

// Combined is the outcome for one [Partial].
type Combined struct {
	Signature Signature // verified, if OK
	OK        bool      // false while fewer shares than the threshold are good
	// Bad lists the operators whose share was rejected, in order. An operator with two wrong shares
	// in one call may have its other shares in that call rejected unseen.
	Bad []int
}

// Combiner turns shares into signatures. Keep it, because it is faster for keys that it has seen.
type Combiner struct {
	threshold int
	lagrange  lagrangeCache
	keys      memo[PublicKey, *blst.P1Affine] // decompressed
}

// NewCombiner returns a Combiner for keys that were split with threshold, which must be positive.
func NewCombiner(threshold int) *Combiner { return &Combiner{threshold: threshold} }

// Combine returns the outcome for each partial. Long lists use all cores.
func (c *Combiner) Combine(partials []Partial) []Combined {
	results := make([]Combined, len(partials))
	parallel.Ranges(len(partials), minBatch, maxBatch, func(from, to int) {
		batch := make([]*attempt, to-from)
		for i := range batch {
			batch[i] = newAttempt(&partials[from+i], &results[from+i])
		}
		c.combineBatch(batch)
	})
	return results
}

// attempt is a Partial with the shares that have not been rejected so far.
type attempt struct {
	*Partial
	points    map[int]*blst.P2Affine
	scaledFor map[int]int // by operator, as in a term
	result    *Combined
}

func newAttempt(partial *Partial, result *Combined) *attempt {
	a := &attempt{partial, make(map[int]*blst.P2Affine, len(partial.Shares)), map[int]int{}, result}
	for operator, share := range partial.Shares {
		if share != nil && share[0]&scaledFlag != 0 {
			share, a.scaledFor[operator] = new(*share), len(partial.KeyShares)
			share[0] &^= scaledFlag
		}
		a.points[operator] = share.point()
		if operator < 0 || operator >= min(len(partial.KeyShares), MaxOperators) || a.points[operator] == nil {
			a.reject(operator)
		}
	}
	return a
}

// claimOf returns what an operator's share must prove by itself. A scaled share is multiplied out only
// after its subgroup is checked, since that could clear a stray component which its weight leaves in.
func (a *attempt) claimOf(operator int) (claim, bool) {
	c, ok := newClaim(a.KeyShares[operator].point(), a.Digest, a.points[operator])
	if n := a.scaledFor[operator]; ok && n > 0 {
		factor := scale(n)
		c.signature = new(blst.P2).MultNAccumulate(c.signature, toScalar(factor), min(factor.BitLen(), scalarBits)).
			ToAffine()
	}
	return c, ok
}

func (a *attempt) reject(operator int) {
	delete(a.points, operator)
	a.result.Bad = append(a.result.Bad, operator)
	slices.Sort(a.result.Bad)
}

func (a *attempt) succeed(c claim) {
	a.result.Signature, a.result.OK = Signature(c.signature.Compress()), true
}

func (c *Combiner) combineBatch(batch []*attempt) {
	failed := c.finishTogether(batch)
	if len(failed) > maxForgeries && rejectForgers(failed[:maxForgeries], failed[maxForgeries:]) {
		failed = c.finishTogether(failed)
	}
	rejectFalseShares(failed)
	// Good shares give a good signature unless the key shares do not belong to the key.
	formed, claims, _ := c.interpolateAll(failed)
	wrong := findFalse(claims, len(claims))
	for i, a := range formed {
		if !slices.Contains(wrong, i) {
			a.succeed(claims[i])
		}
	}
}

// finishTogether returns the attempts that have enough shares, but may have a wrong one among them.
func (c *Combiner) finishTogether(batch []*attempt) (failed []*attempt) {
	formed, claims, failed := c.interpolateAll(batch)
	if !allHold(claims) {
		return append(failed, formed...)
	}
	for i, a := range formed {
		a.succeed(claims[i])
	}
	return failed
}

// interpolateAll forms a claim for each attempt that has enough shares. The malformed ones are those
// whose result cannot be a signature at all.
func (c *Combiner) interpolateAll(batch []*attempt) (formed []*attempt, claims []claim, malformed []*attempt) {
	batch = slices.DeleteFunc(slices.Clone(batch), func(a *attempt) bool { return len(a.points) < c.threshold })
	if len(batch) == 0 {
		return nil, nil, nil
	}
	sums := make(blst.P2s, len(batch))
	for i, a := range batch {
		sums[i] = *interpolateFirst[blst.P2](&c.lagrange, a.points, a.scaledFor, c.threshold)
	}
	signatures := sums.ToAffine() // with one inversion for all
	for i, a := range batch {
		if made, ok := newClaim(c.keys.get(a.Key, maxKeys, a.Key.point), a.Digest, &signatures[i]); ok {
			formed, claims = append(formed, a), append(claims, made)
		} else {
			malformed = append(malformed, a)
		}
	}
	return formed, claims, malformed
}

// interpolateFirst interpolates the points of the threshold lowest operators.
func interpolateFirst[P, A any, PP projective[P]](cache *lagrangeCache, points map[int]*A, scaledFor map[int]int,
	threshold int,
) *P {
	terms, chosen := make([]term, threshold), make([]*A, threshold)
	for i, operator := range slices.Sorted(maps.Keys(points))[:threshold] {
		terms[i], chosen[i] = term{operator, scaledFor[operator]}, points[operator]
	}
	return interpolate[P, A, PP](cache.weights(terms), chosen)
}

// rejectForgers reports whether any operator is wrong throughout sample, and rejects its shares in rest
// too. One that forges everything is thus found without a look at the others' shares in rest.
func rejectForgers(sample, rest []*attempt) (found bool) {
	rejectFalseShares(sample)
	for _, operator := range sample[0].result.Bad {
		if slices.ContainsFunc(sample, func(a *attempt) bool { return !slices.Contains(a.result.Bad, operator) }) {
			continue
		}
		for _, a := range rest {
			if a.points[operator] != nil {
				a.reject(operator)
				found = true
			}
		}
	}
	return found
}

// rejectFalseShares verifies each operator's shares as a batch of their own, so that those of correct
// operators cost one check.
func rejectFalseShares(batch []*attempt) {
	claims := make(map[int][]claim)
	owners := make(map[int][]*attempt)
	for _, a := range batch {
		for operator := range a.points {
			if made, ok := a.claimOf(operator); ok {
				claims[operator], owners[operator] = append(claims[operator], made), append(owners[operator], a)
			} else {
				a.reject(operator)
			}
		}
	}
	for operator, attempts := range owners {
		wrong := findFalse(claims[operator], maxForgeries)
		for i, a := range attempts {
			if slices.Contains(wrong, i) || len(wrong) == maxForgeries && i > wrong[maxForgeries-1] {
				a.reject(operator)
			}
		}
	}
}
