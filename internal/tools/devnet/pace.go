package devnet

import (
	"math"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// Pace returns the whole seconds that a slot must last for a cluster and its chain to fit into
// the processor time that this machine can spare right now.
func Pace(operators, validators int) time.Duration {
	const (
		sample = 250 * time.Millisecond
		// One operator's work in a slot, counted in plain signatures. Most is the sync committee's.
		perSlot, perValidator = 300, 2.5
		// The work comes in bursts before deadlines.
		headroom = 1.8
	)
	secret := chain.InteropValidator(0).Secret
	var signed atomic.Int64
	var signers sync.WaitGroup
	start := time.Now()
	for range min(runtime.GOMAXPROCS(0), operators) {
		signers.Go(func() {
			for ; time.Since(start) < sample; signed.Add(1) {
				new(blst.P2Affine).Sign(secret, []byte("pace"), nil)
			}
		})
	}
	signers.Wait()
	speed := float64(signed.Load()+1) / time.Since(start).Seconds()
	work := float64(operators) * (perSlot + perValidator*float64(validators))
	return min(time.Duration(math.Ceil(headroom*work/speed))*time.Second, maxSlotTime)
}
