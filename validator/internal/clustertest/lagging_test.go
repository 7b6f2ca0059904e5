package clustertest_test

import (
	"sync/atomic"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// Prysm keeps its first attestation data for the whole slot. If two operators ask theirs before it has the block,
// because the others have proposed already, the old head has f+1 witnesses and can win.
func TestPrysmIsNotAskedForAVoteBeforeItHasTheBlock(t *testing.T) {
	const first, last = 31, 32 // In the first slot of an epoch, an operator knows no source yet.
	clustertest.Run(t, clustertest.Setup{FirstSlot: first, SyncSeats: 2}, func(c *clustertest.Cluster) {
		var importing atomic.Bool
		lagging := []clustertest.Beacon{c.Beacon(0), c.Beacon(1)}
		for _, beacon := range lagging {
			beacon.Impersonate(chain.Prysm)
			beacon.Intercept(func(x *chain.Exchange) chain.Answer {
				if importing.Load() && x.Is("GET /eth/v1/validator/attestation_data") {
					c.Errorf("asked for attestation data at %.3f, before the block was imported", c.Now())
				}
				return x.Forward()
			})
		}
		lag := func(on bool) {
			importing.Store(on)
			for _, beacon := range lagging {
				beacon.Set(chain.Faults{StaleHead: on})
			}
		}
		for slot := float64(first); slot <= last; slot++ {
			c.Until(slot - 0.001)
			lag(true)
			c.Until(slot + 0.25)
			lag(false)
		}
		c.Perfect(first, last)
	})
}
