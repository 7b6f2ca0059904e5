package aba

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// With six replicas, f+1, 2f+1, q, n-f and n are 2, 3, 4, 5 and 6. The one under test is 0.
const n = 6

// probe is one replica whose peers are played by the test.
type probe struct {
	*Instance
	t    *testing.T
	keys []*tbls.ConsensusKey
	sent []string
}

func newProbe(t *testing.T, config Config) *probe {
	t.Helper()
	keys, err := tbls.DealConsensusKeys(n, tbls.Quorum(n))
	if err != nil {
		t.Fatal(err)
	}
	p := &probe{t: t, keys: keys}
	config.Replicas, config.Keys = n, keys[0]
	config.Send = func(to int, m Message) {
		text := fmt.Sprintf("%s%d%s", []string{"input", "init", "aux", "conf", "coin", "finish", "repeat"}[m.Kind],
			m.Step, []string{"", "=0", "=1", "=01"}[m.Bits])
		if to != Others {
			text += fmt.Sprint(">", to)
		}
		p.sent = append(p.sent, text)
	}
	if p.Instance, err = New(config); err != nil {
		t.Fatal(err)
	}
	return p
}

// hear delivers a message from each of the peers, twice.
func (p *probe) hear(kind Kind, step uint32, bits Bits, peers ...int) *probe {
	p.t.Helper()
	for _, peer := range slices.Repeat(peers, 2) {
		m := Message{Kind: kind, Step: step, Bits: bits}
		if kind == Coin {
			m.Share = p.keys[peer].Share(p.coinName(step))
		}
		if err := p.Receive(peer, m); err != nil {
			p.t.Fatal(err)
		}
	}
	return p
}

// says checks what has been sent since the last check: kind, step, =bits and >peer.
func (p *probe) says(want string) {
	p.t.Helper()
	if got := strings.Join(p.sent, " "); got != want {
		p.t.Fatalf("sent %q, want %q", got, want)
	}
	p.sent = nil
}

func (p *probe) accept(step uint32, bits ...Bits) {
	for _, b := range bits {
		p.hear(Init, step, b, 1, 2, 3)
	}
	p.sent = nil
}

func (p *probe) coin(step uint32) Bits {
	shares := map[int][]byte{}
	for i, key := range p.keys {
		shares[i] = key.Share(p.coinName(step))
	}
	signature, _ := p.keys[0].Combine(p.coinName(step), shares)
	return bit(sha256.Sum256(signature)[0]&1 == 1)
}

func TestRule1InputIsSentMarkedOnce(t *testing.T) {
	p := newProbe(t, Config{})
	p.Input(true)
	p.Input(false)
	p.says("input0=1")
}

func TestInputDuringStep0IsMarkedEvenIfRelayed(t *testing.T) {
	p := newProbe(t, Config{})
	p.hear(Input, 0, One, 1, 2).says("init0=1 aux0=1")
	p.Input(true)
	p.says("input0=1")
}

func TestReplicaWithoutInputTakesPartAndIgnoresALateOne(t *testing.T) {
	p := newProbe(t, Config{FixedCoins: true})
	p.hear(Input, 0, Zero, 1, 2).says("init0=0 aux0=0")
	p.hear(Aux, 0, Zero, 1, 2, 3, 4).says("init1=0")
	p.Input(true)
	p.says("")
}

func TestRule2RelaysOnFPlus1(t *testing.T) {
	p := newProbe(t, Config{})
	p.hear(Init, 0, One, 1).says("")
	p.hear(Init, 0, One, 2).says("init0=1 aux0=1")
}

func TestRule2RelaysInEarlierSteps(t *testing.T) {
	p := newProbe(t, Config{FixedCoins: true})
	p.accept(0, Zero)
	p.hear(Aux, 0, Zero, 1, 2, 3, 4).says("init1=0")
	p.hear(Init, 0, One, 4, 5).says("init0=1")
}

func TestRule3AcceptsOn2FPlus1AndSendsOneAux(t *testing.T) {
	p := newProbe(t, Config{})
	p.Input(false)
	p.hear(Init, 0, Zero, 1).says("input0=0")
	p.hear(Init, 0, Zero, 2).says("aux0=0")
	p.hear(Init, 0, One, 1, 2, 3).says("init0=1")
}

