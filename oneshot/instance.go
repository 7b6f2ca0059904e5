package oneshot

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/agreement"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// roundsAhead is for how many rounds past those being voted in a peer's messages are kept.
const roundsAhead = 2

// Instance is one operator's part in one decision, as a pure state machine: it has no goroutine and
// reads no clock. Receive, Propose, Abstain and Recheck only take note; Advance does the work.
// It is not safe for concurrent use. Most hosts want a [Session], which runs an Instance.
type Instance struct {
	operator *Operator
	options  Options
	self     int
	group    quorum.Group
	fast     bool
	guarded  bool // the rules for inputs that usually agree apply

	loop    *agreement.Loop
	leaders []int
	window  int
	outbox  *wire.Outbox
	decoded []wire.Message // scratch space

	proposals
	fastPath
	pace
	outcome
}

// NewInstance starts an instance that the caller drives.
func (o *Operator) NewInstance(options Options) (*Instance, error) {
	if options.Transport == nil {
		return nil, errors.New("an instance needs a Transport")
	}
	config := o.config
	x := &Instance{
		operator: o,
		options:  options,
		self:     config.Self,
		group:    quorum.Group(config.Operators),
		fast:     config.Mode == Fast,
		guarded:  config.Mode == Fast && options.UsuallyAgree,
		window:   1,
		outbox:   wire.NewOutbox(config.Self, config.Operators),
	}
	if x.fast {
		x.window = x.group.OneCorrect()
	}
	x.proposalOf = make([]proposal, x.group)
	domain := domainOf(config.Cluster, options.Instance)
	x.leaders = drawLeaders(domain, config.Operators)

	var err error
	x.loop, err = agreement.New(agreement.Config{
		Domain: domain, Self: config.Self, Replicas: config.Operators, Keys: watchedKeys{config.Keys, x},
		Policy: (*policy)(x), Leader: x.leader, Send: x.outbox.Add,
		Window: x.window, InFull: true, FixedCoins: x.fast, Ahead: roundsAhead, Depth: 1,
	})
	if options.Learner {
		// What it had received before the restart will not come again.
		x.outbox.Add(wire.Others, wire.Message{Kind: wire.Query})
	}
	return x, err
}

// domainOf names the cluster and the instance in everything that is signed.
func domainOf(cluster, instance []byte) []byte {
	name := binary.BigEndian.AppendUint64([]byte("oneshot/1"), uint64(len(cluster)))
	domain := sha256.Sum256(slices.Concat(name, cluster, instance))
	return domain[:]
}

// drawLeaders sorts the operators by a hash of the domain and their number.
func drawLeaders(domain []byte, operators int) []int {
	leaders, lots := make([]int, operators), make([][sha256.Size]byte, operators)
	ticket := append(slices.Clip(domain), 0)
	for i := range leaders {
		ticket[len(domain)] = byte(i)
		leaders[i], lots[i] = i, sha256.Sum256(ticket)
	}
	slices.SortFunc(leaders, func(a, b int) int { return bytes.Compare(lots[a][:], lots[b][:]) })
	return leaders
}

func (x *Instance) leader(round uint64) int { return x.leaders[round%uint64(x.group)] }

// broadcastOf returns an operator's broadcast, or nil.
func (x *Instance) broadcastOf(operator int) *vcbc.Instance {
	return x.loop.Peek(agreement.Slot{Queue: operator})
}

// Receive takes a message that a peer gave its Transport, and keeps the slice. An error means that
// the peer is faulty; the instance is unharmed.
func (x *Instance) Receive(from int, message []byte) error {
	messages, err := x.decode(x.decoded[:0], from, message)
	for i := range messages {
		if fault := x.receive(from, &messages[i]); err == nil {
			err = fault
		} else {
			x.blame(from, fault)
		}
	}
	clear(messages)
	x.decoded = messages
	return err
}

// decode reads only what never changes, so a Session may call it from any goroutine.
func (x *Instance) decode(into []wire.Message, from int, frame []byte) ([]wire.Message, error) {
	if !x.group.Has(from) || from == x.self {
		return nil, fmt.Errorf("%d is not the number of another operator", from)
	}
	return wire.Decode(into, frame)
}

func (x *Instance) receive(from int, m *wire.Message) error {
	switch m.Kind {
	case wire.Decided, wire.Query, wire.Want, wire.Supply:
		x.blame(from, x.receiveOutcome(from, m))
	case wire.Commit:
		x.blame(from, voteOnce(&x.commits, from, m))
	case wire.Send:
		if err := x.loop.Receive(from, m); err != nil || m.Number != 0 {
			return err
		}
		x.notice(from)
		// A proven value may have come first, but then the sender has sent that one to others.
		if !bytes.Equal(x.proposalOf[from].Data, m.Value) {
			x.blame(from, contradiction(m.Kind))
		}
	case wire.FillGap:
		if !x.options.Learner {
			return x.loop.Receive(from, m)
		}
	case wire.Filler:
		if !x.options.Learner && (x.running() || !x.known) {
			return x.loop.Receive(from, m)
		}
	default:
		if x.running() {
			return x.loop.Receive(from, m)
		}
	}
	return nil
}

// running reports whether this operator takes part in broadcasts, commits and votes.
func (x *Instance) running() bool { return !x.halted && !x.options.Learner }

// Advance acts on everything noted since the last call, and sends what follows from it. It returns
// when to call it again if nothing else happens first; the zero time means that there is no need.
func (x *Instance) Advance(now time.Time) (wake time.Time) {
	x.now, x.answered = now, 0
	x.judge()
	x.learn()
	if x.guarded && x.running() {
		x.adopt()
		x.commit()
	}
	if x.running() {
		x.order()
	}
	x.announce()
	x.outbox.Flush(x.options.Transport.Send)
	return x.nextTimer()
}

// order runs Alea-BFT itself. The loop is never moved past the first value that it orders.
func (x *Instance) order() {
	x.setPace()
	x.loop.Advance()
	x.timeFirstDelivery()
	x.spread()
	if value, slot := x.loop.Ordered(); value != nil {
		x.decide(value.Hash, Decision{Path: Ordered, Leader: slot.Queue, Rounds: int(x.loop.Round()) + 1})
	} else if hash, ok := x.unanimous((*vcbc.Instance).Delivered); ok {
		x.decideBy(Unanimity, hash)
	}
	// The loop has sent FILL-GAP for a missing value, and WANT would only bring more copies.
	x.wanted = x.wanted || x.taken()
}

// taken reports whether the current round has decided 1.
func (x *Instance) taken() bool {
	take, _ := x.loop.Decision(x.loop.Round())
	return take
}

// unanimous reports whether all broadcasts carry one value and pass the test.
func (x *Instance) unanimous(test func(*vcbc.Instance) bool) (hash vcbc.Hash, ok bool) {
	for operator := range x.group.All() {
		b := x.broadcastOf(operator)
		if b == nil || !test(b) || operator > 0 && b.Value().Hash != hash {
			return hash, false
		}
		hash = b.Value().Hash
	}
	return hash, true
}
