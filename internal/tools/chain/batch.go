package chain

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

const chunkSize = 512

// hearing is one message's signatures, and what to do if they all hold.
type hearing struct {
	claims []*claim
	accept func() error
}

// judge runs under the chain's lock, as does the hearing's accept.
type judge[T any] func(r *request, message *T) (hearing, error)

// batches serves one route, on all endpoints, that takes a list of signed messages. Every
// operator sends the same ones, so those accepted in this slot are skipped undecoded.
type batches[T any] struct {
	chain   *Chain
	judge   judge[T]
	sszSize int // of one message; 0 if the route takes only JSON

	mu       sync.Mutex
	slot     phase0.Slot
	accepted map[[32]byte]bool
}

func newBatches[T any](c *Chain, sszSize int, judge judge[T]) handler {
	return (&batches[T]{chain: c, judge: judge, sszSize: sszSize}).submit
}

// submit lets the good messages take effect even if others are refused.
func (b *batches[T]) submit(r *request) (*reply, error) {
	messages, err := b.split(r)
	if err != nil {
		return nil, err
	}
	var failures []failure
	for first := 0; first < len(messages); first += chunkSize {
		for i, err := range b.hear(r, messages[first:min(first+chunkSize, len(messages))]) {
			if err != nil {
				failures = append(failures, failure{first + i, err.Error()})
			}
		}
	}
	if failures != nil {
		return nil, &apiError{
			http.StatusBadRequest, fmt.Sprintf("%d of %d refused", len(failures), len(messages)), failures,
		}
	}
	return nil, nil
}

func (b *batches[T]) split(r *request) (messages []json.RawMessage, err error) {
	if !r.isSSZ() {
		err = r.decode(r.body, &messages)
		return messages, err
	}
	if b.sszSize == 0 {
		return nil, &apiError{Code: http.StatusUnsupportedMediaType, Message: "this route takes JSON"}
	}
	return slices.Collect(slices.Chunk(json.RawMessage(r.body), b.sszSize)), nil
}

func (b *batches[T]) hear(r *request, encoded []json.RawMessage) []error {
	c := b.chain
	b.mu.Lock()
	defer b.mu.Unlock()
	if slot := c.slotAt(r.received.Add(-clockDisparity)); slot > b.slot || b.accepted == nil {
		b.slot, b.accepted = slot, map[[32]byte]bool{}
	}
	errs, hearings := make([]error, len(encoded)), make([]hearing, len(encoded))
	var claims []*claim
	for i, raw := range encoded {
		if b.accepted[sha256.Sum256(raw)] {
			continue
		}
		message := new(T)
		if errs[i] = r.decode(raw, message); errs[i] == nil {
			c.whileLocked(func() { hearings[i], errs[i] = b.judge(r, message) })
			claims = append(claims, hearings[i].claims...)
		}
	}
	c.verify(claims...)
	for i, h := range hearings {
		if bad := slices.IndexFunc(h.claims, func(cl *claim) bool { return !cl.valid }); bad >= 0 {
			errs[i] = invalid(h.claims[bad])
		} else if h.accept != nil {
			c.whileLocked(func() { errs[i] = h.accept() })
			b.accepted[sha256.Sum256(encoded[i])] = errs[i] == nil
		}
	}
	return errs
}

func (c *Chain) whileLocked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

func invalid(cl *claim) error {
	return refuse("invalid signature: %s of validators %v", cl.what, cl.signers[:min(len(cl.signers), 4)])
}
