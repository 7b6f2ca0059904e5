package validatorapi

import (
	"sync"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// ownBatch is how many signatures are worth verifying without waiting for others.
const ownBatch = 16

// verifier joins the signatures of requests that come together, because some clients send each by itself
// and a batch is several times cheaper. Whoever has the turn verifies all that have queued up.
type verifier struct {
	turn  sync.Mutex
	mu    sync.Mutex
	queue []*verification
}

type verification struct {
	claims []tbls.Signed
	valid  []bool // guarded by turn
}

func (v *verifier) verify(claims []tbls.Signed) []bool {
	if len(claims) == 0 || len(claims) >= ownBatch {
		return tbls.VerifyShares(claims)
	}
	own := &verification{claims: claims}
	v.mu.Lock()
	v.queue = append(v.queue, own)
	v.mu.Unlock()

	v.turn.Lock()
	defer v.turn.Unlock()
	if own.valid != nil {
		return own.valid
	}
	v.mu.Lock()
	queue := v.queue
	v.queue = nil
	v.mu.Unlock()
	var all []tbls.Signed
	for _, queued := range queue {
		all = append(all, queued.claims...)
	}
	valid := tbls.VerifyShares(all)
	for _, queued := range queue {
		queued.valid, valid = valid[:len(queued.claims)], valid[len(queued.claims):]
	}
	return own.valid
}
