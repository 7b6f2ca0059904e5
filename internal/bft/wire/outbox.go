package wire

import "github.com/alea-dv/dvnode/internal/bft/quorum"

// Others is the addressee of a message for every replica but its sender.
const Others = -1

// smallValue is the largest value that shares a frame. A larger one would hold up the votes beside
// it, and be copied for each peer.
const smallValue = 1024

// Outbox packs messages into few frames, because a frame costs far more than its bytes.
type Outbox struct {
	self     int
	group    quorum.Group
	messages []addressed
}

type addressed struct {
	to int
	Message
}

// NewOutbox returns the outbox of replica self.
func NewOutbox(self, replicas int) *Outbox {
	return &Outbox{self: self, group: quorum.Group(replicas)}
}

// Add queues a message for one peer or for Others.
func (o *Outbox) Add(to int, m Message) { o.messages = append(o.messages, addressed{to, m}) }

// Flush empties the outbox. Peers that get the same frame are given the same slice.
func (o *Outbox) Flush(send func(to int, frame []byte)) {
	for start := 0; start < len(o.messages); {
		end := start + 1
		for end < len(o.messages) && end-start < MaxMessages &&
			len(o.messages[start].Value) <= smallValue && len(o.messages[end].Value) <= smallValue {
			end++
		}
		o.pack(o.messages[start:end], send)
		start = end
	}
	clear(o.messages)
	o.messages = o.messages[:0]
}

func (o *Outbox) pack(messages []addressed, send func(to int, frame []byte)) {
	var shared []byte
	var singledOut quorum.Set
	for i := range messages {
		if m := &messages[i]; m.to == Others {
			shared = Append(shared, m.Message)
		} else {
			singledOut.Add(m.to)
		}
	}
	for peer := range o.group.All() {
		frame := shared
		if singledOut.Has(peer) {
			frame = nil
			for i := range messages {
				if m := &messages[i]; m.to == Others || m.to == peer {
					frame = Append(frame, m.Message)
				}
			}
		}
		if frame != nil && peer != o.self {
			send(peer, frame)
		}
	}
}
