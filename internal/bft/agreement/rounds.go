package agreement

import (
	"slices"

	"github.com/alea-dv/dvnode/internal/bft/aba"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

type roundState struct {
	*aba.Instance
	took *Slot // what the round ordered
}

// Decision returns what a round that is still kept has decided, if anything.
func (l *Loop) Decision(round uint64) (take, decided bool) {
	if r := l.rounds[round]; r != nil {
		return r.Decision()
	}
	return false, false
}

// reach is the first round whose messages are too early to keep.
func (l *Loop) reach() uint64 { return l.round + uint64(l.config.Window) + l.config.Ahead }

func (l *Loop) open(round uint64) *roundState {
	if r := l.rounds[round]; r != nil {
		return r
	}
	// New has checked everything that aba.New does.
	instance, _ := aba.New(aba.Config{
		Domain: l.config.Domain, Self: l.config.Self, Replicas: l.config.Replicas, Round: round,
		Keys: l.config.Keys, FixedCoins: l.config.FixedCoins, Held: true,
		Send: func(to int, m aba.Message) {
			if to == aba.Others {
				to = wire.Others
			}
			l.config.Send(to, wire.Message{
				Kind: wire.Input + wire.Kind(m.Kind), Number: round, Step: m.Step, Bits: uint8(m.Bits),
				Signature: m.Share,
			})
		},
	})
	l.rounds[round] = &roundState{Instance: instance}
	return l.rounds[round]
}

func (l *Loop) receiveVote(from int, m *wire.Message) error {
	switch {
	case m.Number < l.oldest:
		return ErrForgotten
	case m.Number >= l.reach():
		l.dropped[from] = max(l.dropped[from], m.Number)
		return nil
	}
	return l.open(m.Number).Receive(from, aba.Message{
		Kind: aba.Kind(m.Kind - wire.Input), Step: m.Step, Bits: aba.Bits(m.Bits), Share: m.Signature,
	})
}

// survey finds the rounds of the window that can get a vote of 1. Which slot a round is about depends on
// what its queue's earlier rounds decide, so every slot that it may turn out to be must be delivered.
func (l *Loop) survey() {
	var mayTake [quorum.MaxReplicas]uint64
	var gap quorum.Set // the queues in which an earlier round may take a slot that is missing
	for i := range l.present {
		round := l.round + uint64(i)
		leader := l.config.Leader(round)
		if l.present[i] = false; gap.Has(leader) {
			continue
		}
		b := l.Peek(Slot{leader, l.queues[leader].head + mayTake[leader]})
		l.present[i] = b != nil && b.Delivered()
		if take, decided := l.Decision(round); take || !decided {
			if mayTake[leader]++; !l.present[i] {
				gap.Add(leader)
			}
		}
	}
}

// PresentAfter reports whether a later round of the window can get a vote of 1. It is for Policy.Reject.
func (l *Loop) PresentAfter(round uint64) bool {
	return slices.Contains(l.present[round+1-l.round:], true)
}

// vote gives an input to each round of the window that can have one.
func (l *Loop) vote() {
	l.survey()
	for i, present := range l.present {
		round := l.round + uint64(i)
		r := l.rounds[round]
		if r == nil || r.NeedsInput() {
			if present || l.config.Policy.Reject(round, l.config.Leader(round)) {
				r = l.open(round)
				r.Input(present)
			}
		}
		if r != nil && (l.config.InFull || round == l.round) {
			r.Release()
		}
	}
}

func (l *Loop) nextRound() {
	l.askForRound(l.reach())
	l.round++
	for ; l.config.Keep > 0 && l.round-l.oldest > l.config.Keep; l.oldest++ {
		if took := l.rounds[l.oldest].took; took != nil {
			l.forgetSlots(took.Queue, took.Sequence+1)
		}
		delete(l.rounds, l.oldest)
	}
}

// askForRound asks for what may have been dropped from a round that is coming within reach.
func (l *Loop) askForRound(round uint64) {
	for peer, last := range l.dropped {
		if last >= round {
			l.config.Send(peer, wire.Message{Kind: wire.Repeat, Number: round})
		}
	}
}
