package choice

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/testing/sim"
	"github.com/alea-dv/dvnode/oneshot"
)

// part is how one operator behaves. The zero part claims a good block worth 100 at once.
type part struct {
	at                           time.Duration
	name                         string
	value                        uint64
	parent                       Hash
	crashed, silent, demoted     bool
	declines, hangs, picksItself bool
	lie                          func(int, message) []message
}

const δ = sim.Delay

// Each case lists operators by their turn, and names the turn that wins and when the last correct
// operator has the block.
func TestRules(t *testing.T) {
	const slow = 26 * δ
	for name, test := range map[string]struct {
		parts            [4]part
		large, lateStart bool
		winner           int
		by               time.Duration
	}{
		"all up takes two delays": {by: 2 * δ},
		"so does a large body":    {large: true, by: 2*δ + headStart},
		"a crash takes three":     {parts: [4]part{{crashed: true}}, winner: 1, by: 3 * δ},
		"also with a large body": {
			parts: [4]part{{crashed: true}}, large: true, winner: 1, by: 3*δ + headStart,
		},
		"a silent first is waited for":     {parts: [4]part{{silent: true}}, winner: 1, by: 3*δ + silentWait},
		"a silent last is not":             {parts: [4]part{3: {silent: true}}, by: 3 * δ},
		"one that is building gets longer": {parts: [4]part{{at: 4 * δ}}, by: 6 * δ},
		"but not for ever":                 {parts: [4]part{{hangs: true}}, winner: 1, by: 2*δ + buildingWait},
		"one that declines is not awaited": {parts: [4]part{{declines: true}}, winner: 1, by: 2 * δ},
		"a block may follow a refusal": {
			parts: [4]part{{declines: true}, {declines: true}, {declines: true, at: slow}, {declines: true}}, winner: 2,
			by: slow + 2*δ,
		},
		"the quickest does not win": {parts: [4]part{{at: slow}, {}, {at: slow}, {at: slow}}, by: slow + 2*δ},
		"at the last moment one is enough": {
			parts: [4]part{{hangs: true}, {hangs: true}, {}, {hangs: true}}, winner: 2, by: last + δ,
		},
		"two high claims set the mark": {parts: [4]part{2: {value: 1000}, 3: {value: 1000}}, winner: 2, by: 2 * δ},
		"a late high claim is waited for": {
			parts: [4]part{2: {value: 1000}, 3: {value: 1000, at: 2 * δ}}, winner: 2, by: 4 * δ,
		},
		"90 % of the mark will do":        {parts: [4]part{{value: 90}}, by: 2 * δ},
		"89 % will not":                   {parts: [4]part{{value: 89}}, winner: 1, by: 2 * δ},
		"a lone high claim wins no turn":  {parts: [4]part{1: {value: math.MaxUint64}}, by: 2 * δ},
		"a winner out of turn sends late": {parts: [4]part{{value: 10}}, large: true, winner: 1, by: 3 * δ},
		"the demoted come last": {
			parts: [4]part{{demoted: true, value: 1000}}, large: true, winner: 1, by: 2*δ + headStart,
		},
		"even after the cheap": {
			parts: [4]part{{demoted: true}, {demoted: true}, {value: 1}, {value: 1}}, winner: 2, by: 2 * δ,
		},
		"and are not taken at the last moment": {
			parts: [4]part{{demoted: true}, {at: last + 4*δ}, {hangs: true}, {hangs: true}}, winner: 1, by: last + 6*δ,
		},
		"but a little after it": {
			parts: [4]part{{demoted: true}, {hangs: true}, {hangs: true}, {hangs: true}}, by: last + demotedWait + δ,
		},
		"a late start leaves time for claims": {
			parts: [4]part{{value: 1}, {at: δ}, {at: δ}, {at: δ}}, lateStart: true, winner: 1, by: 3 * δ,
		},
		"the demoted are better than nothing": {
			parts: [4]part{{declines: true}, {demoted: true}, {declines: true}, {declines: true}}, winner: 1, by: 2 * δ,
		},
		"a lone parent loses": {parts: [4]part{{parent: Hash{7}}}, winner: 1, by: 2 * δ},
		"two that are behind lose": {
			parts: [4]part{{parent: staleHead}, {parent: staleHead}}, winner: 2, by: 2 * δ,
		},
		"an invalid body is passed over": {parts: [4]part{{name: "invalid"}}, winner: 1, by: 2 * δ},
		"so is a doubtful one":           {parts: [4]part{{name: "doubtful"}}, winner: 1, by: 2 * δ},
		"until the last moment": {
			parts: [4]part{{name: "doubtful"}, {declines: true}, {declines: true}, {declines: true}}, by: last + δ,
		},
		"a withheld body is waited for once": {parts: [4]part{{lie: withhold(0)}}, winner: 1, by: 3*δ + bodyWait},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(1, 4, nil)
			w.lateStart = test.lateStart
			w.cast(test.parts[:], test.large)
			correct, err := w.finish()
			if err != nil {
				t.Fatal(err)
			}
			var by time.Duration
			for _, m := range correct {
				if by = max(by, m.decidedAt); m.outcome.Owner != w.order[test.winner] || !m.outcome.Confirmed {
					t.Errorf("turn %d won, confirmed %v", slices.Index(w.order, m.outcome.Owner), m.outcome.Confirmed)
				}
			}
			if by = by.Round(time.Millisecond); by != test.by {
				t.Errorf("it took %v, not %v", by, test.by)
			}
		})
	}
}

