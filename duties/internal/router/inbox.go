package router

import (
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"google.golang.org/protobuf/proto"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Instance is a duty's consensus instance.
type Instance interface {
	Receive(from int, message []byte) error
}

// attached is an Instance that takes the messages of one protocol. While operators change over from
// racing their blocks to choosing among them, those of the other can come too.
type attached struct {
	Instance
	frame func(*Message) []byte
}

func (a *attached) receive(from int, m *Message) error {
	if frame := a.frame(m); frame != nil {
		return a.Receive(from, frame)
	}
	return nil
}

// Inbox connects one duty with the same duty at the other operators.
type Inbox struct {
	Peers Peers
	// Changed is raised by each new message.
	Changed await.Signal
	// Asked is set once a peer has asked for this operator's partial signatures.
	Asked await.Future[struct{}]

	router *Router
	key    Key
	// The router's mutex guards the rest.
	expires  time.Time
	lane     Lane
	closed   bool
	instance *attached
	// backlog holds consensus messages until there is an instance, and messages all others.
	messages, backlog  []Received
	sentPartials       [][]byte
	received, answered []int
	// blobs is the payload with the own block's blobs. Each peer that wants it gets it once.
	blobs     func() []byte
	wantBlobs quorum.Set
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
func (in *Inbox) Attach(instance Instance) { in.attach(&attached{instance, (*Message).GetConsensus}) }

// AttachChoice is Attach for a choice among blocks.
func (in *Inbox) AttachChoice(instance Instance) {
	in.attach(&attached{instance, (*Message).GetChoice})
}

func (in *Inbox) attach(instance *attached) {
	in.router.mu.Lock()
	in.instance = instance
	early := in.backlog
	in.discard(&in.backlog)
	in.router.mu.Unlock()
	for _, m := range early {
		if err := instance.receive(m.From, m.Message); err != nil {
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
	in.instance, in.sentPartials, in.blobs = nil, nil, nil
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

// OfferBlobs lets peers have the own block's blobs if they ask, or have asked.
func (in *Inbox) OfferBlobs(blobs eth.Blobs) {
	in.router.mu.Lock()
	defer in.router.mu.Unlock()
	in.blobs = sync.OnceValue(func() []byte { return in.encode(PackBlobs(blobs)) })
	for to := range in.wantBlobs.Members() {
		in.send(to, in.blobs(), Bulk)
	}
}

// PushBlobs sends the offered blobs to the peers that have not asked.
func (in *Inbox) PushBlobs() {
	in.router.mu.Lock()
	defer in.router.mu.Unlock()
	for to := range in.Peers.Others().Members() {
		in.sendBlobs(to)
	}
}

func (in *Inbox) sendBlobs(to int) {
	if in.wantBlobs.Add(to) && in.blobs != nil {
		in.send(to, in.blobs(), Bulk)
	}
}

func (in *Inbox) send(to int, payload []byte, lane Lane) {
	if lane == Bulk {
		in.Peers.Links.SendBulk(to, payload, in.expires)
	} else {
		in.Peers.Links.SendUrgent(to, payload, in.expires)
	}
}

func (in *Inbox) encode(body isMessage_Body) []byte { return in.marshal(&Message{Body: body}) }

func (in *Inbox) marshal(m *Message) []byte {
	m.Slot, m.Kind = uint64(in.key.Slot), uint32(in.key.Kind)
	// Marshal fails only on invalid strings and missing required fields, and Message has neither.
	payload, _ := proto.Marshal(m)
	return payload
}

// Send sends to one peer.
func (in *Inbox) Send(to int, body isMessage_Body) { in.send(to, in.encode(body), in.lane) }

// SendBulk sends to one peer what other messages may overtake.
func (in *Inbox) SendBulk(to int, body isMessage_Body) { in.send(to, in.encode(body), Bulk) }

// Announce tells every peer this operator's head, and how it means to go about the slot's block.
func (in *Inbox) Announce(head phase0.Slot, chooses, localOnly bool) {
	in.broadcast(in.marshal(&Message{
		Body: &Message_HeadSlot{uint64(head)}, Chooses: chooses, LocalOnly: localOnly,
	}), in.lane)
}

// Broadcast sends to every peer.
func (in *Inbox) Broadcast(body isMessage_Body) { in.broadcast(in.encode(body), in.lane) }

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
