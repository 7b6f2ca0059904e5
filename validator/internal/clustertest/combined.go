package clustertest

import (
	"maps"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/signer"
)

// combinations spares a cluster's nodes the pairings that one of them has computed already, which are a fifth of
// a scenario's cost. A node gets a signature from here only if each of its partial signatures, byte for byte, has
// been part of a verified one. Any threshold of good ones gives the same signature.
type combinations struct {
	threshold int

	mu    sync.Mutex
	known map[subject]combination
}

type subject struct {
	validator int
	root      phase0.Root
}

type combination struct {
	signature phase0.BLSSignature
	good      map[int]signer.Share // by operator
}

func (c combination) covers(p signer.Partial) bool {
	for operator, share := range p.Shares {
		if good, ok := c.good[operator]; !ok || share == nil || good != *share {
			return false
		}
	}
	return true
}

// sharingSigner is a node's signer, with its cluster's combinations.
type sharingSigner struct {
	*signer.Signer
	*combinations
}

func (s sharingSigner) Combine(partials []signer.Partial) []signer.Combined {
	const capacity = 64
	s.mu.Lock()
	defer s.mu.Unlock()
	var results []signer.Combined
	for _, p := range partials {
		if known := s.known[subject{p.Validator, p.Root}]; len(p.Shares) >= s.threshold && known.covers(p) {
			results = append(results, signer.Combined{Signature: known.signature, OK: true})
		}
	}
	if len(results) == len(partials) {
		return results
	}
	if s.known == nil || len(s.known) > capacity {
		s.known = map[subject]combination{}
	}
	results = s.Signer.Combine(partials)
	for i, p := range partials {
		// Partial signatures beyond the threshold are not looked at.
		if key := (subject{p.Validator, p.Root}); results[i].OK && len(p.Shares) == s.threshold {
			good := map[int]signer.Share{}
			maps.Copy(good, s.known[key].good)
			for operator, share := range p.Shares {
				good[operator] = *share
			}
			s.known[key] = combination{results[i].Signature, good}
		}
	}
	return results
}

// wrapSigner stands between the duties and the operator's keys.
func (o *Operator) wrapSigner(keys duties.Signer) duties.Signer {
	if own, ok := keys.(*signer.Signer); ok && o.combinations != nil {
		keys = sharingSigner{own, o.combinations}
	}
	if o.WrapSigner != nil {
		keys = o.WrapSigner(keys)
	}
	return keys
}
