package sim

import (
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

var epoch = time.Unix(0, 0)

// Process is one life of one replica. It is also that replica's transport.
type Process struct {
	ID   int
	Keys *Keys
	// Peers holds the replicas that it sends to: at first, all.
	Peers quorum.Set
	// Tamper, if set, turns each message that the node sends into those that really leave.
	Tamper Tamper

	world *World
	node  Node
	name  string

	poked        bool
	clock, alarm time.Duration // its own time, and when its timer is due; 0 is never
	read         time.Duration // when the clock was last moved, in the world's time

	crashed, lossy bool
	missed         []event // what arrived after the crash
	successor      *Process
}

// Start adds a process. Starting a replica that is running makes twins, which both get its messages.
// Starting one that has crashed is a restart: it gets what its last life had not yet received.
func (w *World) Start(id int, build func(*Process) Node) *Process {
	p := &Process{ID: id, Keys: NewKeys(id, w.Group), Peers: ^quorum.Set(0), world: w, clock: 1, read: w.now}
	if lives := w.processes[id]; len(lives) == 1 && lives[0].crashed {
		p.name, w.processes[id] = lives[0].name+"r", nil
		w.Logf("%v restarts", p)
		lives[0].successor = p
		for _, e := range lives[0].missed {
			e.to = p
			w.agenda.push(w.now+w.delay(e.from.ID, id), e)
		}
	} else if len(lives) > 0 {
		p.name = "'"
	}
	w.processes[id] = append(w.processes[id], p)
	p.node = build(p)
	p.Poke()
	return p
}

func (p *Process) String() string { return fmt.Sprint(p.ID, p.name) }

// Crash stops the process. Unless the weather is calm, some of what it has sent is lost with it.
func (p *Process) Crash() {
	p.world.Logf("%v crashes", p)
	p.crashed, p.lossy = true, p.world.Weather.Jitter > 0
}

// Acknowledge loses what has reached a crashed process so far, as if it had been received.
func (p *Process) Acknowledge() { p.missed = nil }

// Crashed reports whether Crash was called.
func (p *Process) Crashed() bool { return p.crashed }

// Poke has Advance called soon. Use it after giving the node an input.
func (p *Process) Poke() {
	if !p.poked {
		p.poked = true
		p.world.agenda.push(p.world.now+p.world.lag(), event{to: p})
	}
}

// advance gives each process a clock of its own, which jumps to a timer that fires early and stands
// still before one that is late.
func (p *Process) advance(alarm time.Duration) {
	w := p.world
	if p.crashed || alarm != 0 && alarm != p.alarm {
		return
	}
	p.clock, p.read = p.clock+w.now-p.read, w.now
	if alarm != 0 {
		w.Logf("%v's timer fires", p)
		p.clock, p.alarm = max(p.clock, alarm), 0
	} else if p.poked = false; p.alarm != 0 {
		p.clock = min(p.clock, p.alarm-1)
	}
	wake := p.node.Advance(epoch.Add(p.clock))
	if wake.IsZero() {
		p.alarm = 0
	} else if due := max(wake.Sub(epoch), p.clock+1); due != p.alarm {
		p.alarm = due
		w.agenda.push(w.now+w.timer(due-p.clock), event{to: p, alarm: due})
	}
}

// Up reports whether a peer's link seems to be up.
func (p *Process) Up(to int) bool {
	w := p.world
	if w.Weather.WrongLinks && w.Chance(3) {
		return w.Chance(2)
	}
	return len(w.processes[to]) > 0 && !w.processes[to][0].crashed
}

// Send puts a frame on the network.
func (p *Process) Send(to int, frame []byte) {
	w := p.world
	if to == p.ID || !w.Group.Has(to) {
		w.Failf("%v sends to %d", p, to)
		return
	}
	if p.crashed || !p.Peers.Has(to) {
		return
	}
	var hold time.Duration
	if w.Watch != nil || p.Tamper != nil || w.Weather.AgainstCoin {
		frame, hold = p.inspect(to, frame)
	}
	for _, target := range w.processes[to] {
		for copies := 1; frame != nil && copies > 0; copies-- {
			w.agenda.push(w.now+hold+w.delay(p.ID, to), event{from: p, to: target, frame: frame})
			if w.Weather.Duplicates && w.Chance(8) {
				copies++
			}
		}
	}
}

func (p *Process) inspect(to int, frame []byte) (sent []byte, hold time.Duration) {
	w := p.world
	messages, err := wire.Decode(w.decoded[:0], frame)
	if err != nil {
		w.Failf("%v sends a frame that cannot be read: %v", p, err)
	}
	w.decoded = messages
	if p.Tamper != nil {
		frame = nil
	}
	for i := range messages {
		m := &messages[i]
		if w.Watch != nil {
			w.Watch(p, to, m)
		}
		if w.Weather.AgainstCoin {
			hold = max(hold, w.playCoin(p.ID, to, m))
		}
		if p.Tamper != nil {
			p.Tamper(to, *m, func(m wire.Message) { frame = wire.Append(frame, m) })
		}
	}
	return frame, hold
}
