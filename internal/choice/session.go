package choice

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/driver"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/oneshot"
)

// Session runs an [Instance] on a goroutine and the real clock. It is safe for concurrent use. The
// functions of its Config are called on that goroutine.
type Session struct {
	instance *Instance
	driver   *driver.Driver
	decision *driver.Result[Decision]
	offered  atomic.Uint64
}

// Start begins an instance. It takes part, and after the decision answers the operators that are
// behind, until ctx ends.
func Start(ctx context.Context, config Config) (*Session, error) {
	instance, err := NewInstance(config)
	if err != nil {
		return nil, err
	}
	s := &Session{instance: instance, driver: driver.New(ctx, config.Operators), decision: driver.NewResult[Decision]()}
	go func() {
		s.driver.Run(s.advance)
		s.decision.Set(Decision{}, ctx.Err())
	}()
	return s, nil
}

func (s *Session) advance(now time.Time) time.Time {
	wake := s.instance.Advance(now)
	s.offered.Store(uint64(s.instance.offered()))
	if decision, ok := s.instance.Decision(); ok {
		s.decision.Set(decision, nil)
	}
	return wake
}

// Receive takes a message that a peer gave its Transport, and keeps the slice. What is wrong with its
// content goes to [Config].Violation. It blocks only for a peer that is flooding the session.
func (s *Session) Receive(from int, frame []byte) error {
	if err := s.instance.checkSender(from); err != nil {
		return err
	}
	if len(frame) > oneshot.MaxMessage {
		return fmt.Errorf("a message of %d bytes is past the limit of %d", len(frame), oneshot.MaxMessage)
	}
	s.driver.Deliver(from, len(frame), 1, func() {
		if err := s.instance.Receive(from, frame); err != nil && s.instance.config.Violation != nil {
			s.instance.config.Violation(from, err)
		}
	})
	return nil
}

// Offer is [Instance.Offer].
func (s *Session) Offer(body []byte, parent Hash, height, value uint64) error {
	err := checkSize(body)
	if err == nil {
		s.driver.Post(func() { _ = s.instance.Offer(body, parent, height, value) })
	}
	return err
}

// Decline is [Instance.Decline].
func (s *Session) Decline(head Hash, height uint64) {
	s.driver.Post(func() { s.instance.Decline(head, height) })
}

// Offered returns the operators that have claimed a block so far.
func (s *Session) Offered() quorum.Set { return quorum.Set(s.offered.Load()) }

// Wait returns the decision, or an error once ctx or the session has ended without one.
func (s *Session) Wait(ctx context.Context) (Decision, error) { return s.decision.Wait(ctx) }
