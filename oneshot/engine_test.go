package oneshot_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/routing"
	"github.com/alea-dv/dvnode/oneshot"
)

// member is an engine's Network and Record, and notes what its Hooks are told.
type member struct {
	*oneshot.Engine
	self int
	all  []*member

	mu      sync.Mutex
	refusal error
	sent    int
	expires time.Time
	events  []string
}

func (m *member) Send(to int, name oneshot.Name, message []byte, expires time.Time) {
	m.mu.Lock()
	m.sent, m.expires = m.sent+1, expires
	m.mu.Unlock()
	_ = m.all[to].Receive(m.self, name, message)
}

func (*member) Up(int) bool          { return true }
func (m *member) Enter(uint64) error { return m.refusal }

func (m *member) note(event string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.events = append(m.events, event)
}

func (m *member) wantEvents(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	if !slices.Equal(m.events, want) {
		t.Errorf("the hooks were told %q, want %q", m.events, want)
	}
}

func newMembers(t *testing.T) []*member {
	all := make([]*member, 4)
	for i, operator := range newOperators(t, len(all), oneshot.Fast) {
		m := &member{self: i, all: all}
		var err error
		m.Engine, err = operator.NewEngine(oneshot.EngineConfig{Network: m, Record: m, Hooks: oneshot.Hooks{
			Decided:  func(n oneshot.Name, _ oneshot.Decision, _ time.Duration) { m.note(fmt.Sprint("decided ", n)) },
			Expired:  func(n oneshot.Name) { m.note(fmt.Sprint("expired ", n)) },
			Muted:    func(n oneshot.Name, _ error) { m.note(fmt.Sprint("muted ", n)) },
			Violated: func(peer int, _ error) { m.note(fmt.Sprint("violated ", peer)) },
			Dropped:  func(peer, messages int) { m.note(fmt.Sprint("dropped ", peer, messages)) },
		}})
		if all[i] = m; err != nil {
			t.Fatal(err)
		}
	}
	return all
}

// propose has each member start the instance and propose its name.
func propose(ctx context.Context, name oneshot.Name, members ...*member) (sessions []*oneshot.Session) {
	for _, m := range members {
		session := m.Start(ctx, name, oneshot.Options{UsuallyAgree: true})
		_ = session.Propose(fmt.Append(nil, name))
		sessions = append(sessions, session)
	}
	return sessions
}

func wantDecided(t *testing.T, name oneshot.Name, sessions ...*oneshot.Session) {
	t.Helper()
	for _, session := range sessions {
		if decision, err := session.Wait(forAnHour(t)); err != nil || string(decision.Value) != fmt.Sprint(name) {
			t.Errorf("%v: decided %q, %v", name, decision.Value, err)
		}
	}
}

func TestEngineKeepsInstancesApartAndEarlyMessagesForALateStarter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all, ctx := newMembers(t), forAnHour(t)
		names := []oneshot.Name{{Slot: 1, Kind: 1}, {Slot: 1, Kind: 2}, {Slot: 2, Kind: 1}}
		var sessions [][]*oneshot.Session
		for _, name := range names {
			sessions = append(sessions, propose(ctx, name, all[:3]...))
		}
		time.Sleep(time.Minute)
		for i, name := range names {
			wantDecided(t, name, append(sessions[i], all[3].Start(ctx, name, oneshot.Options{UsuallyAgree: true}))...)
			synctest.Wait()
		}
		all[3].wantEvents(t, "decided {1 1}", "decided {1 2}", "decided {2 1}")
		if deadline, _ := ctx.Deadline(); !all[0].expires.Equal(deadline) {
			t.Errorf("messages expire at %v, and the instance at %v", all[0].expires, deadline)
		}
	})
}

func TestEngineOnlyLearnsWhereItMayHaveSpoken(t *testing.T) {
	name := oneshot.Name{Slot: 7}
	for cause, prepare := range map[string]func(*member){
		"the record refuses": func(m *member) { m.refusal = errors.New("the disk is full") },
		"it ran before": func(m *member) {
			ctx, end := context.WithCancel(context.Background())
			m.Start(ctx, name, oneshot.Options{})
			end()
		},
		"it may have run, long ago": func(m *member) {
			ctx, end := context.WithCancel(context.Background())
			m.Start(ctx, oneshot.Name{Slot: 3 * routing.KeptSlots}, oneshot.Options{})
			end()
		},
	} {
		t.Run(cause, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				all, ctx := newMembers(t), forAnHour(t)
				prepare(all[0])
				synctest.Wait()
				all[0].events = nil
				sessions := propose(ctx, name, all[:3]...)
				time.Sleep(time.Minute)
				all[0].wantEvents(t, "muted {7 0}") // Its proposal would have made a quorum.
				wantDecided(t, name, append(sessions, propose(ctx, name, all[3])...)...)
			})
		})
	}
}

func TestEngineRefusesARunningNameAndForgetsAnExpiredOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, name := newMembers(t)[0], oneshot.Name{Slot: 7}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		m.Start(ctx, name, oneshot.Options{})
		if _, err := propose(ctx, name, m)[0].Wait(ctx); err == nil || ctx.Err() != nil || m.sent > 0 {
			t.Errorf("a second start: %v, after %d messages", err, m.sent)
		}
		time.Sleep(2 * time.Minute)
		for range 5 {
			if err := m.Receive(1, name, make([]byte, oneshot.MaxMessage)); err != nil {
				t.Errorf("a late message is no fault: %v", err)
			}
		}
		m.wantEvents(t, "expired {7 0}")
	})
}

func TestEngineNamesFaultyPeersAndAFloodCostsOnlyItsSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all, ctx, name := newMembers(t), forAnHour(t), oneshot.Name{Slot: 1}
		m, junk := all[0], []byte{0xff}
		others := propose(ctx, name, all[1:3]...)
		synctest.Wait()
		for range 3 {
			_ = m.Receive(3, oneshot.Name{Slot: 99}, make([]byte, oneshot.MaxMessage))
		}
		_ = m.Receive(3, name, junk)
		for _, from := range []int{-1, 0, 4} {
			if m.Receive(from, name, junk) == nil {
				t.Errorf("it took a message from %d", from)
			}
		}
		wantDecided(t, name, append(others, propose(ctx, name, m)...)...)
		synctest.Wait()
		if m.Receive(3, name, junk) == nil || m.Receive(3, oneshot.Name{}, make([]byte, oneshot.MaxMessage+1)) == nil {
			t.Error("it took a malformed or an oversized message")
		}
		m.wantEvents(t, "dropped 3 1", "violated 3", "decided {1 0}", "violated 3", "violated 3")
	})
}