func (w *world) cast(parts []part, large bool) {
	for turn, p := range parts {
		if p.demoted {
			w.demoted.Add(w.order[turn])
		}
	}
	for turn, p := range parts {
		id := w.order[turn]
		if p.crashed || p.silent || p.lie != nil {
			w.Faulty.Add(id)
			w.byzantine.Add(id)
		}
		if p.crashed {
			continue
		}
		m := w.start(id, false)
		if m.lie = p.lie; p.silent {
			m.process.Peers = 0
		}
		if p.parent == (Hash{}) {
			p.parent = head
		}
		if p.value == 0 {
			p.value = 100
		}
		body := block(fmt.Sprint(p.name, turn), large)
		if p.declines {
			m.Decline(head, 9)
		}
		if !p.hangs && (!p.declines || p.at > 0) {
			m.offerAfter(p.at, body, p.parent, p.value)
		}
		if p.picksItself {
			m.after(0, func() { _ = m.agreement.Propose(Bid{id, m.own()}.encode()) })
		}
	}
}

func TestEquivocatorAnswersForWhicheverOfItsBlocksWins(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(seed, 4, nil)
		w.cast([]part{{lie: equivocate(4, "made up")}, {}, {}, {}}, false)
		correct, err := w.finish()
		if err != nil {
			t.Fatal(err)
		}
		for _, m := range correct {
			if d := m.outcome; d.Owner != w.order[0] || !d.Confirmed || m.decidedAt > last/2 {
				t.Fatalf("seed %d: %+v at %v", seed, d, m.decidedAt)
			}
		}
	}
}

// The correct operators are split three ways, by what each holds against the others.
func TestCheapProposalGetsNoSupportWhenPicksDiffer(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(seed, 4, nil)
		w.cast([]part{{}, {}, {}, {value: 1, picksItself: true, lie: withhold(^quorum.Set(0))}}, false)
		w.members[1].demoted = 1 << w.order[0]
		w.members[2].demoted = 1<<w.order[0] | 1<<w.order[1]
		correct, err := w.finish()
		if err != nil || correct[0].outcome.Value != 100 || correct[0].decidedAt > last/2 {
			t.Fatalf("seed %d: %v, %+v at %v", seed, err, correct[0].outcome, correct[0].decidedAt)
		}
	}
}

func TestBodyComesFromAPeerIfItsOwnerLeavesOneOut(t *testing.T) {
	w := newWorld(1, 4, nil)
	w.cast([]part{{lie: withhold(^quorum.Set(1 << w.order[3]))}, {}, {}, {}}, true)
	correct, err := w.finish()
	if err != nil || correct[2].outcome.Owner != w.order[0] || correct[2].decidedAt > bodyWait {
		t.Errorf("%v, %+v at %v", err, correct[2].outcome.Bid, correct[2].decidedAt)
	}
}

