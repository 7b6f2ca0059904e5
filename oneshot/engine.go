package oneshot

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/routing"
)

// Name names one of an [Engine]'s instances, such as a slot's attestation. A cluster must never use a
// name twice, and its slots must grow with time.
type Name struct {
	Slot uint64
	Kind uint8
}

// Network is a [Transport] for all of an [Engine]'s instances. What it carries goes, with its name, to
// [Engine.Receive] at the peer.
type Network interface {
	// Send queues a message, and must not block or change it. The message is of no use after expires,
	// unless that is zero.
	Send(to int, name Name, message []byte, expires time.Time)
	// Up guesses whether a peer can be reached.
	Up(to int) bool
}

// Record is what must outlast a restart: the slots in which this operator may have spoken. Package
// diskrecord has one.
type Record interface {
	// Enter returns nil once it is durable that the operator may speak in the slot. It returns an error
	// if that cannot be written, or if an earlier run may have spoken there. The instance then only learns.
	Enter(slot uint64) error
}

// Hooks tell of an [Engine]'s work. Each is optional, is called from many goroutines, and must not block.
type Hooks struct {
	// Decided is told how long after its start an instance decided.
	Decided func(name Name, decision Decision, took time.Duration)
	// Expired is told of an instance that ended without a decision.
	Expired func(name Name)
	// Muted is told why an instance only learns, unless [Options].Learner asked for that.
	Muted func(name Name, cause error)
	// Violated is told of each message that no correct peer sends.
	Violated func(peer int, cause error)
	// Dropped is told of early messages that made room for the same peer's newer ones.
	Dropped func(peer, messages int)
}

// EngineConfig is what an [Engine] needs of its host.
type EngineConfig struct {
	Network Network
	Record  Record
	Hooks   Hooks
}

// Engine runs many named instances over one [Network]. It passes each message to its instance, keeps
// those that come early, and stays silent wherever the operator may have spoken before. Of each peer it
// keeps the newest 32 MiB of early messages, for ten minutes. It is safe for concurrent use.
type Engine struct {
	operator *Operator
	config   EngineConfig
	table    *routing.Table
}

// NewEngine returns an Engine, which has no goroutine of its own and needs no closing.
func (o *Operator) NewEngine(config EngineConfig) (*Engine, error) {
	if config.Network == nil || config.Record == nil {
		return nil, errors.New("an engine needs a Network and a Record")
	}
	return &Engine{operator: o, config: config, table: routing.New(o.config.Operators)}, nil
}

var errStartedBefore = errors.New("the instance has been started before, or is too old to know")

// Start is [Operator.Start], with Instance and Transport filled in. The instance expires with ctx, whose
// deadline the Network gets. To start one that is running gives a Session that fails, and to start one
// that has ended gives a learner.
func (e *Engine) Start(ctx context.Context, name Name, options Options) *Session {
	began, hooks := time.Now(), e.config.Hooks
	use := e.table.Claim(routing.Name(name))
	if use == routing.Running {
		return failedSession(fmt.Errorf("the instance of kind %d in slot %d is running already", name.Kind, name.Slot))
	}
	if !options.Learner {
		cause := errStartedBefore
		if use == routing.Unused {
			cause = e.config.Record.Enter(name.Slot)
		}
		if options.Learner = cause != nil; options.Learner && hooks.Muted != nil {
			hooks.Muted(name, cause)
		}
	}
	expires, _ := ctx.Deadline()
	options.Instance = binary.BigEndian.AppendUint64([]byte{name.Kind}, name.Slot)
	options.Transport = namedTransport{e.config.Network, name, expires}
	tellHost := options.Violation
	options.Violation = func(peer int, cause error) {
		if e.violated(peer, cause); tellHost != nil {
			tellHost(peer, cause)
		}
	}

	session := e.operator.Start(ctx, options)
	for _, m := range e.table.Attach(routing.Name(name), session) {
		if err := session.Receive(m.From, m.Data); err != nil {
			session.post(func() { options.Violation(m.From, err) })
		}
	}
	go func() {
		if decision, err := session.Wait(ctx); err == nil && hooks.Decided != nil {
			hooks.Decided(name, decision, time.Since(began))
		} else if err != nil && hooks.Expired != nil {
			hooks.Expired(name)
		}
		<-ctx.Done()
		e.table.End(routing.Name(name))
	}()
	return session
}

// Receive takes what a peer gave its Network, and keeps the slice. An error means that the peer is
// faulty, which an early or late message does not. It blocks only for a peer that is flooding an instance.
func (e *Engine) Receive(from int, name Name, message []byte) (err error) {
	if config := e.operator.config; !quorum.Group(config.Operators).Has(from) || from == config.Self {
		return fmt.Errorf("%d is not the number of another operator", from)
	}
	if len(message) > MaxMessage {
		err = fmt.Errorf("a message of %d bytes is past the limit of %d", len(message), MaxMessage)
	} else if session, dropped := e.table.Route(from, routing.Name(name), message); session != nil {
		err = session.Receive(from, message)
	} else if dropped > 0 && e.config.Hooks.Dropped != nil {
		e.config.Hooks.Dropped(from, dropped)
	}
	if err != nil {
		e.violated(from, err)
	}
	return err
}

func (e *Engine) violated(peer int, cause error) {
	if e.config.Hooks.Violated != nil {
		e.config.Hooks.Violated(peer, cause)
	}
}

type namedTransport struct {
	Network
	name    Name
	expires time.Time
}

func (t namedTransport) Send(to int, message []byte) { t.Network.Send(to, t.name, message, t.expires) }
