// Package beacon makes an operator's beacon nodes look like one that rarely fails.
//
// It watches each node's health and head. A question goes to the best node, and to the next as
// well if that one is slow. A submission goes to every node that is near the head.
package beacon

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

const maxNodes = 16

// Config says which nodes to use, and which chain they must be on.
type Config struct {
	URLs               []string
	GenesisForkVersion phase0.Version
	// GenesisValidatorsRoot is not checked if it is zero.
	GenesisValidatorsRoot phase0.Root
	// Bind has the last word on the chain, before the first node is used.
	Bind func(*eth.Spec) error
	// Dial is optional.
	Dial   Dialer
	Logger *slog.Logger
}

// BindError is Bind's answer if it fails for a reason that is no beacon node's fault. WaitForSpec returns it.
type BindError struct{ Cause error }

func (e *BindError) Error() string { return e.Cause.Error() }
func (e *BindError) Unwrap() error { return e.Cause }

// Pool is an operator's beacon nodes.
type Pool struct {
	// Changed is raised by each change of health or head, and by each event.
	Changed await.Signal

	config  Config
	nodes   []*node
	spec    atomic.Pointer[eth.Spec]
	unbound atomic.Pointer[BindError]

	mu         sync.Mutex
	specSource *node
	recoveries int
	head       Head
	// payloadSlot is one past the last slot whose payload has been seen.
	payloadSlot             phase0.Slot
	headEvent, payloadEvent Event
}

// New checks the URLs, and contacts nobody.
func New(config Config) (*Pool, error) {
	if len(config.URLs) == 0 || len(config.URLs) > maxNodes {
		return nil, fmt.Errorf("--beacon takes from 1 to %d URLs, not %d", maxNodes, len(config.URLs))
	}
	p := &Pool{config: config}
	for i, text := range config.URLs {
		address, err := parseAddress(text)
		if err != nil {
			return nil, fmt.Errorf("beacon node %d of --beacon %w", i+1, err)
		}
		n := newNode(address, config.Dial)
		// Names label metrics, so two paths on one host must differ.
		if slices.ContainsFunc(p.nodes, func(other *node) bool { return other.name == n.name }) {
			n.name = fmt.Sprintf("%s#%d", n.name, i+1)
			n.health.Name = n.name
		}
		p.nodes = append(p.nodes, n)
	}
	return p, nil
}

// Run watches the nodes until ctx ends.
func (p *Pool) Run(ctx context.Context) {
	var group sync.WaitGroup
	for _, n := range p.nodes {
		defer n.client.CloseIdleConnections()
		group.Go(func() { p.followEvents(ctx, n) })
		group.Go(func() { p.watch(ctx, n) })
	}
	group.Wait()
}

// Probe examines each node once, for a pool that is not running.
func (p *Pool) Probe(ctx context.Context) []Health {
	for _, n := range p.nodes {
		p.examine(ctx, n)
		n.client.CloseIdleConnections()
	}
	return p.Health()
}

// WaitForSpec waits until a node has told its chain. It fails if every node is on another one.
func (p *Pool) WaitForSpec(ctx context.Context) (*eth.Spec, error) {
	allWrong := func() bool {
		return !slices.ContainsFunc(p.Health(), func(h Health) bool { return h.State != WrongChain })
	}
	if !p.Changed.Wait(ctx, func() bool { return p.Spec() != nil || p.unbound.Load() != nil || allWrong() }) {
		return nil, ctx.Err()
	}
	if spec := p.Spec(); spec != nil {
		return spec, nil
	}
	if err := p.unbound.Load(); err != nil {
		return nil, err
	}
	return nil, p.Health()[0].Problem
}

// Spec is nil until a node has answered. A later one differs only in its forks.
func (p *Pool) Spec() *eth.Spec { return p.spec.Load() }

// Health lists the nodes in their configured order.
func (p *Pool) Health() []Health {
	p.mu.Lock()
	defer p.mu.Unlock()
	health := make([]Health, len(p.nodes))
	for i, n := range p.nodes {
		health[i] = n.health
	}
	return health
}

// Problem is nil while some node is usable, and otherwise says what is wrong with each.
func (p *Pool) Problem() (problem error) {
	for _, health := range p.Health() {
		switch {
		case health.Usable:
			return nil
		case problem == nil:
			problem = health.Problem
		default:
			problem = fmt.Errorf("%w; %w", problem, health.Problem)
		}
	}
	return problem
}

// Recoveries counts how often a node has become usable, or may have restarted. It may have forgotten
// what it was told before. Changed is raised when it rises.
func (p *Pool) Recoveries() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.recoveries
}

func (p *Pool) slotDuration() time.Duration {
	if spec := p.Spec(); spec != nil {
		return spec.SlotDuration
	}
	return time.Second
}

// pause is the span on this chain, but no longer than on mainnet nor so short that polling is a burden.
func (p *Pool) pause(span timing.Span) time.Duration {
	return span.Of(min(max(p.slotDuration(), 2*time.Second), 12*time.Second))
}
