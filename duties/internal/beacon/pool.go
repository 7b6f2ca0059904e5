// Package beacon makes an operator's beacon nodes look like one that rarely fails.
//
// It watches each node's health and head. A question goes to the best node, and to the next as
// well if that one is slow. A submission goes to every healthy node.
package beacon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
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

// Pool is an operator's beacon nodes.
type Pool struct {
	// Changed is raised by each change of health or head, and by each event.
	Changed await.Signal

	config Config
	nodes  []*node
	spec   atomic.Pointer[eth.Spec]

	mu         sync.Mutex
	specSource *node
	recoveries int
	head       Head
	// payloadSlot is one past the last slot whose payload has been seen.
	payloadSlot phase0.Slot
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
		group.Go(func() {
			for p.examine(ctx, n); await.Sleep(ctx, min(p.slotDuration()/3, 2*time.Second)); {
				p.examine(ctx, n)
			}
		})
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
	if !p.Changed.Wait(ctx, func() bool { return p.Spec() != nil || allWrong() }) {
		return nil, ctx.Err()
	}
	if spec := p.Spec(); spec != nil {
		return spec, nil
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
		case health.State == OK:
			return nil
		case problem == nil:
			problem = health.Problem
		default:
			problem = fmt.Errorf("%w; %w", problem, health.Problem)
		}
	}
	return problem
}

// Recoveries counts how often a node has become usable. It may have forgotten what it was told before.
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

func (p *Pool) examine(lifetime context.Context, n *node) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(lifetime, 5*time.Second)
	defer cancel()
	health, err := n.syncState(ctx)
	if err == nil {
		err = p.identify(ctx, n, &health)
	}
	if errors.Is(lifetime.Err(), context.Canceled) {
		return
	}
	if err != nil {
		health = Health{Name: n.name, State: Unreachable, Problem: n.explain(err)}
		n.identity = identity{}
		n.quirks.forget()
	}

	p.mu.Lock()
	before := n.health
	if n.headAt.After(began) {
		health.HeadSlot = before.HeadSlot
	}
	n.health = health
	if health.State == OK && before.State != OK {
		p.recoveries++
	}
	first := !n.examined
	n.examined = true
	p.mu.Unlock()
	p.Changed.Raise()

	switch {
	case health.State == before.State && !first:
	case health.State == OK:
		p.config.Logger.Info("beacon node is ready", "beacon", n.name, "version", health.Version)
	case health.State != WrongChain || len(p.nodes) > 1 || p.Spec() != nil: // Otherwise WaitForSpec says it.
		p.config.Logger.Warn(health.Problem.Error(), "beacon", n.name)
	}
}

// identify checks the node's chain and takes over its fork schedule.
func (p *Pool) identify(ctx context.Context, n *node, health *Health) error {
	// This is asked each time, since another chain can come up at the same address.
	genesis, err := fetch[apiv1.Genesis](ctx, n, get("/eth/v1/beacon/genesis"))
	if err != nil {
		return err
	}
	if time.Since(n.identity.askedAt) > identityLifetime {
		if n.identity, err = n.askIdentity(ctx); err != nil {
			return err
		}
	}
	health.Version = n.identity.version
	if err := p.adopt(n, &genesis, n.identity.values); err != nil {
		health.State = WrongChain
		health.Problem = fmt.Errorf("beacon node %s does not serve this cluster's chain: %w; point --beacon at one that does", n.name, err)
	} else if spec := p.Spec(); spec.EpochOf(health.HeadSlot) > spec.EpochOf(spec.CurrentSlot())+2 {
		return fmt.Errorf("its head is in slot %d and this machine's clock in slot %d, so one of them is wrong", health.HeadSlot, spec.CurrentSlot())
	}
	return nil
}

func (p *Pool) adopt(n *node, genesis *apiv1.Genesis, values map[string]any) error {
	if want := p.config.GenesisForkVersion; genesis.GenesisForkVersion != want {
		return fmt.Errorf("its genesis fork version is %#x, not %#x", genesis.GenesisForkVersion[:], want[:])
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	current, wantRoot := p.Spec(), p.config.GenesisValidatorsRoot
	if current != nil {
		wantRoot = current.GenesisValidatorsRoot
	}
	if !wantRoot.IsZero() && genesis.GenesisValidatorsRoot != wantRoot {
		return fmt.Errorf("its genesis validators root is %s, not %s", genesis.GenesisValidatorsRoot, wantRoot)
	}
	spec, err := eth.NewSpec(genesis, values)
	if err != nil {
		return err
	}
	switch {
	case current == nil:
		if err := p.config.Bind(spec); err != nil {
			return err
		}
	case spec.SameForks(current) || n != p.specSource && spec.ForkCount() <= current.ForkCount():
		// Of nodes that disagree, the one that was upgraded for the next fork is believed.
		if !spec.InSameFork(current) {
			return errors.New("it is in another fork than the beacon node that knows the most forks")
		}
		return nil
	default:
		spec.Chain = current.Chain
	}
	p.spec.Store(spec)
	p.specSource = n
	return nil
}
