package p2p

import (
	"context"
	"io"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// Work is priced in bytes, at about what it takes to receive as many.
const (
	readCost      = 1 << 10
	messageCost   = 1 << 10
	frameCost     = 4 << 10
	gossipCost    = 8 << 10
	signatureCost = 32 << 10
	pairingCost   = 128 << 10
	carryCost     = 1 << 20 // for opening a stream through a carrier
)

// Rates are for a second.
const (
	laneRate, laneBurst     = 32 << 20, 64 << 20
	helloRate, helloBurst   = 16, 64
	carryRate, carryBurst   = 8 << 20, 32 << 20
	gossipRate, gossipBurst = 512 << 10, 4 << 20

	maxCarriedStreams = 4 // a session, and the one that replaces it
)

// An allowance bounds the work that one peer can cause. What a peer only passes on is kept
// apart from what is its own, so that a flood through it does not use that up.
type allowance struct {
	frames             [lanes]*rate.Limiter // over all routes
	hellos             *rate.Limiter
	authored, passedOn *rate.Limiter // gossip
	carried            []carriage    // by the other operator: the one called, or the one who calls
}

// A carriage is the allowance for carried streams between two operators.
type carriage struct {
	bytes   *rate.Limiter
	streams atomic.Int32
}

func newAllowance(operators int) allowance {
	a := allowance{
		frames:   [lanes]*rate.Limiter{rate.NewLimiter(laneRate, laneBurst), rate.NewLimiter(laneRate, laneBurst)},
		hellos:   rate.NewLimiter(helloRate, helloBurst),
		authored: rate.NewLimiter(gossipRate, gossipBurst),
		passedOn: rate.NewLimiter(rate.Limit(gossipRate*operators), gossipBurst*operators),
		carried:  make([]carriage, operators),
	}
	for i := range a.carried {
		a.carried[i].bytes = rate.NewLimiter(carryRate, carryBurst)
	}
	return a
}

// admit runs serve unless there are too many streams already. It cannot wait: a waiting
// stream would count against the carrier, who may be blameless.
func (c *carriage) admit(serve func()) {
	defer c.streams.Add(-1)
	if c.streams.Add(1) <= maxCarriedStreams && c.bytes.AllowN(time.Now(), carryCost) {
		serve()
	}
}

// spend waits until the peer can afford the cost. Its stream is not read meanwhile, so
// flow control holds the peer back and nothing is lost.
func (l *link) spend(ctx context.Context, from *rate.Limiter, cost int) error {
	if from.AllowN(time.Now(), cost) {
		return nil
	}
	l.count(errFlood)
	return from.WaitN(ctx, cost)
}

// A pacedReader has a peer pay for what is read.
type pacedReader struct {
	source io.Reader
	link   *link
	from   *rate.Limiter
}

func (r pacedReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if err := r.link.spend(r.link.net.ctx, r.from, readCost+n); err != nil {
		return n, err
	}
	return n, err
}
