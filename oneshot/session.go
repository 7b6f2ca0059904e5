package oneshot

import (
	"context"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/driver"
)

// Session runs an [Instance] on a goroutine and the real clock. It is safe for concurrent use. Check
// and the Transport are called on that goroutine, and may call the Session's methods other than Wait.
type Session struct {
	instance *Instance
	err      error // why there is no instance
	driver   *driver.Driver
	decision *driver.Result[Decision]
}

// Start begins an instance. It takes part, and after the decision answers the operators that are
// behind, until ctx ends. Messages that arrive before Start are the host's to keep.
func (o *Operator) Start(ctx context.Context, options Options) *Session {
	instance, err := o.NewInstance(options)
	if err != nil {
		return failedSession(err)
	}
	s := &Session{instance: instance, decision: driver.NewResult[Decision]()}
	s.driver = driver.New(ctx, o.config.Operators)
	go func() {
		s.driver.Run(s.advance)
		s.decision.Set(Decision{}, ctx.Err())
	}()
	return s
}

func failedSession(err error) *Session {
	s := &Session{err: err, decision: driver.NewResult[Decision]()}
	s.decision.Set(Decision{}, err)
	return s
}

func (s *Session) advance(now time.Time) time.Time {
	wake := s.instance.Advance(now)
	if decision, ok := s.instance.Decision(); ok {
		s.decision.Set(decision, nil)
	}
	return wake
}

// Receive takes a message that a peer gave its Transport, and keeps the slice. It returns an error
// for one that cannot be read; other faults go to [Options].Violation. It blocks only for a peer that
// is flooding the session.
func (s *Session) Receive(from int, message []byte) error {
	if s.err != nil {
		return s.err
	}
	messages, err := s.instance.decode(nil, from, message)
	if err != nil {
		return err
	}
	s.driver.Deliver(from, len(message), len(messages), func() {
		for i := range messages {
			s.instance.blame(from, s.instance.receive(from, &messages[i]))
		}
	})
	return nil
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
func (s *Session) Wait(ctx context.Context) (Decision, error) { return s.decision.Wait(ctx) }

func (s *Session) post(event func()) {
	if s.err == nil {
		s.driver.Post(event)
	}
}
