package chain

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
)

const eventBacklog = 256

type event struct {
	topic string
	data  json.Marshaler
	due   time.Time
}

func (e *Endpoint) announceHead() {
	c, head := e.chain, e.head()
	epoch := c.rules.epochOf(head.Slot)
	e.announce("block", &apiv1.BlockEvent{Slot: head.Slot, Block: head.root})
	e.announce("head", &apiv1.HeadEvent{
		Slot:                      head.Slot,
		Block:                     e.claimed(head.root),
		State:                     head.StateRoot,
		EpochTransition:           head.parent != nil && c.rules.epochOf(head.parent.Slot) < epoch,
		CurrentDutyDependentRoot:  c.dependentRoot(head, epoch, 0),
		PreviousDutyDependentRoot: c.dependentRoot(head, epoch, 1),
	})
}

func (e *Endpoint) announcePayload(b *block) {
	if b.Slot <= e.head().Slot {
		e.announce("execution_payload_available",
			&apiv1.ExecutionPayloadAvailableEvent{Slot: b.Slot, BlockRoot: b.root})
	}
}

func (e *Endpoint) announce(topic string, data json.Marshaler) {
	if e.faults.Hang || e.faults.Syncing || e.faults.NoEvents {
		return
	}
	for stream := range e.streams {
		select {
		case stream <- event{topic, data, time.Now().Add(time.Duration(e.faults.DelayMS) * time.Millisecond)}:
		default: // a client that does not read loses events
		}
	}
}

func (e *Endpoint) events(w http.ResponseWriter, r *http.Request) {
	e.gate(r.Context())
	topics := strings.Split(strings.Join(r.URL.Query()["topics"], ","), ",")
	stream := make(chan event, eventBacklog)
	e.chain.mu.Lock()
	e.streams[stream] = true
	e.chain.mu.Unlock()
	defer func() {
		e.chain.mu.Lock()
		defer e.chain.mu.Unlock()
		delete(e.streams, stream)
	}()

	w.Header().Set("Content-Type", "text/event-stream")
	for http.NewResponseController(w).Flush() == nil {
		faults, changed := e.currentFaults()
		if faults.Down {
			panic(http.ErrAbortHandler)
		}
		select {
		case <-r.Context().Done():
			return
		case <-changed:
		case next := <-stream:
			if slices.Contains(topics, next.topic) && sleep(r.Context(), time.Until(next.due)) {
				data, _ := next.data.MarshalJSON() // plain numbers and roots
				fmt.Fprintf(w, "event: %s\ndata: %s\n\n", next.topic, data)
			}
		}
	}
}
