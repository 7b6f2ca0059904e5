package oneshot_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer/tbls"
)

func newOperators(t testing.TB, n int, mode oneshot.Mode) []*oneshot.Operator {
	t.Helper()
	keys, err := tbls.DealConsensusKeys(n, tbls.Quorum(n))
	if err != nil {
		t.Fatal(err)
	}
	operators := make([]*oneshot.Operator, n)
	for i := range operators {
		operators[i], err = oneshot.NewOperator(oneshot.Config{Self: i, Operators: n, Mode: mode, Keys: keys[i]})
		if err != nil {
			t.Fatal(err)
		}
	}
	return operators
}

// rationed is a link that fails the test where sessions would talk for ever, and virtual time stand still.
type rationed struct {
	link
	t    testing.TB
	sent int
}

func (r *rationed) Send(to int, message []byte) {
	if r.sent++; r.sent < 1000 {
		r.link.Send(to, message)
	} else if r.sent == 1000 {
		r.t.Errorf("operator %d does not come to rest", r.from)
	}
}

func startAll(ctx context.Context, t testing.TB, operators []*oneshot.Operator, options oneshot.Options,
) []*oneshot.Session {
	sessions := make([]*oneshot.Session, len(operators))
	for i, operator := range operators {
		options.Transport = &rationed{link: link{i, sessions}, t: t}
		sessions[i] = operator.Start(ctx, options)
	}
	return sessions
}

// forAnHour makes a wait that would never end an error. It is for virtual time.
func forAnHour(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	t.Cleanup(cancel)
	return ctx
}

// Only one operator has an input, so unless it leads first the others need their timers to vote 0.
// The bubble also shows that no goroutine outlives its context.
func TestSessionsDecideWithRealKeysAndTimers(t *testing.T) {
	for _, mode := range []oneshot.Mode{oneshot.Fast, oneshot.Paper} {
		for proposer, size := range []int{0, 1, 2000, oneshot.MaxValue} {
			synctest.Test(t, func(t *testing.T) {
				sessions := startAll(t.Context(), t, newOperators(t, 4, mode), oneshot.Options{})
				value := bytes.Repeat([]byte{7}, size)
				if err := sessions[proposer].Propose(value); err != nil {
					t.Fatal(err)
				}
				for i, s := range sessions {
					if d, err := s.Wait(forAnHour(t)); err != nil || !bytes.Equal(d.Value, value) {
						t.Errorf("%v: operator %d decided %d bytes, not %d: %v", mode, i, len(d.Value), size, err)
					}
				}
			})
		}
	}
}

func TestSessionAbstainsAndRechecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var verdict atomic.Uint32
		sessions := startAll(t.Context(), t, newOperators(t, 4, oneshot.Fast), oneshot.Options{
			UsuallyAgree: true,
			Check:        func(int, []byte) oneshot.Verdict { return oneshot.Verdict(verdict.Load()) },
		})
		_ = sessions[0].Propose([]byte("a"))
		for _, s := range sessions[1:] {
			s.Abstain()
		}
		soon := forAnHour(t)
		if _, err := sessions[3].Wait(soon); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("with nothing valid yet, Wait gave %v", err)
		}
		verdict.Store(uint32(oneshot.Valid))
		for _, s := range sessions {
			s.Recheck()
		}
		synctest.Wait()
		if d, err := sessions[3].Wait(soon); err != nil || string(d.Value) != "a" {
			t.Errorf("decided %q: %v", d.Value, err)
		}
	})
}

func TestInstanceThatNeverDecidesLeavesTheNextUntouched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		operators := newOperators(t, 4, oneshot.Fast)
		// Only operator 0 has a proposal, so what comes next needs the operators' short delay.
		next := func() (oneshot.Decision, time.Duration) {
			sessions, start := startAll(t.Context(), t, operators, oneshot.Options{Instance: []byte("next")}),
				time.Now()
			_ = sessions[0].Propose([]byte("a"))
			decision, _ := sessions[3].Wait(forAnHour(t))
			return decision, time.Since(start)
		}
		_, alone := next()

		operators = newOperators(t, 4, oneshot.Fast)
		stuck := startAll(t.Context(), t, operators, oneshot.Options{
			Instance: []byte("stuck"),
			Check:    func(int, []byte) oneshot.Verdict { <-t.Context().Done(); return oneshot.Invalid },
		})
		for _, s := range stuck {
			_ = s.Propose([]byte("b"))
		}
		if _, err := stuck[0].Wait(forAnHour(t)); err == nil {
			t.Fatal("the stuck instance decided")
		}
		if decision, took := next(); string(decision.Value) != "a" || took != alone {
			t.Errorf("the next instance decided %q in %v, and takes %v by itself", decision.Value, took, alone)
		}
	})
}

type nowhere struct{}

func (nowhere) Send(int, []byte) {}
func (nowhere) Up(int) bool      { return true }

