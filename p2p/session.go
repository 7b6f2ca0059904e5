package p2p

import (
	"bufio"
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
	"github.com/libp2p/go-libp2p/core/network"
)

// Timeouts count ticks, not time, so that a node that was itself held up blames nobody.
const (
	ackTicks       = 2  // an acknowledgement waits this long for a frame to ride on
	keepAliveTicks = 10 // between clock stamps
	stallTicks     = 5  // without progress while messages wait: look for detours
	idleStallTicks = 25 // the same, with nothing waiting
	deadTicks      = 40 // without progress: close the connection

	ackBytes     = 512 << 10 // this much is acknowledged at once
	maxRoundTrip = 3 * time.Second
)

// A session drains a link's queues over one route.
type session struct {
	link   *link
	id     uint64
	ours   bool // this node opened it, and only this node closes it as superfluous
	route  host.Route
	via    int          // the carrier, if the route is Carried
	conn   network.Conn // nil if the route is Carried
	ctx    context.Context
	end    context.CancelCauseFunc
	wake   [lanes]chan struct{}
	read   [lanes]atomic.Uint64
	joined atomic.Bool // by its bulk stream

	// The link's mutex guards the rest.
	sent      [lanes]uint64
	clock     peerClock
	reach     string // as last sent
	bulkRead  uint64 // at the last tick
	peerRead  uint64
	owed      int // bytes received and not yet acknowledged
	frameDue  bool
	stampDue  bool
	stalled   bool
	owingFor  int // ticks, as are the following
	quietFor  int
	waitedFor int
	age       int
}

func (s *session) healthy() bool { return s.peerRead > 0 && !s.stalled }

// better orders sessions the same way at both ends.
func (s *session) better(other *session) bool {
	return s.route < other.route || s.route == other.route && s.id < other.id
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// prompt has a control frame sent now, even if there is no message for it.
func (s *session) prompt() {
	s.frameDue = true
	signal(s.wake[control])
}

// tick sends what is overdue, and judges the session by whether the peer still reads from it.
func (s *session) tick(waiting bool) {
	// On a slow line the peer's reports queue behind its bulk, which flows only while it hears this node.
	if read := s.read[bulk].Load(); read != s.bulkRead {
		s.bulkRead, s.quietFor, s.owed = read, 0, max(s.owed, 1)
	}
	if s.owed > 0 {
		s.owingFor++
	}
	if s.age++; s.age%keepAliveTicks == 0 {
		s.stampDue = true
	}
	if s.stampDue || s.owingFor >= ackTicks || s.reach != *s.link.net.reach.Load() {
		s.prompt()
	}

	s.quietFor++
	if s.waitedFor++; !waiting {
		s.waitedFor = 0
	}
	roundTrip := maxRoundTrip
	if sample, known := s.clock.best(); known {
		roundTrip = min(sample.roundTrip, maxRoundTrip)
	}
	slack := int(2 * roundTrip / s.link.net.tick)
	if s.waitedFor > stallTicks+slack || s.quietFor > idleStallTicks+slack {
		s.stalled = true
	}
	if s.quietFor > deadTicks+slack {
		s.end(errSilent)
	}
}

// serve runs one of the session's streams until the session ends.
func (s *session) serve(lane lane, p pipe) {
	l, n := s.link, s.link.net
	context.AfterFunc(s.ctx, func() { _ = p.stream.Reset() })
	out, outErr := newTagger(n.config.Auth, l.secret, binding{n.config.Cluster, n.config.Self, l.operator, s.id, lane})
	in, inErr := newTagger(n.config.Auth, l.secret, binding{n.config.Cluster, l.operator, n.config.Self, s.id, lane})
	if err := errors.Join(outErr, inErr, p.stream.SetDeadline(time.Time{})); err != nil {
		s.end(err)
		return
	}
	n.spawn(func() { s.end(s.send(lane, &frameWriter{tagger: out, stream: p, key: n.config.Identity.frame})) })
	err := s.receive(&frameReader{
		tagger: in, stream: bufio.NewReader(countingReader{p, &s.read[lane]}),
		lane: lane, key: l.frameKey, verifier: &n.verifier,
		spend: func(cost int) error { return l.spend(s.ctx, l.allowance.frames[lane], cost) },
	})
	l.count(err)
	s.end(err)
}

func (s *session) send(lane lane, w *frameWriter) error {
	for {
		f, ok := s.next(lane)
		if ok {
			if err := w.write(f); err != nil {
				return err
			}
			continue
		}
		select {
		case <-s.wake[lane]:
		case <-s.ctx.Done():
			return nil
		}
	}
}

// next puts all that has gathered since the last frame into one.
func (s *session) next(lane lane) (frame, bool) {
	l := s.link
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.net.config.now()
	first, payloads := l.queues[lane].batch(s.sent[lane], now)
	if len(payloads) == 0 && (lane == bulk || !s.frameDue) {
		return frame{}, false
	}
	f := frame{&wire.Frame{First: first}, payloads}
	if len(payloads) > 0 {
		s.sent[lane] = first + uint64(len(payloads)) - 1
	}
	if lane == bulk {
		return f, true
	}
	f.ControlAck, f.BulkAck = l.delivered[control], l.delivered[bulk]
	f.BytesRead = 1 + s.read[control].Load() + s.read[bulk].Load() // the 1 stands for the hello
	f.Closing = l.closing
	if s.stampDue {
		f.Clock = s.clock.stamp(now)
	}
	// It is repeated, as a slower session may have overwritten it with an older one.
	if reach := *l.net.reach.Load(); reach != s.reach || s.stampDue {
		f.Reach, s.reach = []byte(reach), reach
	}
	s.frameDue, s.stampDue, s.owed, s.owingFor = false, false, 0, 0
	return f, true
}

func (s *session) receive(r *frameReader) error {
	buffer := make([]frame, maxAggregate)
	for {
		frames, err := r.read(buffer[:0])
		if err != nil {
			return err
		}
		for _, f := range frames {
			if r.lane == control {
				s.observe(f)
			}
			if len(f.payloads) > 0 {
				s.deliver(r.lane, f)
			}
			if f.Closing {
				return errShutDown
			}
		}
		clear(frames)
	}
}

// observe takes in what a control frame says about the link.
func (s *session) observe(f frame) {
	l := s.link
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queues[control].acknowledge(f.ControlAck)
	l.queues[bulk].acknowledge(f.BulkAck)
	s.clock.observe(f.Clock, l.net.config.now())
	if f.BytesRead > s.peerRead {
		s.peerRead, s.quietFor, s.waitedFor, s.stalled = f.BytesRead, 0, 0, false
	}
	if len(f.Reach) > 0 {
		l.reach = f.Reach
	}
}

// deliver hands over the messages that no other session has brought yet.
func (s *session) deliver(lane lane, f frame) {
	l := s.link
	l.delivering[lane].Lock()
	defer l.delivering[lane].Unlock()

	l.mu.Lock()
	if s.ctx.Err() != nil { // its numbers may be those of an earlier incarnation
		l.mu.Unlock()
		return
	}
	seen := l.delivered[lane]
	l.delivered[lane] = max(seen, f.First+uint64(len(f.payloads))-1)
	for _, payload := range f.payloads {
		s.owed += len(payload) + entryOverhead
	}
	if s.owed >= ackBytes {
		s.prompt()
	}
	l.mu.Unlock()

	for i, payload := range f.payloads {
		if f.First+uint64(i) > seen {
			l.net.config.Receive(l.operator, payload)
		}
	}
}

type countingReader struct {
	io.Reader
	count *atomic.Uint64
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count.Add(uint64(n))
	return n, err
}
