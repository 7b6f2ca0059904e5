package chain

import "time"

// Restart takes the endpoint down for a while, and returns when it is back. It has then forgotten whom
// its blocks are to pay.
func (e *Endpoint) Restart(down time.Duration) {
	faults, _ := e.currentFaults()
	_ = e.SetFaults(Faults{Down: true}) // valid
	time.Sleep(down)
	e.chain.whileLocked(func() { clear(e.prepared) })
	_ = e.SetFaults(faults) // they were taken before
}
