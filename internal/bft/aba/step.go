package aba

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// votes holds the replicas that voted for each set of bits.
type votes [Both + 1]quorum.Set

// first counts a vote unless the replica has cast one.
func (v *votes) first(from int, b Bits) {
	if !(v[Zero] | v[One] | v[Both]).Has(from) {
		v[b].Add(from)
	}
}

// gather returns the bits of threshold votes that all lie within accepted, or none if there are too
// few. Where there is a choice of votes, it takes those that agree.
func (v *votes) gather(accepted Bits, threshold int) Bits {
	for _, b := range [...]Bits{Zero, One} {
		if accepted&b != 0 && v[b].Len() >= threshold {
			return b
		}
	}
	if accepted == Both && (v[Zero]|v[One]|v[Both]).Len() >= threshold {
		return Both
	}
	return 0
}

type step struct {
	inits, auxes, confs votes
	coin                quorum.Shares

	accepted  Bits
	confirmed Bits   // what rule 4 found
	outcome   Bits   // V
	share     []byte // of the coin, once released

	repeatedTo quorum.Set
}

// step returns the state of step r. The pointer is good until a later step is first asked for.
func (a *Instance) step(r uint32) *step {
	for len(a.steps) <= int(r) {
		a.steps = append(a.steps, step{})
	}
	return &a.steps[r]
}

// relay is rule 2.
func (a *Instance) relay(r uint32) {
	for _, b := range [...]Bits{Zero, One} {
		if a.step(r).inits[b].Len() >= a.group.OneCorrect() {
			a.sendInit(r, b)
		}
	}
}

func (a *Instance) sendInit(r uint32, b Bits) {
	if !a.step(r).inits[b].Has(a.config.Self) {
		a.broadcast(Message{Kind: Init, Step: r, Bits: b})
	}
}

// completeStep applies rules 2 to 6 to the current step, and reports whether the next has begun.
func (a *Instance) completeStep() bool {
	r := a.current
	s := a.step(r)
	a.relay(r)
	for _, b := range [...]Bits{One, Zero} {
		if s.inits[b].Len() >= a.group.MostlyCorrect() {
			if s.accepted == 0 {
				a.broadcast(Message{Kind: Aux, Step: r, Bits: b})
			}
			s.accepted |= b
		}
	}

	var coin Bits
	if a.config.FixedCoins && r%3 != 2 {
		s.outcome, coin = s.auxes.gather(s.accepted, a.group.Responsive()), bit(r%3 == 0)
	} else if a.confirm(r, s) {
		coin = a.flip(r, s)
	}
	if s.outcome == 0 || coin == 0 {
		return false
	}

	estimate := s.outcome
	switch s.outcome {
	case coin:
		a.decide(coin)
	case Both:
		estimate = coin
	}
	a.current++
	a.sendInit(a.current, estimate)
	a.askAgain()
	return true
}

// confirm is rules 4 and 5. It reports whether V is settled.
func (a *Instance) confirm(r uint32, s *step) bool {
	if s.confirmed == 0 {
		if s.confirmed = s.auxes.gather(s.accepted, a.group.Responsive()); s.confirmed == 0 {
			return false
		}
		a.broadcast(Message{Kind: Conf, Step: r, Bits: s.confirmed})
	}
	if s.outcome == 0 {
		s.outcome = s.confs.gather(s.accepted, a.group.Responsive())
	}
	return s.outcome != 0
}

// flip releases this replica's share, and returns the coin once it is known.
func (a *Instance) flip(r uint32, s *step) Bits {
	if s.share == nil {
		s.share = a.config.Keys.Share(a.coinName(r))
		a.broadcast(Message{Kind: Coin, Step: r, Share: s.share})
	}
	if !s.coin.Ready(a.group) {
		return 0
	}
	signature := s.coin.Combine(a.config.Keys, a.coinName(r))
	if signature == nil {
		return 0
	}
	return bit(sha256.Sum256(signature)[0]&1 == 1)
}

func (a *Instance) coinName(r uint32) []byte {
	const purpose = "alea/coin/1"
	name := append(make([]byte, 0, len(purpose)+12+len(a.config.Domain)), purpose...)
	name = binary.BigEndian.AppendUint64(name, a.config.Round)
	name = binary.BigEndian.AppendUint32(name, r)
	return append(name, a.config.Domain...)
}

// replay yields the messages that self has sent in this step.
func (s *step) replay(self int, r uint32, send func(Message)) {
	for b := Zero; b <= Both; b++ {
		if s.inits[b].Has(self) {
			send(Message{Kind: Init, Step: r, Bits: b})
		}
		if s.auxes[b].Has(self) {
			send(Message{Kind: Aux, Step: r, Bits: b})
		}
		if s.confs[b].Has(self) {
			send(Message{Kind: Conf, Step: r, Bits: b})
		}
	}
	if s.share != nil {
		send(Message{Kind: Coin, Step: r, Share: s.share})
	}
}
