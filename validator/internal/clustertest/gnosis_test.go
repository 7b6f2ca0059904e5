package clustertest_test

import (
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// Across the end of an epoch of 16 slots, with one operator down and the others 100 ms apart.
func TestDutiesOnGnosis(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{
		Network: "gnosis", Preset: chain.Gnosis, Validators: 16, House: 4, SyncSeats: 2, FirstSlot: 13, Manual: true,
		Link: clustertest.Link{Delay: 100 * time.Millisecond},
	}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		for _, o := range c.Operators[:3] {
			o.Start()
		}
		report := c.Perfect(13, 18)
		requirePaid(c, report)
		if report.Aggregate.Done == 0 || report.SyncMessage.Done == 0 || report.Attestation.MaxMS > 2500 {
			c.Errorf("duties were lacking or late: %+v", report)
		}
		s := c.Operators[0].Status()
		if s.Chain.SlotSeconds != 5 || s.Chain.SlotsPerEpoch != 16 {
			c.Errorf("the node's clock is %+v", s.Chain)
		}
		var text strings.Builder
		c.Check(s.WriteText(&text, false))
		c.Says(text.String(), "with 16.0000 GNO")
	})
}
