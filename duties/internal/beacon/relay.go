package beacon

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
)

// Relay puts a validator client's question to the best node, and returns its JSON. It is a POST if it has a body.
func (p *Pool) Relay(ctx context.Context, path string, body []byte) ([]byte, error) {
	return ask(ctx, p, func(ctx context.Context, n *node) ([]byte, error) {
		answer, err := n.do(ctx, request{path: path, body: body})
		if err == nil && !json.Valid(answer.body) {
			return nil, unusablef("it is not JSON")
		}
		return answer.body, err
	})
}

// StatusOf is the status with which a node refused a request, and 503 for any other failure.
func StatusOf(err error) int {
	if status, ok := errors.AsType[*statusError](err); ok && status.code >= http.StatusBadRequest {
		return status.code
	}
	return http.StatusServiceUnavailable
}

// Event is a server-sent event, with its JSON on one line.
type Event struct{ Topic, Data string }

// LastEvents returns the events that announced the newest head and the newest payload.
func (p *Pool) LastEvents() [2]Event {
	p.mu.Lock()
	defer p.mu.Unlock()
	return [2]Event{p.headEvent, p.payloadEvent}
}
