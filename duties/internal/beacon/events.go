package beacon

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"iter"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/timing"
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
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range p.nodes {
		if p.heeds(n) {
			slot = max(slot, n.health.HeadSlot)
		}
	}
	return slot
}

// heeds reports whether the node's head counts: an unwell one's only does while no node is OK.
// The caller holds the mutex.
func (p *Pool) heeds(n *node) bool {
	isOK := func(n *node) bool { return n.health.State == OK }
	return isOK(n) || n.health.Usable && !slices.ContainsFunc(p.nodes, isOK)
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
		return n.health.Usable
	}
	for attempt := 0; p.Changed.Wait(ctx, usable); {
		switch p.stream(ctx, n, topics[attempt%len(topics)]) {
		case refused:
			attempt++
		case broken:
			attempt = 0 // The node may come back upgraded.
			p.awaitRestart(ctx, n)
			continue
		case lost:
		}
		if !await.Sleep(ctx, p.pause(timing.Reconnect)) {
			return
		}
	}
}

// ending is how an event stream ended.
type ending int

const (
	// lost is a stream that could not be opened, or went silent.
	lost ending = iota
	refused
	broken
)

// stream follows the topics until the stream ends.
func (p *Pool) stream(ctx context.Context, n *node, topics string) ending {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := timing.Silence.Of(p.slotDuration())
	watchdog := time.AfterFunc(silence, cancel)
	defer watchdog.Stop()

	r := request{path: "/eth/v1/events?topics=" + topics, header: http.Header{"Accept": {eventStream}}}
	// A proxy that compresses the stream would hold events back.
	r.header.Set("Accept-Encoding", "identity")
	answer, err := n.open(ctx, r)
	if hasStatus(err, http.StatusBadRequest, http.StatusInternalServerError) {
		return refused
	} else if err != nil {
		return lost
	}
	defer answer.Body.Close()
	opened, heard := time.Now(), false
	for topic, data := range events(answer.Body) {
		heard = true
		watchdog.Reset(silence)
		p.handleEvent(n, topic, []byte(data))
	}
	switch {
	case ctx.Err() != nil:
		return lost
	case !heard && time.Since(opened) < p.pause(timing.Reconnect):
		return refused // Teku opens the stream before it reads the topics, and closes it.
	}
	return broken
}

// awaitRestart counts a recovery as soon as the node answers again. A broken stream is the only sign of
// a restart that fell between two examinations.
func (p *Pool) awaitRestart(ctx context.Context, n *node) {
	for answered := false; !answered; {
		// A node that is shutting down may answer for a moment after it has closed its streams.
		if !await.Sleep(ctx, p.pause(timing.Reconnect)) {
			return
		}
		limited, cancel := context.WithTimeout(ctx, examineTimeout)
		_, err := n.syncState(limited)
		cancel()
		answered = err == nil
	}
	n.quirks.forget()
	p.mu.Lock()
	n.restarted, n.recoveredAt = true, time.Now()
	p.recoveries++
	p.mu.Unlock()
	p.Changed.Raise()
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
	e, line := new(event), new(bytes.Buffer)
	if json.Unmarshal(data, e) != nil || json.Compact(line, data) != nil {
		return
	}
	if e = cmp.Or(e.Data, e); e.Optimistic || e.Slot > p.Spec().CurrentSlot()+1 {
		return
	}
	defer p.Changed.Raise()
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case !n.health.Usable:
	case topic == "execution_payload_available" && p.heeds(n):
		if e.Slot >= p.payloadSlot {
			p.payloadSlot, p.payloadEvent = e.Slot+1, Event{topic, line.String()}
		}
	case topic == "head" || topic == "head_v2":
		n.health.HeadSlot, n.headAt = e.Slot, time.Now()
		if head := (Head{e.Slot, e.Block}); head != p.head && head.Slot >= p.head.Slot && p.heeds(n) {
			p.head, p.headEvent = head, Event{topic, line.String()}
		}
	}
}
