package oneshot

import (
	"errors"
	"fmt"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

var (
	errWrongShare  = errors.New("its signature share is wrong")
	errWrongSupply = errors.New("it supplied a value that was not asked for")
)

func contradiction(kind wire.Kind) error {
	return fmt.Errorf("its %v contradicts an earlier one", kind)
}

// blame tells the host of a peer's violation, unless err is nil.
func (x *Instance) blame(peer int, err error) {
	if err != nil && x.options.Violation != nil {
		x.options.Violation(peer, err)
	}
}

// voteOnce counts a message that a correct operator sends for one value only.
func voteOnce(tally *quorum.Tally[vcbc.Hash], from int, m *wire.Message) error {
	if !tally.Add(from, m.Hash) && !tally.For(m.Hash).Has(from) {
		return contradiction(m.Kind)
	}
	return nil
}

// watchedKeys blames the peers whose shares turn out wrong, in echoes and coins alike.
type watchedKeys struct {
	Keys
	instance *Instance
}

func (k watchedKeys) Combine(message []byte, shares map[int][]byte) (signature []byte, bad []int) {
	signature, bad = k.Keys.Combine(message, shares)
	for _, peer := range bad {
		if peer != k.instance.self {
			k.instance.blame(peer, errWrongShare)
		}
	}
	return signature, bad
}
