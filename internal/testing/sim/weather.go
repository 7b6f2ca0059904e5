package sim

import (
	"crypto/sha256"
	"time"

	"github.com/alea-dv/dvnode/alea/aba"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// Timers says how the scheduler treats timers.
type Timers uint8

// The ways to treat timers.
const (
	OnTime Timers = iota
	AtOnce
	VeryLate
	Erratic // any of the above, each time
)

// Partition holds back what crosses between Side and the rest, from one time until another.
type Partition struct {
	Side        quorum.Set
	From, Until time.Duration
}

// Weather is what the scheduler does to the replicas. It never loses a message between two that are
// running. The zero Weather is calm: every message takes exactly Delay, and timers are on time.
type Weather struct {
	Jitter      int  // a message takes up to so many delays, which reorders them
	Stragglers  bool // a few take far longer
	Duplicates  bool
	Busy        bool // a process may take in several messages before it acts
	Partitions  []Partition
	Starved     quorum.Set // whatever goes to or comes from these takes many times as long
	Timers      Timers
	WrongLinks  bool // Up sometimes lies
	AgainstCoin bool // votes that agree with a coin are held back as soon as it can be known
	FixedCoins  bool // tells AgainstCoin that the replicas use aba.Config.FixedCoins
}

// Storm draws the weather, for a run whose inputs come within so many message delays.
func (w *World) Storm(delays int) {
	w.Weather = Weather{
		Jitter:      []int{1, 2, 2, 6}[w.Rand.IntN(4)],
		Stragglers:  w.Chance(2),
		Duplicates:  w.Chance(4),
		Busy:        w.Chance(2),
		Timers:      Timers(w.Rand.IntN(4)),
		WrongLinks:  w.Chance(4),
		AgainstCoin: w.Chance(3),
		FixedCoins:  w.Weather.FixedCoins,
	}
	for len(w.Weather.Partitions) < 3 && w.Chance(2) {
		p := Partition{Side: w.Some()}
		if w.Chance(2) {
			p.From = w.Within(delays + 10)
		}
		p.Until = p.From + w.Within(100)
		w.Weather.Partitions = append(w.Weather.Partitions, p)
	}
	if w.Chance(4) {
		w.Weather.Starved.Add(w.Rand.IntN(w.Group.All()))
	}
	w.Logf("weather %+v", w.Weather)
}

func (w *World) delay(from, to int) time.Duration {
	weather, d := &w.Weather, Delay
	if weather.Jitter > 0 {
		d = w.Within(weather.Jitter)
	}
	if weather.Stragglers && w.Chance(10) {
		d += w.Within(30)
	}
	if weather.Starved.Has(from) || weather.Starved.Has(to) {
		d *= 40
	}
	// Faulty replicas reach both sides of a partition, so that they can tell each a different story.
	if w.Faulty.Has(from) || w.Faulty.Has(to) {
		return d
	}
	var held time.Duration
	for _, p := range weather.Partitions {
		if w.now >= p.From && w.now < p.Until && p.Side.Has(from) != p.Side.Has(to) {
			held = max(held, p.Until-w.now)
		}
	}
	return held + d
}

func (w *World) lag() time.Duration {
	if w.Weather.Busy {
		return w.Within(1)
	}
	return 0
}

func (w *World) timer(d time.Duration) time.Duration {
	timers := w.Weather.Timers
	if timers == Erratic {
		timers = Timers(w.Rand.IntN(3))
	}
	switch timers {
	case AtOnce:
		return 0
	case VeryLate:
		return d + w.Within(1000)
	}
	return d
}

type coinName struct {
	round uint64
	step  uint32
}

type coin struct {
	released quorum.Set
	value    aba.Bits
}

// knownCoin returns a coin if the faulty replicas can compute it by now, and otherwise no bits.
func (w *World) knownCoin(round uint64, step uint32) aba.Bits {
	if w.Weather.FixedCoins && step%3 != 2 {
		return []aba.Bits{aba.One, aba.Zero}[step%3]
	}
	if c := w.coins[coinName{round, step}]; c != nil && (c.released|w.Faulty).Len() >= w.Group.Quorum() {
		return c.value
	}
	return 0
}

// playCoin returns how long to hold a message back. The aim is that some replicas end a step seeing
// both bits, and so take the coin, while the rest see only its opposite.
func (w *World) playCoin(from, to int, m *wire.Message) time.Duration {
	switch m.Kind {
	case wire.Coin:
		if w.coins == nil {
			w.coins = make(map[coinName]*coin)
		}
		name := coinName{m.Number, m.Step}
		if w.coins[name] == nil {
			w.coins[name] = &coin{value: aba.Zero << (sha256.Sum256(signatureBehind(from, m.Signature))[0] & 1)}
		}
		w.coins[name].released.Add(from)
	case wire.Input, wire.Init, wire.Aux, wire.Conf:
		known := w.knownCoin(m.Number, m.Step)
		if lagging := (to+int(m.Step))%3 == 0; lagging && (known == 0 || aba.Bits(m.Bits)&known != 0) {
			return 4 * Delay
		}
	}
	return 0
}