func TestRule4ConfCarriesTheAuxBitsNotTheAcceptedOnes(t *testing.T) {
	p := newProbe(t, Config{})
	p.accept(0, Zero, One)
	p.hear(Aux, 0, Zero, 1, 2, 3).says("")
	p.hear(Aux, 0, Zero, 4).says("conf0=0")
	p.hear(Aux, 0, One, 5).says("")
}

func TestRule4CountsOnlyAcceptedBitsAndLooksAgain(t *testing.T) {
	p := newProbe(t, Config{})
	p.accept(0, Zero)
	p.hear(Aux, 0, One, 1, 2, 3, 4, 5).hear(Aux, 0, Zero, 1, 2, 3, 4).says("")
	p.hear(Init, 0, One, 1, 2).says("init0=1 conf0=1")
}

func TestRule4NeedsNMinusFWhenBitsAreMixed(t *testing.T) {
	p := newProbe(t, Config{})
	p.accept(0, Zero, One)
	p.hear(Aux, 0, One, 1, 2, 3).says("")
	p.hear(Aux, 0, Zero, 4).says("conf0=01")
}

func TestRule5ReleasesTheCoinOnlyAfterNMinusFAcceptedConfs(t *testing.T) {
	p := newProbe(t, Config{})
	p.accept(0, Zero)
	p.hear(Coin, 0, 0, 1, 2).hear(Aux, 0, Zero, 1, 2, 3, 4).says("conf0=0")
	p.hear(Conf, 0, Zero, 1, 2, 3).hear(Conf, 0, Both, 4).says("")
	p.hear(Init, 0, One, 1, 2).says("init0=1 coin0")
}

func TestRule6(t *testing.T) {
	for name, c := range map[string]struct {
		outcome, estimate func(coin Bits) Bits
		decides           bool
	}{
		"one bit and the coin agrees": {func(s Bits) Bits { return s }, func(s Bits) Bits { return s }, true},
		"one bit and the coin disagrees": {
			func(s Bits) Bits { return Both &^ s }, func(s Bits) Bits { return Both &^ s }, false,
		},
		"both bits": {func(Bits) Bits { return Both }, func(s Bits) Bits { return s }, false},
	} {
		t.Run(name, func(t *testing.T) {
			p := newProbe(t, Config{})
			coin := p.coin(0)
			p.accept(0, Zero, One)
			p.hear(Conf, 0, c.outcome(coin), 1, 2, 3, 4, 5).hear(Aux, 0, One, 1, 2, 3, 4)
			p.sent = nil
			p.hear(Coin, 0, 0, 1, 2).says("")
			want := fmt.Sprintf("init1=%d", c.estimate(coin)-1)
			if c.decides {
				want = fmt.Sprintf("finish0=%d %s", coin-1, want)
			}
			p.hear(Coin, 0, 0, 3).says(want)
		})
	}
}

func TestNoStepIsLeftBeforeItsAuxConfAndShareAreOut(t *testing.T) {
	p := newProbe(t, Config{})
	lost := Both &^ p.coin(0)
	p.hear(Coin, 0, 0, 1, 2, 3, 4, 5).hear(Conf, 0, lost, 1, 2, 3, 4, 5).says("")
	p.hear(Init, 0, lost, 1, 2).says(fmt.Sprintf("init0=%d aux0=%[1]d", lost-1))
	p.hear(Aux, 0, lost, 1, 2, 3, 4).says(fmt.Sprintf("conf0=%d coin0 init1=%[1]d", lost-1))
}

func TestCoinDependsOnTheKey(t *testing.T) {
	var seen Bits
	for try := 0; try < 64 && seen != Both; try++ {
		p := newProbe(t, Config{})
		p.accept(0, Zero, One)
		p.hear(Aux, 0, One, 1, 2, 3, 4).hear(Conf, 0, Both, 1, 2, 3, 4).hear(Coin, 0, 0, 1, 2, 3)
		seen |= bit(slices.Contains(p.sent, "init1=1"))
	}
	if seen != Both {
		t.Error("64 keys gave the same coin")
	}
}

// Replicas of different releases must sign the same bytes, and callers may have encoded the numbers.
func TestCoinNamesItsDomainRoundAndStepInFixedBytes(t *testing.T) {
	a := &Instance{config: Config{Round: 7, Domain: []byte("test")}}
	if got := string(a.coinName(2)); got != "alea/coin/1"+"\x00\x00\x00\x00\x00\x00\x00\x07"+"\x00\x00\x00\x02"+"test" {
		t.Errorf("the name has changed to %q", got)
	}
	if got := fmt.Sprint(Input, Init, Aux, Conf, Coin, Finish, Repeat, Zero, One, Both); got != "0 1 2 3 4 5 6 1 2 3" {
		t.Errorf("the kinds and the bits have changed to %s", got)
	}
}

