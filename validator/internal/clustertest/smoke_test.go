package clustertest_test

import (
	"testing"

	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

func TestSmoke(t *testing.T) {
	clustertest.Run(t, clustertest.Setup{SyncSeats: 2, GloasEpoch: 1}, func(c *clustertest.Cluster) {
		c.Until(2.5)
		c.Operators[3].Kill()
		c.Play(2)
		c.Operators[3].Start()
		c.Operators[3].AwaitReady()
		thaw := c.Operators[2].Freeze()
		c.Play(2)
		thaw()
		c.Operators[2].AwaitReady()
		c.Play(1)
		mend := c.Operators[1].FillDisk()
		c.Play(2)
		c.Says(c.Operators[1].NotReady(), "slashing database")
		mend()
		c.Perfect(0, 10)
	})
}
