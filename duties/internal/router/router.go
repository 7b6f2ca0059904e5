// Package router passes the operators' messages to the duty that they are for. It keeps what arrives
// before that duty has started, within a fixed allowance for each peer.
package router

//go:generate protoc --go_out=. --go_opt=paths=source_relative message.proto

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"google.golang.org/protobuf/proto"
)

const (
	// baseAllowance holds the largest block and its blobs. Each validator adds one partial signature.
	baseAllowance   = 32 << 20
	messageOverhead = 1024 // covers an inbox that the message opens
	maxMessages     = 1024 // from one peer to one duty
	maxAnswers      = 8    // to one peer's requests for one duty's partial signatures
)

// Key names a duty.
type Key struct {
	Slot phase0.Slot
	Kind uint8
}

// Received is a message and who sent it.
type Received struct {
	From int
	*Message
	size int
}

// Router holds every duty's inbox.
type Router struct {
	peers     Peers
	kinds     uint32
	allowance int

	mu          sync.Mutex
	inboxes     map[Key]*Inbox
	used        []int
	first, last phase0.Slot
}

// New returns a Router for the kinds from 1 to kinds. Until the first Advance it keeps messages for any
// slot: links come up before the chain's clock is known, and what they deliver is not sent again.
func New(peers Peers, validators int, kinds uint8) *Router {
	return &Router{
		peers: peers, kinds: uint32(kinds), allowance: baseAllowance + validators*RecordSize,
		inboxes: map[Key]*Inbox{}, used: make([]int, peers.Group), last: math.MaxUint64,
	}
}

// Advance sets the slots for which messages are accepted, and forgets all others.
func (r *Router) Advance(first, last phase0.Slot) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.first, r.last = first, last
	for key, inbox := range r.inboxes {
		if key.Slot < first || key.Slot > last {
			inbox.discard(&inbox.messages)
			inbox.discard(&inbox.backlog)
			delete(r.inboxes, key)
		}
	}
}

// forget drops one peer's messages. It is for the time before any duty has opened an inbox.
func (r *Router) forget(from int) {
	sentBy := func(m Received) bool { return m.From == from }
	for key, inbox := range r.inboxes {
		inbox.messages = slices.DeleteFunc(inbox.messages, sentBy)
		inbox.backlog = slices.DeleteFunc(inbox.backlog, sentBy)
		if inbox.received[from] = 0; len(inbox.messages)+len(inbox.backlog) == 0 {
			delete(r.inboxes, key)
		}
	}
	r.used[from] = 0
}

// Open returns the duty's inbox, with whatever has come for it. What it sends is of use until expires,
// and goes in the given lane. Blobs are always bulk.
func (r *Router) Open(key Key, expires time.Time, lane Lane) *Inbox {
	r.mu.Lock()
	defer r.mu.Unlock()
	inbox := r.inbox(key)
	inbox.expires, inbox.lane = expires, lane
	return inbox
}

func (r *Router) inbox(key Key) *Inbox {
	if r.inboxes[key] == nil {
		n := r.peers.Group
		r.inboxes[key] = &Inbox{
			Peers: r.peers, router: r, key: key, received: make([]int, n), answered: make([]int, n),
		}
	}
	return r.inboxes[key]
}

// Receive routes a peer's payload. An error is the peer's fault, which an untimely message is not.
func (r *Router) Receive(from int, payload []byte) error {
	if !r.peers.Group.Has(from) || from == r.peers.Self {
		return fmt.Errorf("there is no peer %d", from)
	}
	message := new(Message)
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(payload, message); err != nil {
		return fmt.Errorf("malformed duty message: %w", err)
	}
	if len(message.GetPartials())%RecordSize != 0 {
		return errors.New("malformed partial signatures")
	}
	instance, err := r.route(Received{from, message, len(payload) + messageOverhead})
	if instance != nil {
		return instance.receive(from, message)
	}
	return err
}

// route stores or answers the message, or returns the consensus instance that takes it.
func (r *Router) route(m Received) (*attached, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	slot, from := phase0.Slot(m.GetSlot()), m.From
	if slot < r.first || slot > r.last || m.GetKind() > r.kinds || m.GetBody() == nil {
		return nil, nil
	}
	key := Key{slot, uint8(m.GetKind())}
	_, isAsk := m.GetBody().(*Message_Ask)
	isConsensus := m.GetConsensus() != nil || m.GetChoice() != nil
	switch inbox := r.inboxes[key]; {
	case inbox != nil && isConsensus && inbox.instance != nil:
		return inbox.instance, nil
	case inbox != nil && isAsk:
		inbox.Asked.Set(struct{}{})
		inbox.answer(from)
		return nil, nil
	case inbox != nil && m.GetWantBlobs():
		inbox.sendBlobs(from)
		return nil, nil
	case isAsk || m.GetWantBlobs() || inbox != nil && inbox.closed:
		return nil, nil
	case r.used[from]+m.size > r.allowance && r.last == math.MaxUint64:
		// The beacon node has been away since the start, and most of what waits is long out of date.
		r.forget(from)
	case r.used[from]+m.size > r.allowance || inbox != nil && inbox.received[from] == maxMessages:
		return nil, errors.New("more duty messages than a peer is allowed")
	}
	inbox := r.inbox(key)
	inbox.received[from]++
	r.used[from] += m.size
	if isConsensus {
		inbox.backlog = append(inbox.backlog, m)
	} else {
		inbox.messages = append(inbox.messages, m)
	}
	inbox.Changed.Raise()
	return nil, nil
}
