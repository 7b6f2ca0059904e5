package router

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/alea-dv/dvnode/duties/internal/await"
)

// Instance is a duty's consensus instance.
type Instance interface {
	Receive(from int, message []byte) error
}

// Inbox connects one duty with the same duty at the other operators.
type Inbox struct {
	Peers Peers
	// Changed is raised by each new message.
	Changed await.Signal

	router *Router
	key    Key
	// The router's mutex guards the rest.
	expires  time.Time
	lane     Lane
	closed   bool
	instance Instance
	// backlog holds consensus messages until there is an instance, and messages all others.
	messages, backlog  []Received
	sentPartials       [][]byte
	received, answered []int
}

// Key names the inbox's duty.
func (in *Inbox) Key() Key { return in.key }

// Messages returns all that has come so far, consensus aside. Later calls only append to it.
func (in *Inbox) Messages() []Received {
	in.router.mu.Lock()
	defer in.router.mu.Unlock()
	return in.messages
}

// Attach hands consensus messages to the instance, starting with those that came early.
func (in *Inbox) Attach(instance Instance) {
	in.router.mu.Lock()
	in.instance = instance
	early := in.backlog
	in.discard(&in.backlog)
	in.router.mu.Unlock()
	for _, m := range early {
		if err := instance.Receive(m.From, m.GetConsensus()); err != nil {
			in.Peers.Violated(m.From, err)
		}
	}
}

// Close drops the messages. The consensus instance and the own partial signatures still serve slower peers.
func (in *Inbox) Close() {
	in.router.mu.Lock()
	defer in.router.mu.Unlock()
	in.closed = true
	in.discard(&in.messages)
	in.discard(&in.backlog)
}

// Expire lets go of what Close kept. An instance holds every proposal, and a block's holds its blobs.
func (in *Inbox) Expire() {
	in.router.mu.Lock()
	defer in.router.mu.Unlock()
	in.instance, in.sentPartials = nil, nil
}

func (in *Inbox) discard(list *[]Received) {
	for _, m := range *list {
		in.router.used[m.From] -= m.size
	}
	*list = nil
}

func (in *Inbox) answer(to int) {
	if len(in.sentPartials) == 0 || in.answered[to] == maxAnswers {
		return
	}
	in.answered[to]++
	for _, payload := range in.sentPartials {
		in.send(to, payload, in.lane)
	}
}

func (in *Inbox) send(to int, payload []byte, lane Lane) {
	if lane == Bulk {
		in.Peers.Links.SendBulk(to, payload, in.expires)
	} else {
		in.Peers.Links.SendUrgent(to, payload, in.expires)
	}
}

func (in *Inbox) laneOf(body isMessage_Body) Lane {
	if _, isBlobs := body.(*Message_Sidecar); isBlobs {
		return Bulk
	}
	return in.lane
}

func (in *Inbox) encode(body isMessage_Body) []byte {
	// Marshal fails only on invalid strings and missing required fields, and Message has neither.
	payload, _ := proto.Marshal(&Message{Slot: uint64(in.key.Slot), Kind: uint32(in.key.Kind), Body: body})
	return payload
}

// Send sends to one peer.
func (in *Inbox) Send(to int, body isMessage_Body) { in.send(to, in.encode(body), in.laneOf(body)) }

// Broadcast sends to every peer.
func (in *Inbox) Broadcast(body isMessage_Body) { in.broadcast(in.encode(body), in.laneOf(body)) }

// BroadcastPartials sends records made by AppendRecord, and keeps them for peers that ask again.
func (in *Inbox) BroadcastPartials(records []byte) {
	payload := in.encode(&Message_Partials{records})
	in.router.mu.Lock()
	in.sentPartials = append(in.sentPartials, payload)
	in.router.mu.Unlock()
	in.broadcast(payload, in.lane)
}

func (in *Inbox) broadcast(payload []byte, lane Lane) {
	for to := range in.Peers.Others().Members() {
		in.send(to, payload, lane)
	}
}
