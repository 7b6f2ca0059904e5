// Package wire is the format of consensus messages, for the atomic broadcast and for one-shot
// consensus alike.
package wire

import (
	"fmt"
	"strings"
)

// Kind says what a message means. The numbers are part of the format.
type Kind uint8

// The kinds of message, each with the fields that it uses.
const (
	// Broadcast: Queue and Number name a slot.
	Send    Kind = 1 // Value
	Echo    Kind = 2 // Hash, Signature
	Final   Kind = 3 // Hash, Signature
	FillGap Kind = 4 // Hash of the value that the asker holds, if any
	Filler  Kind = 5 // Value, Signature
	Resend  Kind = 6 // the asker dropped the slot's SEND or FINAL

	// Binary agreement, in the order of aba.Kind: Number is the round.
	Input  Kind = 7  // Bits
	Init   Kind = 8  // Step, Bits
	Aux    Kind = 9  // Step, Bits
	Conf   Kind = 10 // Step, Bits
	Coin   Kind = 11 // Step, Signature
	Finish Kind = 12 // Bits
	Repeat Kind = 13 // Step

	// One-shot consensus.
	Commit  Kind = 14 // Hash
	Decided Kind = 15 // Hash
	Query   Kind = 16 // asks for DECIDED
	Want    Kind = 17 // Hash; asks for its value
	Supply  Kind = 18 // Value

	// Atomic broadcast.
	Passed Kind = 19 // Number is the last round finished; answers a message about what is no longer kept
)

var kindNames = [...]string{
	Send: "SEND", Echo: "ECHO", Final: "FINAL", FillGap: "FILL-GAP", Filler: "FILLER", Resend: "RESEND",
	Input: "INPUT", Init: "INIT", Aux: "AUX", Conf: "CONF", Coin: "COIN", Finish: "FINISH", Repeat: "REPEAT",
	Commit: "COMMIT", Decided: "DECIDED", Query: "QUERY", Want: "WANT", Supply: "SUPPLY",
	Passed: "PASSED",
}

func (k Kind) String() string {
	if int(k) < len(kindNames) && kindNames[k] != "" {
		return kindNames[k]
	}
	return fmt.Sprintf("KIND-%d", uint8(k))
}

// IsBroadcast reports whether the message is about a slot of a queue.
func (k Kind) IsBroadcast() bool { return k >= Send && k <= Resend }

// IsVote reports whether the message belongs to a round's binary agreement.
func (k Kind) IsVote() bool { return k >= Input && k <= Repeat }

// Message is one protocol message. Fields that its Kind does not use are zero.
type Message struct {
	Kind      Kind
	Bits      uint8
	Step      uint32
	Queue     int
	Number    uint64
	Hash      [32]byte
	Signature []byte
	Value     []byte
}

// String is the message as a trace shows it.
func (m Message) String() string {
	var s strings.Builder
	s.WriteString(m.Kind.String())
	switch {
	case m.Kind.IsBroadcast():
		fmt.Fprintf(&s, " queue=%d/%d", m.Queue, m.Number)
	case m.Kind == Input || m.Kind == Finish:
		fmt.Fprintf(&s, " round=%d", m.Number)
	case m.Kind.IsVote():
		fmt.Fprintf(&s, " round=%d step=%d", m.Number, m.Step)
	case m.Number != 0:
		fmt.Fprintf(&s, " number=%d", m.Number)
	}
	s.WriteString([...]string{"", " 0", " 1", " 0,1"}[m.Bits&3])
	if m.Hash != [32]byte{} {
		fmt.Fprintf(&s, " #%x", m.Hash[:3])
	}
	if len(m.Value) > 24 {
		fmt.Fprintf(&s, " (%d bytes)", len(m.Value))
	} else if len(m.Value) > 0 {
		fmt.Fprintf(&s, " %q", m.Value)
	}
	return s.String()
}
