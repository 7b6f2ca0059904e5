package aba

// Bits is a set of binary values.
type Bits uint8

// The sets that are not empty.
const (
	Zero Bits = 1
	One  Bits = 2
	Both      = Zero | One
)

func bit(b bool) Bits {
	if b {
		return One
	}
	return Zero
}

// Kind says what a message means.
type Kind uint8

// The kinds of message.
const (
	Input  Kind = iota // INIT in step 0, marked as the sender's own input
	Init               // an estimate, the sender's or relayed
	Aux                // the first bit that the sender accepted
	Conf               // the bits of the AUX messages that the sender counted
	Coin               // a share of the step's coin
	Finish             // the sender has decided
	Repeat             // the sender dropped messages: send it this step and the later ones again
)

// Message is what replicas send one another. The caller chooses its encoding.
type Message struct {
	Kind  Kind
	Step  uint32 // 0 in Input and Finish
	Bits  Bits   // one bit; one or both in Conf; none in Coin and Repeat
	Share []byte // in Coin
}

func (m Message) wellFormed() bool {
	single := m.Bits == Zero || m.Bits == One
	switch m.Kind {
	case Input, Finish:
		return single && m.Step == 0
	case Init, Aux:
		return single
	case Conf:
		return single || m.Bits == Both
	case Coin, Repeat:
		return m.Bits == 0
	}
	return false
}
