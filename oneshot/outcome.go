package oneshot

import (
	"crypto/sha256"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

// maxSupplies is how often a peer is sent a value on request. A correct one asks once, and once more
// after each restart.
const maxSupplies = 3

// outcome is how a decision, once made, reaches everyone.
type outcome struct {
	hash     vcbc.Hash
	decision Decision

	decided   bool // the hash is settled
	wanted    bool // its value has been asked for
	known     bool // its value is here
	announced bool
	halted    bool

	announcements quorum.Tally[vcbc.Hash]
	answered      quorum.Set // whose QUERY has been, since the last Advance
	suppliers     quorum.Set
	supplied      [quorum.MaxReplicas]uint8
}

// Decision returns the decision once there is one. The instance should be kept going after that,
// for the operators that are behind.
func (x *Instance) Decision() (Decision, bool) {
	if !x.announced {
		return Decision{}, false
	}
	return x.decision, true
}

func (x *Instance) decide(hash vcbc.Hash, how Decision) {
	if !x.decided {
		x.decided, x.hash, x.decision = true, hash, how
	}
}

func (x *Instance) decideBy(path Path, hash vcbc.Hash) {
	x.decide(hash, Decision{Path: path, Leader: -1, Rounds: int(x.loop.Round())})
}

// learn follows the others' DECIDED, and halts once enough of them will tell the rest.
func (x *Instance) learn() {
	if hash, ok := x.announcements.Reached(x.group.OneCorrect()); ok {
		x.decideBy(Learned, hash)
	}
	_, x.halted = x.announcements.Reached(x.group.MostlyCorrect())
}

// announce sends DECIDED, but only with the value in hand, so that whoever learns from it can get
// the value here.
func (x *Instance) announce() {
	if !x.decided || x.announced {
		return
	}
	if !x.known {
		x.decision.Value, x.known = x.find(x.hash)
	}
	if x.known {
		x.announced = true
		x.announcements.Add(x.self, x.hash)
		x.outbox.Add(wire.Others, wire.Message{Kind: wire.Decided, Hash: x.hash})
		x.learn()
	} else if !x.wanted {
		x.wanted = true
		x.outbox.Add(wire.Others, wire.Message{Kind: wire.Want, Hash: x.hash})
	}
}

func (x *Instance) receiveOutcome(from int, m *wire.Message) error {
	switch m.Kind {
	case wire.Decided:
		return voteOnce(&x.announcements, from, m)
	case wire.Query:
		if x.announced && x.answered.Add(from) {
			x.outbox.Add(from, wire.Message{Kind: wire.Decided, Hash: x.hash})
		}
	case wire.Want:
		value, ok := x.decision.Value, x.known && m.Hash == x.hash
		if !ok {
			value, ok = x.find(m.Hash)
		}
		if ok && !x.options.Learner && x.supplied[from] < maxSupplies {
			x.supplied[from]++
			x.outbox.Add(from, wire.Message{Kind: wire.Supply, Value: value})
		}
	case wire.Supply:
		if !x.wanted || x.known || !x.suppliers.Add(from) {
			break
		}
		if sha256.Sum256(m.Value) != x.hash {
			return errWrongSupply
		}
		x.decision.Value, x.known = m.Value, true
	}
	return nil
}
