package signer

import (
	"slices"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/internal/parallel"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Partial is the shares that have come in for one validator's signature.
type Partial struct {
	Validator int
	Root      phase0.Root    // the signing root
	Shares    map[int]*Share // by operator
}

// Combined is the outcome for one [Partial].
type Combined struct {
	Signature phase0.BLSSignature // verified, if OK
	OK        bool                // false while fewer shares than the threshold are good
	Bad       []int               // operators whose share was rejected; see [tbls.Combined]
}

// Combine returns the outcome for each partial. It is much faster for many at a time than one by one.
func (s *Signer) Combine(partials []Partial) []Combined {
	results := make([]Combined, 0, len(partials))
	for window := range slices.Chunk(partials, digestGeneration) {
		batch := make([]tbls.Partial, len(window)) // one left empty has too few shares
		parallel.Ranges(len(window), 8, 64, func(from, to int) {
			for i := from; i < to; i++ {
				if p := window[i]; s.knows(p.Validator) && len(p.Shares) >= s.config.Threshold {
					validator := s.config.Validators[p.Validator]
					batch[i] = tbls.Partial{
						Digest: s.digests.get(p.Root), Key: validator.PublicKey, KeyShares: validator.Shares,
						Shares: p.Shares,
					}
				}
			}
		})
		for _, c := range s.combiner.Combine(batch) {
			results = append(results, Combined{phase0.BLSSignature(c.Signature), c.OK, c.Bad})
		}
	}
	return results
}
