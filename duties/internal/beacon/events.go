package beacon

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"iter"
	"net/http"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
)

const eventStream = "text/event-stream"

// Head is the newest head that an event has named.
type Head struct {
	Slot phase0.Slot
	Root phase0.Root
}

// Head is zero until an event has come.
func (p *Pool) Head() Head {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.head
}

// HeadSlot is the newest head among the usable nodes, whether or not they send events.
func (p *Pool) HeadSlot() (slot phase0.Slot) {
	for _, health := range p.Health() {
		if health.State == OK {
			slot = max(slot, health.HeadSlot)
		}
	}
	return slot
}

// PayloadSeen reports whether the slot's payload and blobs have reached a node.
func (p *Pool) PayloadSeen(slot phase0.Slot) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.payloadSlot == slot+1
}

// followEvents keeps a stream open.
func (p *Pool) followEvents(ctx context.Context, n *node) {
	// Older nodes refuse the payload topic, and newer ones may refuse the first kind of head.
	topics := []string{"head&topics=execution_payload_available", "head", "head_v2&topics=execution_payload_available"}
	usable := func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return n.health.State == OK
	}
	for attempt := 0; p.Changed.Wait(ctx, usable); {
		if refused := p.stream(ctx, n, topics[attempt%len(topics)]); refused {
			attempt++
		} else {
			attempt = 0 // The node may come back upgraded.
		}
		if !await.Sleep(ctx, min(p.slotDuration()/4, time.Second)) {
			return
		}
	}
}

// stream follows the topics until the stream ends, and reports whether the node refused them. Most
// nodes do that with an error. Teku opens the stream before it reads the topics, and closes it.
func (p *Pool) stream(ctx context.Context, n *node, topics string) (refused bool) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := 3*p.slotDuration() + p.slotDuration()/2
	watchdog := time.AfterFunc(silence, cancel)
	defer watchdog.Stop()

	answer, err := n.open(ctx, request{path: "/eth/v1/events?topics=" + topics, header: http.Header{"Accept": {eventStream}}})
	if err != nil {
		return hasStatus(err, http.StatusBadRequest, http.StatusInternalServerError)
	}
	defer answer.Body.Close()
	heard := false
	for topic, data := range events(answer.Body) {
		heard = true
		watchdog.Reset(silence)
		p.handleEvent(n, topic, []byte(data))
	}
	return !heard && ctx.Err() == nil
}

// events yields the topic and data of server-sent events, until one is too long.
func events(stream io.Reader) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		var topic, data string
		for lines := bufio.NewScanner(stream); len(data) < bufio.MaxScanTokenSize && lines.Scan(); {
			switch field, value, _ := strings.Cut(lines.Text(), ":"); {
			case field == "event":
				topic = strings.TrimSpace(value)
			case field == "data":
				data += value
			case lines.Text() == "":
				if data != "" && !yield(topic, data) {
					return
				}
				topic, data = "", ""
			}
		}
	}
}

// event has the fields of every topic that is followed.
type event struct {
	Slot       phase0.Slot `json:"slot"`
	Block      phase0.Root `json:"block"`
	Optimistic bool        `json:"execution_optimistic"`
	// Data wraps the fields of a versioned event.
	Data *event `json:"data"`
}

func (p *Pool) handleEvent(n *node, topic string, data []byte) {
	e := new(event)
	if json.Unmarshal(data, e) != nil {
		return
	}
	if e = cmp.Or(e.Data, e); e.Optimistic || e.Slot > p.Spec().CurrentSlot()+1 {
		return
	}
	defer p.Changed.Raise()
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case n.health.State != OK:
	case topic == "execution_payload_available":
		p.payloadSlot = max(p.payloadSlot, e.Slot+1)
	case topic == "head" || topic == "head_v2":
		n.health.HeadSlot, n.headAt = e.Slot, time.Now()
		if e.Slot >= p.head.Slot {
			p.head = Head{e.Slot, e.Block}
		}
	}
}
