// Package await has the few ways in which duties wait for one another and for the clock.
package await

import (
	"context"
	"sync"
	"time"
)

// Signal wakes everyone who waits for something to change. Its zero value is ready.
type Signal struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next returns a channel that the next Raise closes. Take it before looking at the state.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Raise wakes those who wait.
func (s *Signal) Raise() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

// Wait returns once the condition holds, or false when ctx ends first.
func (s *Signal) Wait(ctx context.Context, condition func() bool) bool {
	for {
		changed := s.Next()
		if condition() {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// Future is a value that one duty hands to others. Its zero value is ready.
type Future[T any] struct {
	mu      sync.Mutex
	value   T
	set     bool
	changed Signal
}

// Set gives the value, unless there is one already.
func (f *Future[T]) Set(value T) {
	f.mu.Lock()
	if !f.set {
		f.value, f.set = value, true
	}
	f.mu.Unlock()
	f.changed.Raise()
}

// Peek returns the value if it is there.
func (f *Future[T]) Peek() (T, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.value, f.set
}

// Get waits for the value, and returns false when ctx ends first.
func (f *Future[T]) Get(ctx context.Context) (value T, ok bool) {
	f.changed.Wait(ctx, func() bool {
		value, ok = f.Peek()
		return ok
	})
	return value, ok
}

// Before reports whether the value comes before the wall clock shows t, and before ctx ends.
func (f *Future[T]) Before(ctx context.Context, t time.Time) (set bool) {
	for !set && time.Until(t) > 0 && ctx.Err() == nil {
		moment, cancel := context.WithTimeout(ctx, min(time.Until(t), time.Second)) // as in Until
		_, set = f.Get(moment)
		cancel()
	}
	return set
}

// Until sleeps until the wall clock shows t, and returns false when ctx ends first.
func Until(ctx context.Context, t time.Time) bool {
	// Timers follow the monotonic clock, so a long sleep looks again in case the time was set.
	for time.Until(t) > 0 {
		if !Sleep(ctx, min(time.Until(t), time.Second)) {
			return false
		}
	}
	return ctx.Err() == nil
}

// Sleep returns after d, or false when ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
