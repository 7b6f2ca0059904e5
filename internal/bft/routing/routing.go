// Package routing passes peers' messages to the named instance that they are for, and keeps those that
// come before it has started.
package routing

import (
	"slices"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/wire"
)

const (
	// Allowance is how many bytes of one peer's messages may wait. Past it, that peer's oldest go.
	Allowance = 2*wire.MaxFrame + 8<<20
	// MaxWait is how long a message waits for its instance.
	MaxWait = 10 * time.Minute
	// KeptSlots is how far behind the newest instance the names of ended ones are remembered.
	KeptSlots = 1024

	messageOverhead = 1024 // bounds the number of messages, and so the time to search them
)

// Name names an instance.
type Name struct {
	Slot uint64
	Kind uint8
}

// Receiver is a running instance.
type Receiver interface {
	Receive(from int, message []byte) error
}

// Message is one that came early.
type Message struct {
	From int
	Data []byte

	name Name
	came time.Time
}

func (m Message) weight() int { return len(m.Data) + messageOverhead }

// waiting is one peer's early messages, the oldest first.
type waiting struct {
	messages []Message
	bytes    int
}

// instance has no receiver while it is starting, nor once it has ended.
type instance struct {
	receiver Receiver
	ended    bool
}

// Table knows every instance by name. It is safe for concurrent use.
type Table struct {
	mu        sync.Mutex
	instances map[Name]instance
	early     []waiting // by peer
	floor     uint64    // names in earlier slots may have been forgotten
}

// New returns a Table for so many members.
func New(members int) *Table {
	return &Table{instances: map[Name]instance{}, early: make([]waiting, members)}
}

// Use tells whether a name has been claimed before.
type Use uint8

// The uses.
const (
	Unused  Use = iota // never
	Running            // by an instance that has not ended
	Earlier            // by one that has ended, or it is too long ago to know
)

// Claim begins an instance, unless it is Running. Call Attach next, and End at the end.
func (t *Table) Claim(name Name) Use {
	t.mu.Lock()
	defer t.mu.Unlock()
	previous, known := t.instances[name]
	if known && !previous.ended {
		return Running
	}
	t.instances[name] = instance{}
	if known || name.Slot < t.floor {
		return Earlier
	}
	// Sweeping once in many slots keeps the cost of a claim constant.
	if name.Slot-t.floor >= 2*KeptSlots {
		t.floor = name.Slot - KeptSlots
		for old, x := range t.instances {
			if x.ended && old.Slot < t.floor {
				delete(t.instances, old)
			}
		}
	}
	return Unused
}

// Attach sends the name's messages to the receiver from now on, and returns those that came early.
func (t *Table) Attach(name Name, receiver Receiver) (early []Message) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.instances[name] = instance{receiver: receiver}
	stale := time.Now().Add(-MaxWait)
	for i := range t.early {
		w := &t.early[i]
		w.messages = slices.DeleteFunc(w.messages, func(m Message) bool {
			if m.name != name && m.came.After(stale) {
				return false
			}
			if w.bytes -= m.weight(); m.name == name {
				early = append(early, m)
			}
			return true
		})
	}
	return early
}

// End lets go of the instance. Later messages for it are dropped.
func (t *Table) End(name Name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.instances[name] = instance{ended: true}
}

// Route returns the running instance that the message is for. If that is still to start, it keeps the
// message, and tells how many of the peer's older ones had to make room.
func (t *Table) Route(from int, name Name, message []byte) (_ Receiver, dropped int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if x := t.instances[name]; x.receiver != nil || x.ended {
		return x.receiver, 0
	}
	w, m := &t.early[from], Message{From: from, Data: message, name: name, came: time.Now()}
	w.messages, w.bytes = append(w.messages, m), w.bytes+m.weight()
	for ; w.bytes > Allowance; dropped++ {
		w.bytes -= w.messages[0].weight()
		w.messages[0] = Message{}
		w.messages = w.messages[1:]
	}
	return nil, dropped
}
