package clustertest_test

import (
	"bytes"
	"fmt"
	"net/http"
	"regexp"
	"sync/atomic"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// Prysm keeps its first attestation data for the whole slot. If two operators ask theirs before it has the block,
// because the others have proposed already, the old head has f+1 witnesses and can win.
func TestPrysmIsNotAskedForAVoteBeforeItHasTheBlock(t *testing.T) {
	t.Parallel()
	const first, last = 31, 32 // In the first slot of an epoch, an operator knows no source yet.
	clustertest.Run(t, clustertest.Setup{FirstSlot: first, Validators: 4, SyncSeats: 1}, func(c *clustertest.Cluster) {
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

// After a restart Prysm comes within a slot of the head, and still refuses every duty until it calls itself synced.
func TestPrysmThatCatchesUpCostsNoDutyAndIsNotCalledWellTooSoon(t *testing.T) {
	t.Parallel()
	const first, resolved = 8, `msg=resolved was="beacon node`
	clustertest.Run(t, clustertest.Setup{FirstSlot: first, Validators: 4, SyncSeats: 1}, func(c *clustertest.Cluster) {
		var near atomic.Bool
		distance := regexp.MustCompile(`"sync_distance":"\d+"`)
		restarted := []clustertest.Beacon{c.Beacon(0), c.Beacon(1)}
		for _, beacon := range restarted {
			beacon.Impersonate(chain.Prysm)
			beacon.Intercept(func(x *chain.Exchange) chain.Answer {
				answer := x.Forward()
				if near.Load() && x.Is("GET /eth/v1/node/syncing") {
					answer.Body = distance.ReplaceAll(answer.Body, []byte(`"sync_distance":"1"`))
				}
				return answer
			})
		}
		from := func(slot float64, faults chain.Faults) {
			c.Until(slot)
			for _, beacon := range restarted {
				beacon.Set(faults)
			}
		}
		from(first+0.9, chain.Faults{Down: true})
		from(first+1.5, chain.Faults{Syncing: true})
		c.Until(first + 2.5)
		near.Store(true)
		c.Until(first + 3.9)
		c.Says(c.Operators[0].Log(), "is syncing, 1 slot behind, so it is asked last")
		neverSays(c, c.Operators[0].Log(), resolved)
		from(first+3.9, chain.Faults{})
		c.Perfect(first, first+4)
		c.Says(c.Operators[0].Log(), resolved)
	})
}

// A validator keeps its seat after it has exited, and Prysm refuses to subscribe for it.
func TestSyncMemberThatExitsSetsOffNoWarning(t *testing.T) {
	t.Parallel()
	const house, exitSlot = 16, 8
	setup := clustertest.Setup{
		Preset: chain.Minimal, FirstSlot: exitSlot - 1, Validators: 2, House: house, SyncSeats: 4, Manual: true,
		Chain: func(c *chain.Config) { c.Validators[0].Exit = 1 },
	}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		var refused, taken atomic.Bool
		c.Beacon(0).Intercept(func(x *chain.Exchange) chain.Answer {
			if x.Is("POST /eth/v1/validator/sync_committee_subscriptions") && c.Slot() >= exitSlot {
				if bytes.Contains(x.Body, fmt.Appendf(nil, `"validator_index":"%d"`, house)) {
					refused.Store(true)
					return chain.Failure(http.StatusBadRequest, "Validator is not active or exiting")
				}
				taken.Store(true)
			}
			return x.Forward()
		})
		c.Operators[0].Start()
		if c.Until(exitSlot + 2); !refused.Load() || !taken.Load() {
			c.Errorf("the exited member was refused: %t; the other was taken: %t", refused.Load(), taken.Load())
		}
		neverSays(c, c.Operators[0].Log(), "cannot tell the beacon nodes")
	})
}
