package beacon

import (
	"context"
	"errors"
	"fmt"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// examineTimeout leaves a busy node time to answer.
const examineTimeout = 5 * time.Second

// watch examines the node until ctx ends.
func (p *Pool) watch(ctx context.Context, n *node) {
	for {
		pause := timing.Examine
		if p.examine(ctx, n).State == Unreachable {
			pause = timing.Reconnect
		}
		if !await.Sleep(ctx, p.pause(pause)) {
			return
		}
	}
}

func (p *Pool) examine(lifetime context.Context, n *node) Health {
	began := time.Now()
	ctx, cancel := context.WithTimeout(lifetime, examineTimeout)
	defer cancel()
	p.mu.Lock()
	if n.restarted {
		n.identity, n.restarted = identity{}, false
	}
	p.mu.Unlock()
	health, err := n.syncState(ctx)
	if err == nil {
		err = p.identify(ctx, n, &health)
	}
	if errors.Is(lifetime.Err(), context.Canceled) {
		return health
	}
	if err != nil {
		health = Health{Name: n.name, State: Unreachable, Problem: n.explain(err)}
	}
	if health.State == Unreachable || health.State == WrongChain {
		n.identity = identity{}
		n.quirks.forget()
	}

	p.mu.Lock()
	before := n.health
	if n.headAt.After(began) {
		health.HeadSlot = before.HeadSlot
	}
	n.health = health
	// A node that is unwell may refuse subscriptions, so its full recovery counts too.
	if health.Usable && !before.Usable || health.State == OK && before.State != OK {
		p.recoveries++
		n.recoveredAt = time.Now()
	}
	first := !n.examined
	n.examined = true
	p.mu.Unlock()
	p.Changed.Raise()

	switch {
	case health.State == before.State && health.Usable == before.Usable && !first:
	case health.State == OK:
		p.config.Logger.Info("beacon node is ready", "beacon", n.name, "version", health.Version)
	case health.Usable:
		p.config.Logger.Warn(health.Problem.Error()+", so it is asked last", "beacon", n.name)
	case health.State != WrongChain || len(p.nodes) > 1 || p.Spec() != nil: // Otherwise WaitForSpec says it.
		p.config.Logger.Warn(health.Problem.Error(), "beacon", n.name)
	}
	return health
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
	err = p.adopt(n, &genesis, n.identity.values)
	if unbound, ok := errors.AsType[*BindError](err); ok {
		p.unbound.Store(unbound)
		health.Usable, health.publishes, health.Problem = false, false, unbound
	} else if err != nil {
		health.State, health.Usable, health.publishes = WrongChain, false, false
		health.Problem = fmt.Errorf(
			"beacon node %s does not serve this cluster's chain: %w; point --beacon at one that does", n.name, err)
	} else if spec := p.Spec(); spec.EpochOf(health.HeadSlot) > spec.EpochOf(spec.CurrentSlot())+2 {
		return fmt.Errorf("its head is in slot %d and this machine's clock in slot %d, so one of them is wrong",
			health.HeadSlot, spec.CurrentSlot())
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