func TestFixedCoinsAre1Then0ThenReal(t *testing.T) {
	p := newProbe(t, Config{FixedCoins: true})
	for step := range uint32(6) {
		p.accept(step, Zero, One)
		p.hear(Aux, step, Zero, 1, 2).hear(Aux, step, One, 3).says("")
		p.hear(Aux, step, One, 4)
		if step%3 < 2 {
			p.says(fmt.Sprintf("init%d=%d", step+1, 1-step%3))
			continue
		}
		p.says(fmt.Sprintf("conf%d=01", step))
		p.hear(Conf, step, Both, 1, 2, 3, 4).hear(Coin, step, 0, 1, 2, 3)
		p.says(fmt.Sprintf("coin%d init%d=%d", step, step+1, p.coin(step)-1))
	}
}

func TestDecidesOnFPlus1FinishAndHaltsOn2FPlus1(t *testing.T) {
	p := newProbe(t, Config{})
	p.hear(Finish, 0, One, 1).hear(Finish, 0, Zero, 2).says("")
	p.hear(Finish, 0, One, 3).says("finish0=1")
	if value, decided := p.Decision(); !value || !decided || !p.Halted() {
		t.Errorf("value=%v decided=%v halted=%v", value, decided, p.Halted())
	}
	p.hear(Init, 0, One, 1, 2, 3).says("")
}

func TestInputUnanimityTakesAllNAndKeepsTakingPart(t *testing.T) {
	p := newProbe(t, Config{})
	p.Input(true)
	p.hear(Input, 0, One, 1, 2, 3, 4).hear(Init, 0, One, 5).says("input0=1 aux0=1")
	p.hear(Input, 0, One, 5).says("finish0=1")
	p.hear(Finish, 0, One, 1).hear(Aux, 0, One, 1, 2, 3, 4).says("conf0=1")
}

func TestOwnRelayIsNotAnInput(t *testing.T) {
	newProbe(t, Config{}).hear(Input, 0, One, 1, 2, 3, 4, 5).says("init0=1 aux0=1")
}

func TestHeldInstanceSendsOnlyItsInputAndFinish(t *testing.T) {
	p := newProbe(t, Config{Held: true})
	p.Input(true)
	p.hear(Input, 0, One, 1, 2, 3, 4, 5).says("input0=1 finish0=1")
	p.Release()
	p.says("aux0=1")
}

func TestMessageFromTheFutureIsDroppedAndAskedForAgain(t *testing.T) {
	p := newProbe(t, Config{FixedCoins: true})
	p.hear(Init, lookahead, One, 4).hear(Init, lookahead+1, One, 5)
	if len(p.steps) != lookahead+1 {
		t.Errorf("it keeps %d steps", len(p.steps))
	}
	p.accept(0, Zero)
	p.hear(Aux, 0, Zero, 1, 2, 3, 4).says(fmt.Sprintf("init1=0 repeat%d>5", lookahead+1))
}

func TestRepeatIsAnsweredOnceAndWithFinishAfterHalting(t *testing.T) {
	p := newProbe(t, Config{})
	p.Input(false)
	p.accept(0, Zero)
	p.hear(Aux, 0, Zero, 1, 2, 3, 4).hear(Conf, 0, Zero, 1, 2, 3, 4).says("conf0=0 coin0")
	p.hear(Repeat, 0, 0, 5).says("input0=0>5 init0=0>5 aux0=0>5 conf0=0>5 coin0>5")
	p.hear(Finish, 0, Zero, 1, 2).says("finish0=0")
	p.hear(Repeat, 9, 0, 4).says("finish0=0>4 finish0=0>4")
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	p := newProbe(t, Config{})
	for _, m := range []Message{
		{Kind: Input, Step: 1, Bits: One}, {Kind: Init, Bits: Both}, {Kind: Aux}, {Kind: Conf, Bits: 4},
		{Kind: Finish, Bits: Both}, {Kind: Coin, Bits: One}, {Kind: Repeat + 1},
	} {
		if p.Receive(1, m) == nil {
			t.Errorf("took %+v", m)
		}
	}
	for _, from := range []int{-1, 0, n} {
		if p.Receive(from, Message{Kind: Init, Bits: One}) == nil {
			t.Errorf("took a message from %d", from)
		}
	}
}
