package oneshot

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// A peer's messages that are waiting for a Session may weigh so much. Past it, that peer's Receive
// blocks. A correct peer never gets there unless Check is very slow.
const (
	allowance     = 2 * MaxMessage
	messageWeight = 512
)

// Session runs an [Instance] on a goroutine and the real clock. It is safe for concurrent use. Check
// and the Transport are called on that goroutine, and may call the Session's methods other than Wait.
type Session struct {
	ctx        context.Context
	instance   *Instance
	allowances []*semaphore.Weighted

	mu    sync.Mutex
	inbox []func()
	bell  chan struct{}

	done     chan struct{} // closed once decision or err is set
	decision Decision
	err      error
}

// Start begins an instance. It takes part, and after the decision answers the operators that are
// behind, until ctx ends. Messages that arrive before Start are the host's to keep.
func (o *Operator) Start(ctx context.Context, options Options) *Session {
	s := &Session{ctx: ctx, bell: make(chan struct{}, 1), done: make(chan struct{})}
	if s.instance, s.err = o.NewInstance(options); s.err != nil {
		close(s.done)
		return s
	}
	for range o.config.Operators {
		s.allowances = append(s.allowances, semaphore.NewWeighted(allowance))
	}
	go s.run()
	return s
}

// Receive takes a message that a peer gave its Transport, and keeps the slice. It returns an error
// for one that cannot be read; other faults go to [Options].Violation. It blocks only for a peer that
// is flooding the session.
func (s *Session) Receive(from int, message []byte) error {
	if s.instance == nil {
		return s.err
	}
	messages, err := s.instance.decode(nil, from, message)
	if err != nil {
		return err
	}
	weight := int64(len(message) + messageWeight*(1+len(messages)))
	if s.allowances[from].Acquire(s.ctx, weight) == nil {
		s.post(func() { s.deliver(from, messages, weight) })
	}
	return nil
}

func (s *Session) deliver(from int, messages []wire.Message, weight int64) {
	for i := range messages {
		s.instance.blame(from, s.instance.receive(from, &messages[i]))
	}
	s.allowances[from].Release(weight)
}

// Propose is [Instance.Propose]. It fails only for a value past MaxValue.
func (s *Session) Propose(value []byte) error {
	err := checkSize(value)
	if err == nil {
		s.post(func() { _ = s.instance.Propose(value) })
	}
	return err
}

// Abstain is [Instance.Abstain].
func (s *Session) Abstain() { s.post(func() { s.instance.Abstain() }) }

// Recheck is [Instance.Recheck].
func (s *Session) Recheck() { s.post(func() { s.instance.Recheck() }) }

// Wait returns the decision, or an error once ctx or the session has ended without one.
func (s *Session) Wait(ctx context.Context) (Decision, error) {
	select {
	case <-s.done:
	case <-ctx.Done():
		select {
		case <-s.done:
		default:
			return Decision{}, ctx.Err()
		}
	}
	return s.decision, s.err
}

func (s *Session) post(event func()) {
	if s.instance == nil || s.ctx.Err() != nil {
		return
	}
	s.mu.Lock()
	s.inbox = append(s.inbox, event)
	s.mu.Unlock()
	select {
	case s.bell <- struct{}{}:
	default:
	}
}

func (s *Session) run() {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	var events []func()
	for decided := false; ; {
		select {
		case <-s.bell:
		case <-alarm.C:
		case <-s.ctx.Done():
			if !decided {
				s.err = s.ctx.Err()
				close(s.done)
			}
			return
		}
		// Taking all that has come before acting saves frames, and work that later messages make needless.
		s.mu.Lock()
		events, s.inbox = s.inbox, events[:0]
		s.mu.Unlock()
		for _, event := range events {
			event()
		}
		clear(events)

		if wake := s.instance.Advance(time.Now()); wake.IsZero() {
			alarm.Stop()
		} else {
			alarm.Reset(time.Until(wake))
		}
		if decision, ok := s.instance.Decision(); ok && !decided {
			decided, s.decision = true, decision
			close(s.done)
		}
	}
}
