package aba

import core "github.com/alea-dv/dvnode/internal/bft/aba"

// Bits is a set of binary values.
type Bits uint8

// The sets that are not empty.
const (
	Zero = Bits(core.Zero)
	One  = Bits(core.One)
	Both = Zero | One
)

// Kind says what a message means.
type Kind uint8

// The kinds of message.
const (
	Input  = Kind(core.Input)  // INIT in step 0, marked as the sender's own input
	Init   = Kind(core.Init)   // an estimate, the sender's or relayed
	Aux    = Kind(core.Aux)    // the first bit that the sender accepted
	Conf   = Kind(core.Conf)   // the bits of the AUX messages that the sender counted
	Coin   = Kind(core.Coin)   // a share of the step's coin
	Finish = Kind(core.Finish) // the sender has decided
	Repeat = Kind(core.Repeat) // the sender dropped messages: send it this step and the later ones again
)

// Message is what replicas send one another. The caller chooses its encoding.
type Message struct {
	Kind  Kind
	Step  uint32 // 0 in Input and Finish
	Bits  Bits   // one bit; one or both in Conf; none in Coin and Repeat
	Share []byte // in Coin
}
