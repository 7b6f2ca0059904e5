package signer

import (
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// digestCache hashes each signing root to the curve once, for signing and for verifying. It keeps two
// generations and drops the older when the newer is full.
type digestCache struct {
	mu           sync.Mutex
	newer, older map[phase0.Root]func() *tbls.Digest
}

// digestGeneration is above one slot's part of the registrations of 100,000 validators.
const digestGeneration = 4096

func (c *digestCache) get(root phase0.Root) *tbls.Digest { return c.lookup(root)() }

// lookup leaves the hashing to its result, so that it happens outside the lock.
func (c *digestCache) lookup(root phase0.Root) func() *tbls.Digest {
	c.mu.Lock()
	defer c.mu.Unlock()
	digest := c.newer[root]
	if digest == nil {
		if digest = c.older[root]; digest == nil {
			digest = sync.OnceValue(func() *tbls.Digest { return tbls.Hash(root[:]) })
		}
		if c.newer == nil || len(c.newer) == digestGeneration {
			c.older, c.newer = c.newer, make(map[phase0.Root]func() *tbls.Digest)
		}
		c.newer[root] = digest
	}
	return digest
}
