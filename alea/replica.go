package alea

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/agreement"
	"github.com/alea-dv/dvnode/internal/bft/optimization"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// ErrBusy is [Replica.Submit]'s answer when enough requests are waiting already, or when the request
// is past its client's window. Try again after more has been delivered.
var ErrBusy = errors.New("the replica cannot take the request yet")

// Replica is one member of the broadcast, as a pure state machine: it has no goroutine and reads no
// clock. Call [Replica.Advance] after any of Submit, Receive, Next and Resume; they only take note.
// It is not safe for concurrent use. Most programs want a [Node], which runs a Replica.
type Replica struct {
	config  Config
	group   quorum.Group
	loop    *agreement.Loop
	outbox  *wire.Outbox
	decoded []wire.Message // scratch space

	pending       []Request // submitted, and in no batch yet
	pendingWeight int
	ordered       []ordered // what Next has yet to return
	read          position

	reached   []uint64 // for each peer, the last round that it has spoken of
	fruitless uint64   // the first of the rounds since the last batch
	pace
}

type ordered struct {
	round    uint64
	proposer int
	batch    []byte
}

// NewReplica returns a replica at the start of the order.
func NewReplica(config Config) (*Replica, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	config.Cluster = bytes.Clone(config.Cluster)
	n, ahead := config.Replicas, config.KeptRounds/2
	window, deeper := 1, 0
	if config.uses(optimization.ParallelRounds) {
		// The later passes come out of the rounds kept ahead: peers judge by that reach who is behind.
		window, deeper = n, (config.passes()-1)*n
	}
	r := &Replica{
		config:  config,
		group:   quorum.Group(n),
		outbox:  wire.NewOutbox(config.Self, n),
		read:    position{heads: make([]uint64, n), clients: clients{}},
		reached: make([]uint64, n),
		pace:    pace{begun: make(map[agreement.Slot]time.Time), broadcastTimes: make([]time.Duration, n)},
	}
	var err error
	r.loop, err = agreement.New(agreement.Config{
		Domain: config.domain(), Self: config.Self, Replicas: n, Keys: config.Keys,
		Policy: (*policy)(r), Leader: r.leader, Send: r.outbox.Add, Admit: r.admit,
		InFull: config.uses(optimization.FullRounds), FixedCoins: config.uses(optimization.FixedCoins),
		Window: window + deeper, Ahead: uint64(ahead - deeper),
		Depth: uint64(config.MaxUndelivered + ahead/n), Keep: uint64(config.KeptRounds),
	})
	return r, err
}

func (r *Replica) leader(round uint64) int { return int(round % uint64(r.group)) }

// Submit takes a request to put in order, and keeps its data. If this replica is correct, a request
// of that name is then delivered, or has been. The error is [ErrBusy], or says why the request
// will never do.
func (r *Replica) Submit(request Request) error {
	if len(r.pending) >= 2*r.config.BatchSize || r.pendingWeight >= 2*maxBatchBytes {
		return ErrBusy
	}
	if err := r.check(r.config.Self, request); err != nil {
		return err
	}
	// Windows only move up, so what is inside one now cannot be ordered too early.
	switch r.read.clients.standing(request) {
	case tooEarly:
		return ErrBusy
	case due:
		r.pending = append(r.pending, request)
		r.pendingWeight += request.weight()
	}
	return nil
}

func (r *Replica) check(proposer int, request Request) error {
	switch {
	case len(request.Data) > MaxData:
		return fmt.Errorf("a request of %d bytes is past the limit of %d", len(request.Data), MaxData)
	case request.Client < 0 || request.Client >= r.config.Clients:
		return fmt.Errorf("clients are numbered from 0 to %d, so there is no client %d",
			r.config.Clients-1, request.Client)
	case !r.config.Check(proposer, request):
		return fmt.Errorf("replica %d may not submit request %d of client %d; see Config.Check",
			proposer, request.Sequence, request.Client)
	}
	return nil
}

// admit judges a peer's batch. One that is refused gets no echo, so one with a proof needs no second look.
func (r *Replica) admit(proposer int, batch []byte) error {
	if len(batch) > maxBatchBytes {
		return errMalformedBatch
	}
	count := 0
	return walkBatch(batch, func(request Request) error {
		if count++; count > r.config.BatchSize {
			return fmt.Errorf("replica %d sent a batch of more than %d requests; BatchSize must be the same at all",
				proposer, r.config.BatchSize)
		}
		return r.check(proposer, request)
	})
}

// awaitsAnswer reports whether a message's sender must be told if it comes too late.
func awaitsAnswer(kind wire.Kind) bool {
	return kind == wire.Send || kind == wire.FillGap || kind == wire.Resend || kind == wire.Repeat
}