func TestFloodingPeerBlocksOnlyItselfAndOnlyUntilTheEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		s := newOperators(t, 4, oneshot.Fast)[0].Start(ctx, oneshot.Options{
			Transport: nowhere{},
			Check:     func(int, []byte) oneshot.Verdict { <-ctx.Done(); return oneshot.Invalid },
		})
		_ = s.Propose(nil)
		synctest.Wait()
		var taken atomic.Int32
		frame := wire.Append(nil, wire.Message{Kind: wire.Supply, Value: make([]byte, 1<<20)})
		go func() {
			for range 100 {
				_ = s.Receive(1, frame)
				taken.Add(1)
			}
		}()
		if synctest.Wait(); taken.Load() > 24 {
			t.Errorf("%d MiB from one peer are waiting", taken.Load())
		}
		if err := s.Receive(2, frame); err != nil {
			t.Error(err)
		}
		cancel()
		if _, err := s.Wait(t.Context()); !errors.Is(err, context.Canceled) {
			t.Errorf("after the session's end, Wait gave %v", err)
		}
	})
}

func TestSessionNamesThePeerThatBreaksTheProtocol(t *testing.T) {
	a, b := sha256.Sum256([]byte("a")), sha256.Sum256([]byte("b"))
	type said = map[int][]wire.Message
	for want, messages := range map[string]said{
		"1: SEND names the wrong queue, 2": {1: {{Kind: wire.Send, Queue: 2}}},
		"2: its SEND contradicts an earlier one": {2: {
			{Kind: wire.Send, Queue: 2, Value: []byte("a")}, {Kind: wire.Send, Queue: 2, Value: []byte("a")},
			{Kind: wire.Send, Queue: 2, Value: []byte("b")},
		}},
		"3: its COMMIT contradicts an earlier one": {3: {{Kind: wire.Commit, Hash: a}, {Kind: wire.Commit, Hash: b}}},
		"1: its DECIDED contradicts an earlier one": {
			1: {{Kind: wire.Decided, Hash: a}, {Kind: wire.Decided, Hash: b}},
		},
		"2: it supplied a value that was not asked for": {
			1: {{Kind: wire.Decided, Hash: b}},
			2: {{Kind: wire.Decided, Hash: b}, {Kind: wire.Supply, Value: []byte("c")}},
		},
		"1: its signature share is wrong; 2: its signature share is wrong": {
			1: {{Kind: wire.Echo, Hash: a, Signature: []byte("forged")}},
			2: {{Kind: wire.Echo, Hash: a, Signature: []byte("forged")}},
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			var named []string
			s := newOperators(t, 4, oneshot.Paper)[0].Start(t.Context(), oneshot.Options{
				Transport: nowhere{},
				Violation: func(peer int, err error) { named = append(named, fmt.Sprintf("%d: %v", peer, err)) },
			})
			_ = s.Propose([]byte("a"))
			for peer := range 4 {
				for _, m := range messages[peer] {
					if err := s.Receive(peer, wire.Append(nil, m)); err != nil {
						t.Fatal(err)
					}
					synctest.Wait()
				}
			}
			if slices.Sort(named); strings.Join(named, "; ") != want {
				t.Errorf("got %q, want %q", named, want)
			}
		})
	}
}

func TestMisuseIsAnError(t *testing.T) {
	keys, _ := tbls.DealConsensusKeys(4, 3)
	for _, config := range []oneshot.Config{
		{Operators: 3, Keys: keys[0]}, {Operators: 4, Self: 4, Keys: keys[0]}, {Operators: 4},
		{Operators: 4, Mode: 2, Keys: keys[0]},
	} {
		if _, err := oneshot.NewOperator(config); err == nil {
			t.Errorf("took %+v", config)
		}
	}
	operator := newOperators(t, 4, oneshot.Fast)[0]
	broken, s := operator.Start(t.Context(), oneshot.Options{}),
		operator.Start(t.Context(), oneshot.Options{Transport: nowhere{}})
	broken.Abstain()
	_, waited := broken.Wait(t.Context())
	for name, err := range map[string]error{
		"waiting without a transport":   waited,
		"receiving without a transport": broken.Receive(1, nil),
		"a value past the limit":        s.Propose(make([]byte, oneshot.MaxValue+1)),
		"a message from itself":         s.Receive(0, nil),
		"a message from a stranger":     s.Receive(4, nil),
		"a message that is not one":     s.Receive(1, []byte("hello")),
	} {
		if err == nil {
			t.Errorf("%s gave no error", name)
		}
	}
}

func TestModeAsText(t *testing.T) {
	for want, text := range map[string]string{
		"fast <nil>": "fast", "paper <nil>": " Paper\r\n",
		`fast the consensus mode is fast or paper, not "slow"`: "slow",
	} {
		var mode oneshot.Mode
		err := mode.UnmarshalText([]byte(text))
		if back, _ := mode.MarshalText(); fmt.Sprintf("%s %v", back, err) != want {
			t.Errorf("%q gave %s, %v", text, back, err)
		}
	}
}

// BenchmarkDecision is the work of all 13 operators for one decision, without a network.
func BenchmarkDecision(b *testing.B) {
	for name, usuallyAgree := range map[string]bool{"same": true, "distinct": false} {
		b.Run(name, func(b *testing.B) {
			operators := newOperators(b, 13, oneshot.Fast)
			for i := 0; b.Loop(); i++ {
				ctx, cancel := context.WithCancel(b.Context())
				sessions := startAll(ctx, b, operators, oneshot.Options{
					Instance: fmt.Append(nil, i), UsuallyAgree: usuallyAgree,
				})
				for j, s := range sessions {
					if usuallyAgree {
						j = 0
					}
					_ = s.Propose([]byte{byte(j)})
				}
				for _, s := range sessions {
					_, _ = s.Wait(ctx)
				}
				cancel()
			}
		})
	}
}
