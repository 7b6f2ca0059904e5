// Package sim runs the real consensus state machines on a simulated network, against a scheduler and
// faulty replicas that are all drawn from one seed. The same seed gives the same run.
//
// A test makes a [World], gives it [Weather], starts a [Node] for each replica, makes some of them
// faulty, and calls [World.Run]. [Seeds] does that for many seeds and prints the trace of one that fails.
package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// Delay is the usual time that a message takes.
const Delay = 50 * time.Millisecond

// Node is a state machine under test. Advance is called at its start, some time after every
// Receive, and at the time that it last returned, unless that is zero.
type Node interface {
	Receive(from int, frame []byte) error
	Advance(now time.Time) (wake time.Time)
}

// World is a network, a clock and the processes on them.
type World struct {
	Rand    *rand.Rand
	Group   quorum.Group
	Weather Weather
	// Faulty holds the replicas that count among the f. Only their messages may be refused.
	Faulty quorum.Set
	// Watch, if set, sees every message as its sender's state machine made it, once for each peer.
	Watch func(from *Process, to int, m *wire.Message)

	trace     io.Writer
	now       time.Duration
	agenda    agenda
	processes [][]*Process // by replica; twins share one
	coins     map[coinName]*coin
	decoded   []wire.Message
	err       error
}

// New returns a world in calm weather. If trace is not nil, the run is told there.
func New(seed uint64, replicas int, trace io.Writer) *World {
	return &World{
		Rand:      rand.New(rand.NewPCG(seed, 0xa1ea)),
		Group:     quorum.Group(replicas),
		trace:     trace,
		processes: make([][]*Process, replicas),
	}
}

// Now is the time since the run began.
func (w *World) Now() time.Duration { return w.now }

// Chance is true once in so many calls.
func (w *World) Chance(oneIn int) bool { return w.Rand.IntN(oneIn) == 0 }

// Within returns a random duration below so many message delays.
func (w *World) Within(delays int) time.Duration {
	return time.Duration(w.Rand.Int64N(int64(delays) * int64(Delay)))
}

// Some returns a random set of replicas.
func (w *World) Some() quorum.Set { return quorum.Set(w.Rand.Uint64() >> (64 - w.Group)) }

// After runs action once that much time has passed.
func (w *World) After(d time.Duration, action func()) {
	w.agenda.push(w.now+d, event{action: action})
}

// Logf adds a line to the trace.
func (w *World) Logf(format string, args ...any) {
	if w.trace != nil {
		fmt.Fprintf(w.trace, "%7.2fδ  %s\n", float64(w.now)/float64(Delay), fmt.Sprintf(format, args...))
	}
}

// Failf ends the run with an error, unless it has one.
func (w *World) Failf(format string, args ...any) {
	if w.err == nil {
		w.err = fmt.Errorf(format, args...)
		w.Logf("FAILED: %v", w.err)
	}
}

// Run goes on until nothing is left to happen. It fails if that takes more than limit events.
func (w *World) Run(limit int) error {
	for ; w.err == nil && w.agenda.len() > 0; limit-- {
		if limit == 0 {
			w.Failf("the run does not come to rest")
			break
		}
		var e event
		switch w.now, e = w.agenda.pop(); {
		case e.action != nil:
			e.action()
		case e.frame != nil:
			w.deliver(e)
		default:
			e.to.advance(e.alarm)
		}
	}
	return w.err
}

func (w *World) deliver(e event) {
	p := e.to
	for p.successor != nil {
		p = p.successor
	}
	if e.from.crashed && e.from.lossy && w.Chance(2) {
		return
	}
	if p.crashed {
		p.missed = append(p.missed, e)
		return
	}
	if w.trace != nil {
		w.Logf("%v → %v  %s", e.from, p, Describe(e.frame))
	}
	// A node whose requests are tampered with gets answers that it did not ask for.
	if err := p.node.Receive(e.from.ID, e.frame); err != nil && !w.Faulty.Has(e.from.ID) && p.Tamper == nil {
		w.Failf("%v refused a message from %v, which is correct: %v", p, e.from, err)
	}
	p.Poke()
}

// Describe returns the messages of a frame as text.
func Describe(frame []byte) string {
	messages, err := wire.Decode(nil, frame)
	if err != nil {
		return err.Error()
	}
	parts := make([]string, len(messages))
	for i, m := range messages {
		parts[i] = m.String()
	}
	return strings.Join(parts, "; ")
}
