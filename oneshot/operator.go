package oneshot

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
)

const (
	// MaxValue is the most bytes that can be proposed: 12 MiB.
	MaxValue = wire.MaxValue
	// MaxMessage is the most bytes that Transport.Send is given at once: 1 KiB more.
	MaxMessage = wire.MaxFrame
)

// Keys is an operator's part of the cluster's threshold key. Package signer/tbls has one.
type Keys = vcbc.Keys

// Mode is the variant of the protocol. All operators must run the same: mixing them is unsafe.
type Mode uint8

// The modes.
const (
	Fast  Mode = iota // Paper with shortcuts for the usual cases
	Paper             // one-shot Alea-BFT as published
)

func (m Mode) String() string {
	switch m {
	case Fast:
		return "fast"
	case Paper:
		return "paper"
	}
	return fmt.Sprintf("mode %d", uint8(m))
}

// MarshalText gives "fast" or "paper".
func (m Mode) MarshalText() ([]byte, error) {
	if m > Paper {
		return nil, fmt.Errorf("there is no consensus %v", m)
	}
	return []byte(m.String()), nil
}

// UnmarshalText takes "fast" or "paper", in either case.
func (m *Mode) UnmarshalText(text []byte) error {
	for _, mode := range []Mode{Fast, Paper} {
		if strings.EqualFold(strings.TrimSpace(string(text)), mode.String()) {
			*m = mode
			return nil
		}
	}
	return fmt.Errorf("the consensus mode is fast or paper, not %.32q", text)
}

// Config describes one operator of a cluster.
type Config struct {
	Cluster         []byte // names the cluster; the same at every operator
	Self, Operators int    // from 4 to 64 operators, numbered from 0
	Mode            Mode
	Keys            Keys
}

// Operator starts instances, and carries what they learn about the network's speed from one to the
// next. It is safe for concurrent use if its Keys are.
type Operator struct {
	config Config
	delay  atomic.Int64
}

// The short delay is about as long as a broadcast has lately taken, within these bounds.
const (
	minDelay   = 10 * time.Millisecond
	firstDelay = 100 * time.Millisecond
	maxDelay   = 250 * time.Millisecond
)

// NewOperator checks the configuration.
func NewOperator(config Config) (*Operator, error) {
	if err := quorum.Group(config.Operators).Check(config.Self); err != nil {
		return nil, err
	}
	if _, err := config.Mode.MarshalText(); err != nil {
		return nil, err
	}
	if config.Keys == nil {
		return nil, errors.New("an operator needs Keys")
	}
	config.Cluster = bytes.Clone(config.Cluster)
	o := &Operator{config: config}
	o.delay.Store(int64(firstDelay))
	return o, nil
}

func (o *Operator) shortDelay() time.Duration { return time.Duration(o.delay.Load()) }

// observe takes the time that a broadcast took. Of two at once, one may be lost, which is harmless.
func (o *Operator) observe(took time.Duration) {
	o.delay.Store(int64((3*o.shortDelay() + min(max(took, minDelay), maxDelay)) / 4))
}

// Transport carries an instance's messages. Links must tell who sent a message, and between correct
// operators must deliver it in the end, in any order. Neither method is called for the operator
// itself, and neither may block.
type Transport interface {
	// Send queues a message. The slice may be given to several calls, and must not be changed.
	Send(to int, message []byte)
	// Up guesses whether a peer can be reached. A wrong guess costs only time.
	Up(to int) bool
}

// Verdict is the host's opinion of a proposal.
type Verdict uint8

// The verdicts. The zero Verdict vouches for nothing.
const (
	NotYet Verdict = iota // ask again after the next proposal, and on Recheck
	Valid
	Invalid
)

// Options describes one instance. Instance and UsuallyAgree must be the same at every operator.
type Options struct {
	// Instance names what is being decided. A cluster must never use a name twice.
	Instance []byte
	// UsuallyAgree says that the operators will most likely propose the same value. In Fast mode
	// that value is then decided without signatures, and an operator with no input adopts one.
	UsuallyAgree bool
	// Learner must be set if this operator may have spoken in the instance before a restart. It
	// then only finds out what the others decide.
	Learner   bool
	Transport Transport
	// Check judges each operator's proposal when it arrives, equal ones and the own one too, also
	// after the decision. Calls never overlap, and must not change value. Nil accepts everything.
	Check func(proposer int, value []byte) Verdict
	// Violation, if set, is told when a peer has said what no correct operator would: a message that
	// breaks the protocol or contradicts its earlier one, a wrong signature share, or a wrong value
	// on request. It is not told of what Receive returns as an error. It is called as Check is.
	Violation func(peer int, err error)
}

// Path is the rule by which an operator decided. Operators may reach one value by different paths.
type Path uint8

// The paths.
const (
	OneStep   Path = iota + 1 // all operators proposed the value
	Commit                    // a quorum committed to it
	Unanimity                 // every operator's broadcast carried it
	Ordered                   // it was the first that Alea-BFT ordered
	Learned                   // f+1 operators said that they had decided it
)

func (p Path) String() string {
	if p < OneStep || p > Learned {
		return "undecided"
	}
	return [...]string{"one-step", "commit", "unanimity", "ordered", "learned"}[p-OneStep]
}

// Decision is the outcome of an instance.
type Decision struct {
	Value  []byte // still served to peers, so it must not be changed
	Path   Path
	Leader int // whose proposal was Ordered; -1 on other paths
	Rounds int // of binary agreement, finished when the decision fell
}
