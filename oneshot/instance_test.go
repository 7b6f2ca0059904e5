package oneshot

import (
	"crypto/sha256"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/alea/aba"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

func paper(t testing.TB) *probe { return newProbe(t, Paper, Options{}) }

func TestLeadersAreAFairPermutationDrawnFromClusterAndInstance(t *testing.T) {
	var led [4]int
	for i := range 4000 {
		leaders := drawLeaders(domainOf(cluster, fmt.Append(nil, i)), 4)
		if led[leaders[0]]++; !slices.Equal(slices.Sorted(slices.Values(leaders)), []int{0, 1, 2, 3}) {
			t.Fatalf("the leaders are %v", leaders)
		}
	}
	if slices.Min(led[:]) < 900 {
		t.Errorf("times each led first: %v", led)
	}
	// Operators of different releases must sign under the same domain, and draw the same order.
	if got := fmt.Sprintf("%x", domainOf([]byte("ab"), []byte("c"))); got !=
		"d7e4306eb110303f13b717ef4ade6f71e2bb7ed9ddf286c41e3ad50939cc8a65" {
		t.Errorf("the domain has changed to %s", got)
	}
	if got := fmt.Sprint(drawLeaders(domainOf([]byte("ab"), []byte("c")), 13)); got !=
		"[9 6 2 12 8 5 7 4 0 3 10 1 11]" {
		t.Errorf("the order has changed to %s", got)
	}
	if slices.Equal(domainOf([]byte("ab"), []byte("c")), domainOf([]byte("a"), []byte("bc"))) {
		t.Error("two clusters share a domain")
	}
}

func TestProofFromAnotherInstanceIsRefused(t *testing.T) {
	stale := newProbe(t, Paper, Options{Instance: []byte("yesterday")}).proof(0, "a")
	paper(t).hear(wire.Message{Kind: wire.Filler, Value: []byte("a"), Signature: stale}, 0).says(wire.Input, "")
}

func TestEchoesOnlyTheFirstProposalAndOnlyIfValid(t *testing.T) {
	paper(t).proposals("a", 0).proposals("b", 0).proposals(invalid, 1).proposals("a", 1).says(wire.Echo, "0a>0")
}

func TestNotYetIsCheckedAgainAfterEachProposalAndOnRecheck(t *testing.T) {
	p := paper(t)
	p.verdicts["a"] = NotYet
	p.proposals(invalid, 0).proposals("a", 1).proposals("b", 2).propose("b").says(wire.Echo, "2b>2")
	p.verdicts["a"] = Valid
	p.Recheck()
	p.after(0).says(wire.Echo, "1a>1").proposals("b", 3)
	if got, want := strings.Join(p.checked, " "), "0invalid 1a 2b 1a 5b 1a 1a 3b"; got != want {
		t.Errorf("checked %s, want %s", got, want)
	}
}

func TestValidityGatesNeitherDeliveryNorVotesNorDeciding(t *testing.T) {
	paper(t).broadcasts(invalid, 0).says(wire.Input, "0=1").ends(0, aba.One).decides("invalid ordered")
}

func TestVotes0OnceNMinusFBroadcastsAreDelivered(t *testing.T) {
	p := paper(t).broadcasts("a", 1, 2, 3, 4).propose("b").echoes(probed, "b", 1, 2).says(wire.Input, "")
	p.echoes(probed, "b", 3).says(wire.Final, "5b").says(wire.Input, "0=0")
}

func TestVotes0AfterTheShortDelayButNeverWithNothingToOrder(t *testing.T) {
	p := paper(t).propose("b").proposals("a", 1, 2, 3, 4).later()
	for peer := range probed {
		p.hear(wire.Message{
			Kind: wire.Final, Queue: peer, Hash: sha256.Sum256([]byte("a")), Signature: []byte("forged"),
		}, peer)
	}
	p.later().says(wire.Input, "").echoes(probed, "b", 1, 2, 3)
	if wake := p.Advance(p.clock); wake != p.clock.Add(firstDelay) {
		t.Errorf("it asks to be woken after %v", wake.Sub(p.clock))
	}
	p.after(firstDelay-1).says(wire.Input, "").after(1).says(wire.Input, "0=0")
}

func TestShortDelayFollowsTheNetworkWithinItsBounds(t *testing.T) {
	for took, want := range map[time.Duration]time.Duration{
		0: minDelay, 40 * time.Millisecond: 40 * time.Millisecond, time.Hour: maxDelay,
	} {
		operator := paper(t).operator
		for range 50 {
			p := paper(t)
			p.operator = operator
			p.proposals("a", 1).after(took).broadcasts("a", 1)
		}
		if got := operator.shortDelay(); (got - want).Abs() > time.Millisecond {
			t.Errorf("after broadcasts of %v the delay is %v", took, got)
		}
	}
}

func TestVCBCUnanimityTakesNProofsForOneValueAndKeepsTakingPart(t *testing.T) {
	p := paper(t).propose("a").echoes(probed, "a", 1, 2, 3).broadcasts("a", 1, 2, 3, 4).proposals("a", 0).decides("")
	p.broadcasts("a", 0).decides("a unanimity").ends(0, aba.Zero).says(wire.Input, "0=0 1=1")

	paper(t).propose("b").echoes(probed, "b", 1, 2, 3).broadcasts("a", 0, 1, 2, 3, 4).decides("")
}

func TestVCBCUnanimityCountsNoUncheckedProof(t *testing.T) {
	p := newProbe(t, Fast, Options{}).broadcasts("a", 0, 1, 2, 3).propose("a").echoes(probed, "a", 1, 2, 3, 4).
		proposals("a", 4)
	p.hear(wire.Message{Kind: wire.Final, Queue: 4, Hash: sha256.Sum256([]byte("a")), Signature: []byte("forged")}, 4)
	p.decides("").later().decides("")
}

func TestFirstOrderedValueIsTheDecision(t *testing.T) {
	p := newProbe(t, Fast, Options{}).broadcasts("b", 1).broadcasts("c", 2).ends(1, aba.One).ends(2, aba.One).
		decides("")
	if d, _ := p.ends(0, aba.Zero).decides("b ordered").Decision(); d.Leader != 1 || d.Rounds != 2 {
		t.Errorf("leader %d, %d rounds", d.Leader, d.Rounds)
	}
}

func TestFillGapFetchesAnOrderedValue(t *testing.T) {
	p := paper(t).proposals("b", 0).ends(0, aba.One).says(wire.FillGap, "0b").decides("")
	p.hear(wire.Message{Kind: wire.Filler, Value: []byte("b"), Signature: p.proof(1, "b")}, 1).decides("")
	p.hear(wire.Message{Kind: wire.Filler, Value: []byte("a"), Signature: p.proof(0, "a")}, 2).decides("a ordered")
}

func TestFillGapLeavesOutAValueThatTheAskerHolds(t *testing.T) {
	paper(t).broadcasts("a", 0).told(wire.FillGap, "a", 1).says(wire.Filler, "").says(wire.Final, "0a>1 0a>1")
	p := paper(t).proposals("a", 0).ends(0, aba.One)
	p.hear(wire.Message{Kind: wire.Final, Hash: sha256.Sum256([]byte("a")), Signature: p.proof(0, "a")}, 2).
		decides("a ordered")
}

// Faulty senders that let one operator each deliver could otherwise keep the rounds going for ever.
func TestDeliveredValueGoesToAllOnceEveryLeaderIsRefused(t *testing.T) {
	p := paper(t).broadcasts("a", 2)
	for round := range uint64(probeSize) {
		p.says(wire.Filler, "").ends(round, aba.Zero)
	}
	p.says(wire.Filler, "2a").ends(probeSize, aba.Zero).says(wire.Filler, "")
}

func TestEchoesForTheFirstLeaderThatIsUpGoToAll(t *testing.T) {
	p := newProbe(t, Fast, Options{})
	p.down.Add(0)
	p.proposals("b", 2).says(wire.Echo, "").later().proposals("a", 1).says(wire.Echo, "2b>2 1a")
	p.echoes(1, "a", 1, 2, 3).says(wire.Input, "0=0 1=1")
}

func TestOtherBroadcastsRestWhileTheFavouritesIsOnCourse(t *testing.T) {
	p := newProbe(t, Fast, Options{}).proposals("a", 0).proposals("b", 1).says(wire.Echo, "0a")
	p.later().says(wire.Echo, "1b>1")
	newProbe(t, Fast, Options{}).proposals("a", 0).proposals("b", 1).ends(0, aba.Zero).says(wire.Echo, "0a 1b>1")
}

func TestFirstFPlus1RoundsRunSideBySideButVote0InOrder(t *testing.T) {
	p := newProbe(t, Fast, Options{}).broadcasts("b", 2).later().says(wire.Input, "0=0")
	p.hear(wire.Message{Kind: wire.Input, Number: 1, Bits: uint8(aba.One)}, 1, 2).says(wire.Aux, "1=1")
	p.ends(0, aba.Zero).says(wire.Input, "1=0 2=1")
}

func TestVotes0AtOnceForADownLeaderOnlyInFastModesFirstPass(t *testing.T) {
	p := newProbe(t, Fast, Options{})
	p.down.Add(1)
	p.after(0).says(wire.Input, "").propose("a").says(wire.Input, "1=0")
	for round := range uint64(probeSize + 1) {
		p.ends(round, aba.Zero).says(wire.Input, "")
	}
	for _, p := range []*probe{paper(t), agreeing(t)} {
		p.down.Add(0)
		p.propose("a").proposals("a", 1, 2).says(wire.Input, "")
	}
}

func TestDecidesOnFPlus1DecidedAndHaltsOn2FPlus1(t *testing.T) {
	p := paper(t).proposals("a", 0).told(wire.Decided, "a", 1).told(wire.Decided, "b", 2).decides("")
	p.told(wire.Decided, "a", 3).decides("a learned").says(wire.Decided, "a")
	p.proposals("b", 1).says(wire.Echo, "0a>0")
	if p.checked[len(p.checked)-1] != "1b" {
		t.Error("a proposal that came after halting was not checked")
	}
}

func TestKeepsTakingPartUntilItHalts(t *testing.T) {
	p := agreeing(t).propose("a").proposals("a", 0, 1, 2, 3, 4).told(wire.Decided, "a", 1).decides("a one-step")
	p.hear(wire.Message{Kind: wire.Init, Bits: uint8(aba.One)}, 1, 2).says(wire.Aux, "0=1")
}

func TestAsksEveryoneForAMissingValueAndAnnouncesOnlyWithIt(t *testing.T) {
	p := paper(t).told(wire.Decided, "a", 0, 1, 2, 3).says(wire.Want, "a").says(wire.Decided, "")
	p.hear(wire.Message{Kind: wire.Supply, Value: []byte("b")}, 0).decides("")
	p.hear(wire.Message{Kind: wire.Supply, Value: []byte("a")}, 1).decides("a learned").says(wire.Decided, "a")
	p.told(wire.Want, "a", 4).says(wire.Supply, "a>4 a>4")
}

func TestHaltedOperatorStillAcceptsFiller(t *testing.T) {
	p := paper(t).ends(0, aba.One).told(wire.Decided, "a", 0, 1, 2).says(wire.Want, "")
	p.hear(wire.Message{Kind: wire.Filler, Value: []byte("a"), Signature: p.proof(0, "a")}, 2).decides("a learned")
}

func TestHaltedOperatorStillAnswersButNotWithoutEnd(t *testing.T) {
	p := paper(t).broadcasts("a", 0).told(wire.Decided, "a", 0, 1, 2).says(wire.Decided, "a")
	p.hear(wire.Message{Kind: wire.Query}, 4).says(wire.Decided, "a>4 a>4")
	for range 10 {
		p.told(wire.Want, "a", 4).hear(wire.Message{Kind: wire.FillGap}, 4)
	}
	p.says(wire.Supply, "a>4 a>4 a>4").says(wire.Filler, "0a>4")
}

func TestAFrameFullOfQueriesGetsOneAnswer(t *testing.T) {
	p := paper(t).proposals("a", 0).told(wire.Decided, "a", 0, 1, 2).says(wire.Decided, "a")
	if err := p.Receive(4,
		slices.Repeat(wire.Append(nil, wire.Message{Kind: wire.Query}), wire.MaxMessages)); err != nil {
		t.Fatal(err)
	}
	p.after(0).says(wire.Decided, "a>4")
}

func TestAKindFromALaterReleaseIsNoFault(t *testing.T) {
	if err := paper(t).Receive(0, wire.Append(nil, wire.Message{Kind: 200})); err != nil {
		t.Error(err)
	}
}

func TestOperatorWithoutInputIsSilentUntilThereIsAProposalAndThenTakesPart(t *testing.T) {
	for _, p := range []*probe{paper(t), newProbe(t, Fast, Options{})} {
		if p.later(); len(p.sent) > 0 {
			t.Fatalf("with nothing to order, it sent %v", p.sent)
		}
		if p.proposals("a", 0); len(p.sent) != 1 || p.sent[0].Kind != wire.Echo {
			t.Fatalf("it answered a proposal with %v", p.sent)
		}
		p.broadcasts("a", 0).says(wire.Input, "0=1").ends(0, aba.One).decides("a ordered")
	}
}

func TestLearnerSendsNothingButRequestsAndDecided(t *testing.T) {
	p := newProbe(t, Fast, Options{UsuallyAgree: true, Learner: true})
	p.Abstain()
	p.propose("a").proposals("b", 0).broadcasts("a", 1, 2, 3, 4).ends(0, aba.Zero).later()
	p.told(wire.Want, "a", 1).hear(wire.Message{Kind: wire.FillGap, Queue: 1}, 1).decides("")
	p.told(wire.Decided, "a", 1, 2).decides("a learned").says(wire.Decided, "a")
	if len(p.sent) != 1 || p.sent[0].Kind != wire.Query || p.sent[0].to.Len() != probeSize-1 {
		t.Errorf("it also sent %v", p.sent)
	}
}

func TestFloodCostsBoundedMemoryAndPairings(t *testing.T) {
	p, value := newProbe(t, Fast, Options{}), make([]byte, 4096)
	p.propose("a").proposals("a", 1, 2, 3, 4)
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before := heap()
	for i := range 2000 {
		value[0], value[1] = byte(i), byte(i>>8)
		for kind := wire.Send; kind <= wire.Supply; kind++ {
			for _, number := range []int{0, i} {
				m := wire.Message{
					Kind: kind, Queue: i % probeSize, Number: uint64(number), Step: uint32(i), Bits: uint8(i % 3),
					Signature: value[:48],
				}
				if copy(m.Hash[:], value); kind == wire.Send || kind == wire.Filler {
					m.Value = value
				}
				_ = p.Receive(0, wire.Append(nil, m))
			}
		}
		p.after(time.Second).sent = nil
	}
	if grown := heap() - before; grown > 100<<10 || p.keys.Pairings > 2*probeSize {
		t.Errorf("one peer cost %d bytes and %d pairings", grown, p.keys.Pairings)
	}
	p.decides("")
}

// Whatever one peer sends, it cannot make an operator decide, or vouch for an invalid value.
func FuzzReceive(f *testing.F) {
	var all []byte
	for kind := wire.Send; kind <= wire.Supply; kind++ {
		m := wire.Message{
			Kind: kind, Bits: 1, Hash: sha256.Sum256([]byte(invalid)), Signature: []byte{1}, Value: []byte(invalid),
		}
		all = wire.Append(all, m)
		f.Add(uint8(kind), wire.Append(nil, m), all)
	}
	f.Fuzz(func(t *testing.T, setup uint8, first, second []byte) {
		p := newProbe(t, Mode(setup&1), Options{UsuallyAgree: setup&2 != 0, Learner: setup&12 == 12})
		_ = p.Receive(0, first)
		p.propose("a").proposals("b", 1).proposals("a", 2)
		_ = p.Receive(0, second)
		p.later().decides("").says(wire.Commit, "").says(wire.Aux, "")
		if slices.Contains(p.echoed, sha256.Sum256([]byte(invalid))) {
			t.Error("echoed an invalid value")
		}
	})
}
