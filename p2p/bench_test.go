package p2p

import (
	"fmt"
	"sync"
	"testing"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"golang.org/x/time/rate"
)

// BenchmarkExchange times one round in which every operator sends a message to every other.
// It lifts the allowance for frames, which it would otherwise measure.
func BenchmarkExchange(b *testing.B) {
	for _, test := range []struct {
		auth            Auth
		operators, size int
	}{{HMAC, 4, 200}, {HMAC, 13, 200}, {HMAC, 49, 200}, {BLS, 4, 200}, {BLS, 13, 200}, {HMAC, 4, 256 << 10}} {
		b.Run(fmt.Sprintf("%v/operators=%d/bytes=%d", test.auth, test.operators, test.size), func(b *testing.B) {
			var round sync.WaitGroup
			c := newCluster(b, test.operators)
			for i := range c.configs {
				c.configs[i].Auth, c.configs[i].Receive = test.auth, func(int, []byte) { round.Done() }
			}
			nodes, payload, messages := c.startAll(), random(test.size), test.operators*(test.operators-1)
			c.waitForRoute(host.TCP)
			for _, n := range nodes {
				for _, l := range n.byID {
					l.allowance.frames[control].SetLimit(rate.Inf)
					l.allowance.frames[bulk].SetLimit(rate.Inf)
				}
			}
			b.SetBytes(int64(messages * test.size))
			for b.Loop() {
				round.Add(messages)
				for _, n := range nodes {
					for _, l := range n.byID {
						n.Send(l.operator, payload, never)
					}
				}
				round.Wait()
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*messages), "µs/message")
		})
	}
}