func TestOnlyTheWinnerSendsALargeBody(t *testing.T) {
	w := newWorld(1, 13, nil)
	w.cast(make([]part, 13), true)
	correct, err := w.finish()
	if err != nil {
		t.Fatal(err)
	}
	for turn, m := range correct {
		if want := map[bool]int{true: 12}[turn == 0]; len(m.copies) != want || m.offered().Len() != 13 {
			t.Errorf("turn %d sent %d bodies, and saw %d claims", turn, len(m.copies), m.offered().Len())
		}
	}
}

func TestRestartedOperatorGetsTheBlockAgain(t *testing.T) {
	w := newWorld(1, 4, nil)
	w.cast(make([]part, 4), false)
	w.Faulty.Add(w.order[2])
	w.After(10*δ, w.members[2].process.Crash)
	w.After(11*δ, func() { w.start(w.order[2], true) })
	if _, err := w.finish(); err != nil || w.members[4].decidedAt > 17*δ {
		t.Errorf("%v; the block came at %v", err, w.members[4].decidedAt)
	}
}

func TestOrderIsFair(t *testing.T) {
	var first, afterZero [4]int
	for turn := range uint64(4000) {
		order := drawOrder(fmt.Append(nil, turn), turn, 4)
		if first[order[0]]++; order[0] == 0 {
			afterZero[order[1]]++
		}
	}
	if slices.Min(first[:]) != 1000 || slices.Min(afterZero[1:]) < 300 {
		t.Errorf("times each came first: %v, and second after operator 0: %v", first, afterZero)
	}
}

// Operators of different releases must read one another, and draw the same order.
func TestFormatIsAsReleased(t *testing.T) {
	claim := Claim{Hash{1}, Hash{2}, 3, 4}
	all := fmt.Append(Bid{5, claim}.encode(), drawOrder([]byte("a"), 20, 13))
	for _, m := range []message{
		{kind: kindBuilding}, {kindClaim, claim, []byte("a")}, {kind: kindBody, body: []byte("a")},
		{kind: kindWant, claim: claim}, {kind: kindWantAgain, claim: claim},
	} {
		all = append(all, m.encode()...)
	}
	if sum := sha256.Sum256(all); hex.EncodeToString(sum[:8]) != "8241b60a7088fb1f" {
		t.Errorf("the format has changed: %x", sum[:8])
	}
}

type nowhere struct{}

func (nowhere) Send(int, []byte)     {}
func (nowhere) SendBulk(int, []byte) {}
func (nowhere) Up(int) bool          { return true }

func lone(t testing.TB) Config {
	operator, err := oneshot.NewOperator(oneshot.Config{Operators: 4, Keys: sim.NewKeys(0, 4)})
	if err != nil {
		t.Fatal(err)
	}
	return Config{Operator: operator, Operators: 4, Transport: nowhere{}}
}

func TestSessionNamesAPeerThatClaimsTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		var named []string
		config := lone(t)
		config.Violation = func(peer int, err error) { named = append(named, fmt.Sprint(peer, ": ", err)) }
		s, _ := Start(ctx, config)
		for _, hash := range []Hash{{}, {1}, {1}, {}, {2}} {
			_ = s.Receive(2, message{kind: kindClaim, claim: Claim{Hash: hash}}.encode())
		}
		_ = s.Receive(3, message{kind: 99}.encode())
		if _, err := s.Wait(t.Context()); err == nil || fmt.Sprint(named) != "[2: it claims a second block]" {
			t.Errorf("%v; named %q", err, named)
		}
		if s.Receive(4, nil) == nil || s.Offer(nil, head, 0, 0) == nil {
			t.Error("a stranger's message or an empty block is taken")
		}
	})
}

func FuzzReceive(f *testing.F) {
	for kind := range kindWantAgain + 2 {
		f.Add(message{kind, Claim{Hash: sha256.Sum256([]byte("a"))}, []byte("a")}.encode())
		f.Add(message{kind: kind}.encode()[:2])
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		x, _ := NewInstance(lone(t))
		for peer := 1; peer < 4; peer++ {
			_ = x.Receive(peer, frame)
			x.Advance(time.Unix(int64(peer), 0))
		}
	})
}
