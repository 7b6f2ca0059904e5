// Package driver runs a pure state machine on one goroutine and the real clock.
package driver

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// A peer's messages that are waiting for the machine may weigh so much. Past it, Deliver blocks for
// that peer. A correct peer never gets there unless the machine is very slow.
const (
	allowance     = 2 * wire.MaxFrame
	messageWeight = 512
)

// Driver queues events for a machine. It is safe for concurrent use.
type Driver struct {
	ctx        context.Context
	allowances []*semaphore.Weighted

	mu    sync.Mutex
	inbox []func()
	bell  chan struct{}
}

// New returns a Driver that works until ctx ends.
func New(ctx context.Context, peers int) *Driver {
	d := &Driver{ctx: ctx, bell: make(chan struct{}, 1)}
	for range peers {
		d.allowances = append(d.allowances, semaphore.NewWeighted(allowance))
	}
	return d
}

// Post has the event run on the machine's goroutine. It never blocks.
func (d *Driver) Post(event func()) {
	if d.ctx.Err() != nil {
		return
	}
	d.mu.Lock()
	d.inbox = append(d.inbox, event)
	d.mu.Unlock()
	select {
	case d.bell <- struct{}{}:
	default:
	}
}

// Deliver posts the event for a peer's frame, which has so many bytes and messages.
func (d *Driver) Deliver(from, bytes, messages int, event func()) {
	weight := int64(bytes + messageWeight*(1+messages))
	if d.allowances[from].Acquire(d.ctx, weight) == nil {
		d.Post(func() {
			event()
			d.allowances[from].Release(weight)
		})
	}
}

// Run calls advance at the start, after events, and at the time that it last returned unless that
// is zero. It returns when the context ends.
func (d *Driver) Run(advance func(now time.Time) (wake time.Time)) {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	var events []func()
	for {
		select {
		case <-d.bell:
		case <-alarm.C:
		case <-d.ctx.Done():
			return
		}
		// Taking all that has come before acting saves frames, and work that later messages make needless.
		d.mu.Lock()
		events, d.inbox = d.inbox, events[:0]
		d.mu.Unlock()
		for _, event := range events {
			event()
		}
		clear(events)

		if wake := advance(time.Now()); wake.IsZero() {
			alarm.Stop()
		} else {
			alarm.Reset(time.Until(wake))
		}
	}
}

// Result is a value, or the reason why none will come. It is set once, by the machine's goroutine.
type Result[T any] struct {
	done  chan struct{}
	set   bool
	value T
	err   error
}

// NewResult returns a Result that is not set.
func NewResult[T any]() *Result[T] { return &Result[T]{done: make(chan struct{})} }

// Set does nothing after the first time.
func (r *Result[T]) Set(value T, err error) {
	if !r.set {
		r.set, r.value, r.err = true, value, err
		close(r.done)
	}
}

// Wait returns what was set, even if ctx has ended too.
func (r *Result[T]) Wait(ctx context.Context) (value T, err error) {
	select {
	case <-r.done:
	case <-ctx.Done():
		select {
		case <-r.done:
		default:
			return value, ctx.Err()
		}
	}
	return r.value, r.err
}
