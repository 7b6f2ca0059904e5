package agreement

import (
	"fmt"
	"maps"
	"slices"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// queue is one sender's broadcasts, by sequence number.
type queue struct {
	slots   map[uint64]*slot
	oldest  uint64 // earlier slots are forgotten
	head    uint64
	dropped uint64 // the last sequence number that was too early to keep
}

type slot struct {
	*vcbc.Instance
	Slot
	waiting bool // it is in Loop.waiting
	heard   bool // its sender has used its SEND
	echoed  bool
	asked   bool // FILL-GAP is out
	settled bool // nothing is left to do but answer requests

	// Each peer is sent the value again at most once for each reason.
	filled, resent quorum.Set
	offered        bool
}

// Head is the slot that a queue's next round is about.
func (l *Loop) Head(queue int) Slot { return Slot{queue, l.queues[queue].head} }

// Peek returns the broadcast in a slot, or nil if nothing has been heard of it.
func (l *Loop) Peek(at Slot) *vcbc.Instance {
	if s := l.queues[at.Queue].slots[at.Sequence]; s != nil {
		return s.Instance
	}
	return nil
}

// Undelivered is how many own broadcasts are not yet ordered.
func (l *Loop) Undelivered() uint64 { return l.next - min(l.next, l.queues[l.config.Self].head) }

// Broadcast puts a value in this replica's queue. Undelivered must be below Depth.
func (l *Loop) Broadcast(value []byte) {
	s := l.slot(Slot{l.config.Self, max(l.next, l.queues[l.config.Self].head)})
	l.next = s.Sequence + 1
	s.ReceiveSend(l.config.Self, value)
	l.wake(s)
	l.send(wire.Others, s, wire.Message{Kind: wire.Send, Value: value})
}

// Offer sends a delivered value and its proof, once, to the peers that have not asked for it. One
// that is too far behind to keep them can still ask.
func (l *Loop) Offer(at Slot) {
	s := l.slot(at)
	if s.offered || !s.Delivered() {
		return
	}
	s.offered = true
	for peer := range l.group.All() {
		if peer != l.config.Self && !s.filled.Has(peer) {
			l.send(peer, s, wire.Message{Kind: wire.Filler, Value: s.Value().Data, Signature: s.Value().Proof})
		}
	}
}

func (l *Loop) slot(at Slot) *slot {
	q := &l.queues[at.Queue]
	if s := q.slots[at.Sequence]; s != nil {
		return s
	}
	if q.slots == nil {
		q.slots = make(map[uint64]*slot)
	}
	// New has checked everything that vcbc.New does.
	instance, _ := vcbc.New(vcbc.Config{
		Domain: l.config.Domain, Replicas: l.config.Replicas, Sender: at.Queue, Sequence: at.Sequence,
		Keys: l.config.Keys,
	})
	q.slots[at.Sequence] = &slot{Instance: instance, Slot: at}
	return q.slots[at.Sequence]
}

func (l *Loop) forgetSlots(queue int, before uint64) {
	q := &l.queues[queue]
	if before == q.oldest+1 {
		delete(q.slots, q.oldest)
	} else {
		maps.DeleteFunc(q.slots, func(sequence uint64, _ *slot) bool { return sequence < before })
	}
	q.oldest = before
}

func (l *Loop) send(to int, s *slot, m wire.Message) {
	m.Queue, m.Number = s.Queue, s.Sequence
	l.config.Send(to, m)
}

func (l *Loop) receiveBroadcast(from int, m *wire.Message) error {
	if !l.group.Has(m.Queue) || m.Kind == wire.Send && m.Queue != from ||
		m.Kind == wire.Resend && m.Queue != l.config.Self {
		return fmt.Errorf("%v names the wrong queue, %d", m.Kind, m.Queue)
	}
	q := &l.queues[m.Queue]
	switch {
	case m.Number < q.oldest:
		return ErrForgotten
	case m.Number >= q.head+l.config.Depth:
		if from == m.Queue {
			q.dropped = max(q.dropped, m.Number)
		}
		return nil
	}
	s := l.slot(Slot{m.Queue, m.Number})
	switch m.Kind {
	case wire.Send:
		if err := l.receiveSend(s, m.Value); err != nil {
			return err
		}
	case wire.Echo:
		s.ReceiveEcho(from, m.Hash, m.Signature)
	case wire.Final:
		if from == s.Queue || s.asked {
			s.ReceiveFinal(from, m.Hash, m.Signature)
		}
	case wire.Filler:
		s.ReceiveFiller(from, m.Value, m.Signature)
	case wire.FillGap:
		l.answerFillGap(from, s, m.Hash)
		return nil
	case wire.Resend:
		l.answerResend(from, s)
		return nil
	}
	l.wake(s)
	return nil
}

func (l *Loop) receiveSend(s *slot, value []byte) error {
	if s.heard {
		return nil
	}
	s.heard = true
	if l.config.Admit != nil {
		if err := l.config.Admit(s.Queue, value); err != nil {
			return err
		}
	}
	s.ReceiveSend(s.Queue, value)
	return nil
}

func (l *Loop) wake(s *slot) {
	if !s.waiting && !s.settled && s.Value() != nil {
		s.waiting = true
		l.waiting = append(l.waiting, s)
	}
}

// serveSlots echoes and delivers as far as the Policy wants.
func (l *Loop) serveSlots() {
	for _, s := range l.waiting {
		s.waiting = s.Sequence >= l.queues[s.Queue].oldest && l.serve(s)
	}
	l.waiting = slices.DeleteFunc(l.waiting, func(s *slot) bool { return !s.waiting })
}

// serve reports whether the slot is still waiting for the Policy.
func (l *Loop) serve(s *slot) bool {
	own, value := s.Queue == l.config.Self, s.Value()
	if !s.echoed {
		l.echo(s)
	}
	if !s.Delivered() && s.Deliverable() && l.config.Policy.Verify(s.Slot) {
		s.Deliver()
	}
	if own && s.Delivered() {
		l.send(wire.Others, s, wire.Message{Kind: wire.Final, Hash: value.Hash, Signature: value.Proof})
	}
	// A proof that did not come from its sender may be unknown there, so the echo is still owed.
	s.settled = s.Delivered() && (own || s.echoed || s.Sequence < l.queues[s.Queue].head)
	return !s.settled && (!s.echoed || s.Deliverable())
}

func (l *Loop) echo(s *slot) {
	audience := l.config.Policy.Echo(s.Slot, s.Value())
	if audience == Nobody {
		return
	}
	s.echoed = true
	echo := wire.Message{Kind: wire.Echo, Hash: s.Value().Hash, Signature: s.Echo()}
	if audience == Everyone || s.Queue == l.config.Self {
		s.ReceiveEcho(l.config.Self, echo.Hash, echo.Signature)
	}
	if audience == Everyone {
		l.send(wire.Others, s, echo)
	} else if s.Queue != l.config.Self {
		l.send(s.Queue, s, echo)
	}
}

// fillGap asks everyone for the head that the current round has taken, if it is missing. A correct
// replica voted for it, and so has it.
func (l *Loop) fillGap() {
	s := l.slot(l.Head(l.config.Leader(l.round)))
	if s.Deliver() || s.asked {
		return
	}
	s.asked = true
	request := wire.Message{Kind: wire.FillGap}
	if held := s.Value(); held != nil {
		request.Hash = held.Hash
	}
	l.send(wire.Others, s, request)
}

// answerFillGap leaves the value out for a peer that lacks only its proof.
func (l *Loop) answerFillGap(to int, s *slot, held vcbc.Hash) {
	if !s.Delivered() {
		return
	}
	if value := s.Value(); held == value.Hash {
		l.send(to, s, wire.Message{Kind: wire.Final, Hash: value.Hash, Signature: value.Proof})
	} else if s.filled.Add(to) {
		l.send(to, s, wire.Message{Kind: wire.Filler, Value: value.Data, Signature: value.Proof})
	}
}

// askForSlot asks for what may have been dropped from a slot that is coming within reach.
func (l *Loop) askForSlot(queue int, sequence uint64) {
	if l.queues[queue].dropped >= sequence {
		l.config.Send(queue, wire.Message{Kind: wire.Resend, Queue: queue, Number: sequence})
	}
}

func (l *Loop) answerResend(to int, s *slot) {
	value := s.Value()
	if value == nil || !s.resent.Add(to) {
		return
	}
	l.send(to, s, wire.Message{Kind: wire.Send, Value: value.Data})
	if s.Delivered() {
		l.send(to, s, wire.Message{Kind: wire.Final, Hash: value.Hash, Signature: value.Proof})
	}
}