// Receive takes a message that a peer gave its Config.Send, and keeps the slice. An error means that
// the peer is faulty; the replica is unharmed.
func (r *Replica) Receive(from int, message []byte) error {
	if !r.group.Has(from) || from == r.config.Self {
		return fmt.Errorf("%d is not the number of another replica", from)
	}
	if len(message) > MaxMessage {
		return fmt.Errorf("a message of %d bytes is past the limit of %d", len(message), MaxMessage)
	}
	messages, err := wire.Decode(r.decoded[:0], message)
	late := false
	for i := range messages {
		if fault := r.receive(from, &messages[i]); errors.Is(fault, agreement.ErrForgotten) {
			late = late || awaitsAnswer(messages[i].Kind)
		} else if err == nil {
			err = fault
		}
	}
	if late {
		r.outbox.Add(from, wire.Message{Kind: wire.Passed, Number: r.loop.Round() - 1})
	}
	clear(messages)
	r.decoded = messages
	return err
}

func (r *Replica) receive(from int, m *wire.Message) error {
	if m.Kind == wire.Passed || m.Kind.IsVote() && m.Kind != wire.Repeat {
		r.reached[from] = max(r.reached[from], m.Number)
	}
	switch {
	case m.Kind == wire.Passed:
		return nil
	case m.Kind == wire.Input && !r.config.uses(optimization.InputUnanimity):
		m.Kind = wire.Init
	}
	return r.loop.Receive(from, m)
}

// Advance acts on everything noted since the last call, and sends what follows from it. It returns
// when to call it again if nothing else happens first; the zero time means that there is no need.
func (r *Replica) Advance(now time.Time) (wake time.Time) {
	r.now, r.wake = now, time.Time{}
	before := r.loop.Round()
	for more := true; more; more = r.order() || r.propose() {
		r.loop.Advance()
	}
	r.spread()
	r.timeRounds(r.loop.Round() - before)
	r.outbox.Flush(r.config.Send)
	return r.wake
}

// order takes the next batch from the loop, unless the application has stopped reading.
func (r *Replica) order() bool {
	value, slot := r.loop.Ordered()
	if value == nil || len(r.ordered) >= r.config.KeptRounds/2 {
		return false
	}
	r.ordered = append(r.ordered, ordered{r.loop.Round(), slot.Queue, value.Data})
	r.loop.Pop()
	r.fruitless = r.loop.Round()
	delete(r.begun, slot)
	return true
}

// propose broadcasts a batch, if one is due.
func (r *Replica) propose() bool {
	if len(r.pending) == 0 || r.loop.Undelivered() >= r.mostUndelivered() || !r.batchDue() {
		return false
	}
	count, weight := 0, 0
	for count < min(len(r.pending), r.config.BatchSize) && weight+r.pending[count].weight() <= maxBatchBytes {
		count, weight = count+1, weight+r.pending[count].weight()
	}
	batch := make([]byte, 0, weight)
	for _, request := range r.pending[:count] {
		if r.read.clients.standing(request) == due { // Another replica may have been first.
			batch = appendRequest(batch, request)
		}
	}
	r.pendingWeight -= weight
	clear(r.pending[:count])
	r.pending, r.pendingSince = r.pending[count:], time.Time{}
	if len(batch) > 0 {
		r.loop.Broadcast(batch)
	}
	return true
}

// spread hands the heads that are here to all, once every queue has been refused twice. Otherwise
// faulty senders could keep rounds spinning, by giving each replica only what the others lack.
func (r *Replica) spread() {
	if r.loop.Round() < r.fruitless+2*uint64(r.group) {
		return
	}
	for queue := range r.group.All() {
		if r.present(queue) {
			r.loop.Offer(r.loop.Head(queue))
		}
	}
}

// Next returns the next batch in the order, if there is one yet. A replica whose batches are not
// read soon stops, and falls behind.
func (r *Replica) Next() (Batch, bool) {
	if len(r.ordered) == 0 {
		return Batch{}, false
	}
	next := r.ordered[0]
	r.ordered[0], r.ordered = ordered{}, r.ordered[1:]
	r.read.round = next.round + 1
	r.read.heads[next.proposer]++

	batch := Batch{Round: next.round, Proposer: next.proposer}
	batch.Requests = make([]Request, 0, min(r.config.BatchSize, len(next.batch)/requestOverhead))
	_ = walkBatch(next.batch, func(request Request) error { // Its proof says that it is well formed.
		if r.read.clients.deliver(request) {
			batch.Requests = append(batch.Requests, request)
		}
		return nil
	})
	return batch, true
}
