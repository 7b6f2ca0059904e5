package clustertest

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/sockets"
	"github.com/alea-dv/dvnode/internal/testing/memnet"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/peering"
)

// process is one run of a node or of a command, with all its ways to the world.
type process struct {
	ctx     context.Context
	cancel  context.CancelFunc
	network *Network
	sockets *memnet.Process

	ended chan struct{}
	err   error
	seen  bool // the scenario knows how it ended

	mu        sync.Mutex
	endpoints []*endpoint
}

func (o *Operator) newProcess() *process {
	c := o.cluster
	p := &process{network: c.Network, sockets: c.net.NewProcess(), ended: make(chan struct{})}
	p.ctx, p.cancel = context.WithCancel(peering.With(sockets.With(c.ctx, p.sockets), p))
	return p
}

func (p *process) Probe(config p2p.Config) []p2p.PeerStatus { return p.network.probe(config) }

func (p *process) Join(config p2p.Config) (peering.Network, error) {
	e, err := p.network.join(config)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.endpoints = append(p.endpoints, e)
	return e, nil
}

func (p *process) eachEndpoint(do func(*endpoint)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range p.endpoints {
		do(e)
	}
}

// cutOff ends the process in such a way that nothing more of it reaches anybody.
func (p *process) cutOff() {
	p.eachEndpoint((*endpoint).leave)
	p.cancel()
	p.sockets.Kill()
}

// Start starts the node, and does not wait for it to be ready.
func (o *Operator) Start() {
	o.cluster.Helper()
	o.cluster.Check(o.TryStart())
}

// TryStart is Start for a node that may refuse.
func (o *Operator) TryStart() error { return o.start(o.newProcess()) }

func (o *Operator) start(p *process) error {
	if o.Running() {
		return errors.New(o.String() + " runs already")
	}
	o.note("started")
	n, err := node.StartWith(p.ctx, o.Config, o.wrapSigner)
	if err != nil {
		p.cutOff()
		return err
	}
	o.running = p
	go func() {
		defer close(p.ended)
		p.err = n.Wait()
		p.cutOff()
	}()
	return nil
}

func (o *Operator) note(event string) {
	fmt.Fprintf(&o.log, "--- %s at %.3f\n", event, o.cluster.Now())
}

// Running reports whether the node has started and not ended.
func (o *Operator) Running() bool {
	if o.running == nil {
		return false
	}
	select {
	case <-o.running.ended:
		return false
	default:
		return true
	}
}

func (o *Operator) requireRunning() *process {
	o.cluster.Helper()
	if synctest.Wait(); o.running == nil {
		o.cluster.Fatalf("%s was never started", o)
	} else if !o.Running() {
		o.cluster.Fatalf("%s has ended already: %v", o, o.running.err)
	}
	return o.running
}

// Wait lets the cluster run until the node ends by itself, and returns why it did.
func (o *Operator) Wait() error {
	o.cluster.Helper()
	o.cluster.Eventually(o.String()+" ends", func() bool { return !o.Running() })
	o.running.seen = true
	return o.running.err
}

// Stop is SIGTERM, and requires a clean end.
func (o *Operator) Stop() {
	o.cluster.Helper()
	p := o.requireRunning()
	p.cancel()
	<-p.ended
	if p.seen = true; p.err != nil {
		o.cluster.Errorf("%s did not stop cleanly: %v", o, p.err)
	}
}

// Kill is SIGKILL: what the node has sent and has not arrived is lost, and its data directory stays as it is.
func (o *Operator) Kill() {
	o.cluster.Helper()
	p := o.requireRunning()
	files, logged := o.snapshot(), o.log.buffer.Len()
	p.cutOff()
	<-p.ended
	synctest.Wait()
	p.seen = true
	o.restore(files)
	o.log.buffer.Truncate(logged)
	o.note("killed")
}

// Restart kills the node and starts it again.
func (o *Operator) Restart() {
	o.cluster.Helper()
	o.Kill()
	o.Start()
}

// Freeze is SIGSTOP as the world sees it: the node's connections stay open, and nothing is read from them or
// written to them. Its timers still run.
func (o *Operator) Freeze() (thaw func()) {
	o.cluster.Helper()
	p := o.requireRunning()
	freeze := func(frozen bool, event string) {
		o.note(event)
		p.sockets.Freeze(frozen)
		p.eachEndpoint(func(e *endpoint) { e.freeze(frozen) })
	}
	freeze(true, "frozen")
	return func() { freeze(false, "thawed") }
}

// Isolate cuts all the operator's links.
func (o *Operator) Isolate() (heal func()) {
	return o.cluster.Network.Partition([]*Operator{o}, o.cluster.all)
}

// Send sends a payload under the running node's identity.
func (o *Operator) Send(to int, payload []byte) {
	o.running.eachEndpoint(func(e *endpoint) { e.Send(to, payload, time.Time{}) })
}

func (o *Operator) finish() {
	p := o.running
	if p == nil {
		return
	}
	if !o.Running() && !p.seen {
		o.cluster.Errorf("%s ended by itself: %v", o, p.err)
	}
	p.cutOff()
	<-p.ended
	p.seen = true
}
