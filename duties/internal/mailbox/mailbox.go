// Package mailbox carries messages between the operators' jobs. It keeps what arrives before a job
// is ready for it, within a fixed allowance for each peer.
package mailbox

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

	"github.com/alea-dv/dvnode/duties/internal/await"
)

const (
	// baseAllowance holds the largest block and its blobs. Shares add to it for each validator.
	baseAllowance  = 32 << 20
	letterOverhead = 1024 // covers an inbox that the letter opens
	maxLetters     = 1024 // from one peer to one job
	maxAnswers     = 8    // to one peer's requests for one job's shares
)

// Key names a job.
type Key struct {
	Slot phase0.Slot
	Kind uint8
}

// Letter is a message and who sent it.
type Letter struct {
	From int
	*Message
	size int
}

// Office holds every job's inbox.
type Office struct {
	self, operators int
	kinds           uint32
	allowance       int
	send            func(to int, payload []byte, expires time.Time)

	mu          sync.Mutex
	inboxes     map[Key]*Inbox
	used        []int
	first, last phase0.Slot
}

// New returns an Office for the kinds from 1 to kinds. Until the first Advance it keeps messages for any
// slot: links come up before the chain's clock is known, and what they deliver is not sent again.
func New(self, operators, validators int, kinds uint8, send func(to int, payload []byte, expires time.Time)) *Office {
	return &Office{
		self: self, operators: operators, kinds: uint32(kinds), send: send,
		allowance: baseAllowance + validators*RecordSize,
		inboxes:   map[Key]*Inbox{}, used: make([]int, operators), last: math.MaxUint64,
	}
}

// Advance sets the slots for which messages are accepted, and forgets all others.
func (o *Office) Advance(first, last phase0.Slot) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.first, o.last = first, last
	for key, inbox := range o.inboxes {
		if key.Slot < first || key.Slot > last {
			inbox.discard(&inbox.letters)
			inbox.discard(&inbox.backlog)
			delete(o.inboxes, key)
		}
	}
}

// forget drops one peer's letters. It is for the time before any job has opened an inbox.
func (o *Office) forget(from int) {
	sentBy := func(letter Letter) bool { return letter.From == from }
	for key, inbox := range o.inboxes {
		inbox.letters, inbox.backlog = slices.DeleteFunc(inbox.letters, sentBy), slices.DeleteFunc(inbox.backlog, sentBy)
		if inbox.received[from] = 0; len(inbox.letters)+len(inbox.backlog) == 0 {
			delete(o.inboxes, key)
		}
	}
	o.used[from] = 0
}

// Open returns the job's inbox, with whatever has come for it. What it sends is of use until expires.
func (o *Office) Open(key Key, expires time.Time) *Inbox {
	o.mu.Lock()
	defer o.mu.Unlock()
	inbox := o.inbox(key)
	inbox.expires = expires
	return inbox
}

func (o *Office) inbox(key Key) *Inbox {
	if o.inboxes[key] == nil {
		o.inboxes[key] = &Inbox{office: o, key: key, received: make([]int, o.operators), answered: make([]int, o.operators)}
	}
	return o.inboxes[key]
}

// Receive files a peer's payload. An error is the peer's fault, which an untimely message is not.
func (o *Office) Receive(from int, payload []byte) error {
	if from < 0 || from >= o.operators || from == o.self {
		return fmt.Errorf("there is no peer %d", from)
	}
	message := new(Message)
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(payload, message); err != nil {
		return fmt.Errorf("malformed duty message: %w", err)
	}
	if len(message.GetShares())%RecordSize != 0 {
		return errors.New("malformed signature shares")
	}
	deliver, err := o.file(Letter{from, message, len(payload) + letterOverhead})
	if deliver != nil {
		return deliver(from, message.GetConsensus())
	}
	return err
}

