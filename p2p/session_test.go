package p2p

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/wire"
)

// A wiredPair is a session whose two ends the test ticks, and joins without streams.
type wiredPair struct{ near, far *session }

func newWiredPair(t *testing.T) wiredPair {
	p := wiredPair{new(session), new(session)}
	for i, s := range []*session{p.near, p.far} {
		n := offline(t, i, HMAC)
		n.config.now = func() time.Time { return time.Unix(1e9, 0) }
		n.links[1-i].adopt(s, 1)
	}
	for range 3 * keepAliveTicks {
		p.tick(true, true)
	}
	return p
}

// tick lets a tick pass, in which control frames get through to the far end, back, or both.
func (p wiredPair) tick(there, back bool) {
	pass := func(from, to *session, arrives bool) {
		from.link.tick(1)
		if f, ok := from.next(control); ok && arrives {
			to.read[control].Add(1)
			to.observe(f)
		}
	}
	pass(p.near, p.far, there)
	pass(p.far, p.near, back)
}

func TestSilenceIsNoticedInTime(t *testing.T) {
	for name, test := range map[string]struct {
		there, back, waiting bool
		stalledAfter         time.Duration
	}{
		"cut there, idle":    {false, true, false, 2600 * time.Millisecond},
		"cut back, idle":     {true, false, false, 2600 * time.Millisecond},
		"cut there, waiting": {false, true, true, 600 * time.Millisecond},
		"cut back, waiting":  {true, false, true, 600 * time.Millisecond},
	} {
		p := newWiredPair(t)
		run := func(d time.Duration) {
			for range d / p.near.link.net.tick {
				p.tick(test.there, test.back)
			}
		}
		if !p.near.healthy() {
			t.Fatalf("%s: not healthy before the cut", name)
		}
		if test.waiting {
			p.near.link.send(control, []byte("vote"), never)
		}
		if run(test.stalledAfter); !p.near.stalled || p.near.ctx.Err() != nil {
			t.Errorf("%s: stalled %v, ended %v", name, p.near.stalled, p.near.ctx.Err())
		}
		run(5100*time.Millisecond - test.stalledAfter)
		if !errors.Is(context.Cause(p.near.ctx), errSilent) || !errors.Is(context.Cause(p.far.ctx), errSilent) {
			t.Errorf("%s: an end still waits", name)
		}
	}
}

// A block creeps over a slow line, and all that its sender says is queued behind it.
func TestBulkInFlightIsProgress(t *testing.T) {
	p := newWiredPair(t)
	p.near.link.send(bulk, make([]byte, 2<<20), never)
	for range 5 * deadTicks {
		p.far.read[bulk].Add(1000)
		p.tick(false, true)
		if p.near.stalled || p.far.stalled {
			t.Fatalf("stalled: the sender %v, the receiver %v", p.near.stalled, p.far.stalled)
		}
	}
	for range deadTicks + 2*ackTicks {
		p.tick(false, true)
	}
	if p.near.ctx.Err() == nil || p.far.ctx.Err() == nil {
		t.Error("the block has stopped, and an end still waits")
	}
}

func TestStaleReachIsCorrected(t *testing.T) {
	p := newWiredPair(t)
	p.far.link.net.reach.Store(new("\x04"))
	p.tick(true, true)
	p.near.observe(frame{Frame: &wire.Frame{Reach: []byte{0}}}) // as from a slower session
	for range keepAliveTicks {
		p.tick(true, true)
	}
	if !p.near.link.reaches(2) {
		t.Error("the peer would never be asked to carry")
	}
}
