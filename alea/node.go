package alea

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/optimization"
)

// ErrBehind is [Node.Next]'s answer while the node is [Replica.Behind] and has no batch to give.
var ErrBehind = errors.New("the replica has fallen behind what its peers keep; resume it from a checkpoint")

// Node runs a [Replica] on a goroutine and the real clock. It is safe for concurrent use.
// Config.Send is called on that goroutine with no lock held, so it may call any Node's Receive.
type Node struct {
	ctx  context.Context
	bell chan struct{}

	mu       sync.Mutex
	replica  *Replica
	outgoing []outgoing
	advanced chan struct{} // closed and replaced after each Advance
}

type outgoing struct {
	to      int
	message []byte
}

// Start runs a replica until ctx ends. It sends nothing until it is given something.
func Start(ctx context.Context, config Config) (*Node, error) {
	n := &Node{ctx: ctx, bell: make(chan struct{}, 1), advanced: make(chan struct{})}
	send := config.Send
	if send != nil {
		config.Send = func(to int, message []byte) { n.outgoing = append(n.outgoing, outgoing{to, message}) }
	}
	config.without = optimization.Off(ctx)
	var err error
	if n.replica, err = NewReplica(config); err != nil {
		return nil, err
	}
	go n.run(send)
	return n, nil
}

func (n *Node) run(send func(to int, message []byte)) {
	alarm := time.NewTimer(time.Hour)
	defer alarm.Stop()
	for n.ctx.Err() == nil {
		n.mu.Lock()
		wake := n.replica.Advance(time.Now())
		messages := n.outgoing
		close(n.advanced)
		n.outgoing, n.advanced = nil, make(chan struct{})
		n.mu.Unlock()
		for _, m := range messages {
			send(m.to, m.message)
		}

		if alarm.Stop(); !wake.IsZero() {
			alarm.Reset(time.Until(wake))
		}
		select {
		case <-n.bell:
		case <-alarm.C:
		case <-n.ctx.Done():
		}
	}
}

func (n *Node) ring() {
	select {
	case n.bell <- struct{}{}:
	default:
	}
}

// await calls done under the lock, now and after each Advance, until it reports true.
func (n *Node) await(ctx context.Context, done func() bool) error {
	for n.ctx.Err() == nil {
		n.mu.Lock()
		finished, advanced := done(), n.advanced
		n.mu.Unlock()
		if finished {
			return nil
		}
		select {
		case <-advanced:
		case <-n.ctx.Done():
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return n.ctx.Err()
}

// Submit is [Replica.Submit] for each request in turn, up to the first error. It waits while the
// replica is busy, so call [Node.Next] from another goroutine. Submitting a request twice is harmless.
func (n *Node) Submit(ctx context.Context, requests ...Request) error {
	var refusal error
	err := n.await(ctx, func() bool {
		for ; len(requests) > 0; requests = requests[1:] {
			if refusal = n.replica.Submit(requests[0]); refusal != nil {
				break
			}
			n.ring()
		}
		return !errors.Is(refusal, ErrBusy)
	})
	if err != nil {
		return err
	}
	return refusal
}

// Receive is [Replica.Receive]. It waits only while the node is computing.
func (n *Node) Receive(from int, message []byte) error {
	if n.ctx.Err() != nil {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ring()
	return n.replica.Receive(from, message)
}

// Next waits for the next batch in the order. The error is [ErrBehind], or that of a context.
func (n *Node) Next(ctx context.Context) (Batch, error) {
	var batch Batch
	var ok bool
	err := n.await(ctx, func() bool {
		batch, ok = n.replica.Next()
		return ok || n.replica.Behind()
	})
	if ok {
		n.ring()
	} else if err == nil {
		err = ErrBehind
	}
	return batch, err
}

// Leader is [Replica.Leader].
func (n *Node) Leader() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.replica.Leader()
}

// Checkpoint is [Replica.Checkpoint].
func (n *Node) Checkpoint() []byte {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.replica.Checkpoint()
}

// Resume is [Replica.Resume].
func (n *Node) Resume(checkpoint []byte) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.ring()
	return n.replica.Resume(checkpoint)
}