// file stores or answers the letter, or returns the consensus instance that takes it.
func (o *Office) file(letter Letter) (func(int, []byte) error, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	slot, from := phase0.Slot(letter.GetSlot()), letter.From
	if slot < o.first || slot > o.last || letter.GetKind() > o.kinds || letter.GetBody() == nil {
		return nil, nil
	}
	key := Key{slot, uint8(letter.GetKind())}
	_, isAsk := letter.GetBody().(*Message_Ask)
	_, isConsensus := letter.GetBody().(*Message_Consensus)
	switch inbox := o.inboxes[key]; {
	case inbox != nil && isConsensus && inbox.consensus != nil:
		return inbox.consensus, nil
	case inbox != nil && isAsk:
		inbox.answer(from)
		return nil, nil
	case isAsk || inbox != nil && inbox.closed:
		return nil, nil
	case o.used[from]+letter.size > o.allowance && o.last == math.MaxUint64:
		// The beacon node has been away since the start, and most of what waits is long out of date.
		o.forget(from)
	case o.used[from]+letter.size > o.allowance || inbox != nil && inbox.received[from] == maxLetters:
		return nil, errors.New("more duty messages than a peer is allowed")
	}
	inbox := o.inbox(key)
	inbox.received[from]++
	o.used[from] += letter.size
	if isConsensus {
		inbox.backlog = append(inbox.backlog, letter)
	} else {
		inbox.letters = append(inbox.letters, letter)
	}
	inbox.Changed.Raise()
	return nil, nil
}

// Inbox is one job's end of the post.
type Inbox struct {
	// Changed is raised by each new letter.
	Changed await.Signal

	office *Office
	key    Key
	// The office's mutex guards the rest.
	expires            time.Time
	closed             bool
	consensus          func(from int, message []byte) error
	letters, backlog   []Letter
	sentShares         [][]byte
	received, answered []int
}

// Letters returns all that has come so far, consensus aside. Later calls only append to it.
func (in *Inbox) Letters() []Letter {
	in.office.mu.Lock()
	defer in.office.mu.Unlock()
	return in.letters
}

// Attach hands consensus messages to receive, starting with those that came early.
func (in *Inbox) Attach(receive func(from int, message []byte) error) {
	in.office.mu.Lock()
	in.consensus = receive
	early := in.backlog
	in.discard(&in.backlog)
	in.office.mu.Unlock()
	for _, letter := range early {
		_ = receive(letter.From, letter.GetConsensus()) // The instance has dropped a bad one.
	}
}

// Close drops the letters. The consensus instance and the own shares still serve slower peers.
func (in *Inbox) Close() {
	in.office.mu.Lock()
	defer in.office.mu.Unlock()
	in.closed = true
	in.discard(&in.letters)
	in.discard(&in.backlog)
}

// Expire lets go of what Close kept. An instance holds every proposal, and a block's holds its blobs.
func (in *Inbox) Expire() {
	in.office.mu.Lock()
	defer in.office.mu.Unlock()
	in.consensus, in.sentShares = nil, nil
}

func (in *Inbox) discard(pile *[]Letter) {
	for _, letter := range *pile {
		in.office.used[letter.From] -= letter.size
	}
	*pile = nil
}

func (in *Inbox) answer(to int) {
	if len(in.sentShares) == 0 || in.answered[to] == maxAnswers {
		return
	}
	in.answered[to]++
	for _, payload := range in.sentShares {
		in.office.send(to, payload, in.expires)
	}
}

func (in *Inbox) encode(body isMessage_Body) []byte {
	// Marshal fails only on invalid strings and missing required fields, and Message has neither.
	payload, _ := proto.Marshal(&Message{Slot: uint64(in.key.Slot), Kind: uint32(in.key.Kind), Body: body})
	return payload
}

// Send sends to the same job at one peer.
func (in *Inbox) Send(to int, body isMessage_Body) {
	in.office.send(to, in.encode(body), in.expires)
}

// Broadcast sends to the same job at every peer.
func (in *Inbox) Broadcast(body isMessage_Body) { in.broadcast(in.encode(body)) }

// BroadcastShares sends records made by AppendRecord, and keeps them for peers that ask again.
func (in *Inbox) BroadcastShares(records []byte) {
	payload := in.encode(&Message_Shares{records})
	in.office.mu.Lock()
	in.sentShares = append(in.sentShares, payload)
	in.office.mu.Unlock()
	in.broadcast(payload)
}

func (in *Inbox) broadcast(payload []byte) {
	for to := range in.office.operators {
		if to != in.office.self {
			in.office.send(to, payload, in.expires)
		}
	}
}
