// Package chain is a small Ethereum chain for the devnet and the tests. It speaks the
// Beacon API on loopback, with one endpoint for each operator, verifies every signature,
// watches for anything slashable, and reports what the validators had to do and did.
//
// It shares no code with the duties that it judges. It has no state transition, fork
// choice, KZG or execution: a block is valid if an endpoint built it and its proposer
// signed it. The validators that are not under test, the house, never miss and never sign.
package chain

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// Config describes a chain.
type Config struct {
	Preset    Preset
	SlotTime  time.Duration
	Genesis   time.Time // whole seconds; in the past, the chain starts part-way
	Endpoints int

	// Validators are the ones under test. Their indices follow those of the house.
	Validators []Validator
	House      int

	GloasEpoch       phase0.Epoch // 0 for never
	UnknownForkEpoch phase0.Epoch // of a fork that is only announced; 0 for none
	Seed             uint64       // draws the committees
	ValidatorsRoot   phase0.Root  // that of genesis; by default the seed draws it
	// SyncSeats, if set, is how many seats of each sync committee go to validators under test, in place
	// of their share by lot. On mainnet a cluster seldom has one, and each costs work in every slot.
	SyncSeats *int

	// Listen, if set, opens each endpoint's port, in place of a free one on loopback.
	Listen func(endpoint int) (net.Listener, error)
}

// Chain is a running chain.
type Chain struct {
	config      Config
	rules       *rules
	endpoints   []*Endpoint
	submissions map[string]handler
	stop        context.CancelFunc
	now         func() time.Time
	firstSlot   phase0.Slot // the first that is played in real time
	running     sync.WaitGroup
	recent      recentClaims

	mu         sync.Mutex
	validators []validator
	indexOf    map[phase0.BLSPubKey]phase0.ValidatorIndex
	draws      map[phase0.Epoch]*draw
	syncSeats  map[uint64][]phase0.ValidatorIndex // by period
	reorgs     uint64
	blocks     []*block               // canonical, oldest first
	known      map[phase0.Root]*block // orphans too
	drafts     map[phase0.Root]*block // built, and perhaps never signed
	sources    []phase0.Checkpoint    // by epoch
	finalized  phase0.Checkpoint
	pools      pools
	ledger     ledger
	slasher    slasher
	gossip     gossip
}

// Start opens the endpoints and starts the clock.
func Start(config Config) (*Chain, error) {
	ctx, stop := context.WithCancel(context.Background())
	c, err := open(ctx, config, time.Now)
	if err != nil {
		stop()
		return nil, err
	}
	c.stop = stop
	c.running.Go(func() { c.run(ctx) })
	return c, nil
}

// open catches up with the clock and serves until the context ends.
func open(ctx context.Context, config Config, now func() time.Time) (*Chain, error) {
	rules, err := newRules(config)
	if err != nil {
		return nil, err
	}
	switch {
	case config.SlotTime < time.Millisecond || config.SlotTime%time.Millisecond != 0:
		return nil, errors.New("the slot time must be a whole number of milliseconds")
	case config.Genesis.Nanosecond() != 0:
		return nil, errors.New("the genesis time must be a whole second")
	case config.House < 1:
		return nil, errors.New("the chain needs a house validator, to go on when all others have left")
	}
	c := &Chain{
		config:    config,
		rules:     rules,
		now:       now,
		draws:     map[phase0.Epoch]*draw{},
		syncSeats: map[uint64][]phase0.ValidatorIndex{},
		known:     map[phase0.Root]*block{},
		drafts:    map[phase0.Root]*block{},
		pools:     newPools(),
		ledger:    newLedger(phase0.ValidatorIndex(config.House)),
		slasher:   newSlasher(),
	}
	c.submissions = c.newSubmissions()
	c.enroll()
	c.addGenesis()
	c.firstSlot = c.slotAt(c.now())
	for slot := range c.firstSlot {
		c.beginSlot(slot)
	}
	for range config.Endpoints {
		endpoint, err := c.listen(ctx)
		if err != nil {
			return nil, fmt.Errorf("the built-in chain cannot listen on loopback: %w", err)
		}
		c.endpoints = append(c.endpoints, endpoint)
	}
	return c, nil
}

// Close stops the clock and the endpoints. The report stays readable.
func (c *Chain) Close() {
	c.stop()
	c.running.Wait()
}

// Endpoints returns each operator's view of the chain.
func (c *Chain) Endpoints() []*Endpoint { return c.endpoints }

// GenesisValidatorsRoot returns the root that tells this chain from others.
func (c *Chain) GenesisValidatorsRoot() phase0.Root { return c.rules.validatorsRoot }

// SlotStart returns the time at which a slot begins.
func (c *Chain) SlotStart(slot phase0.Slot) time.Time {
	return c.config.Genesis.Add(time.Duration(slot) * c.config.SlotTime)
}

// slotAt is 0 before genesis.
func (c *Chain) slotAt(t time.Time) phase0.Slot {
	return phase0.Slot(max(0, t.Sub(c.config.Genesis)/c.config.SlotTime))
}

func (c *Chain) currentEpoch() phase0.Epoch { return c.rules.epochOf(c.slotAt(c.now())) }

func (c *Chain) requireCurrent(slot phase0.Slot, now time.Time) error {
	if slot < c.slotAt(now.Add(-clockDisparity)) || slot > c.slotAt(now.Add(clockDisparity)) {
		return refuse("slot %d is not the current slot", slot)
	}
	return nil
}

func (c *Chain) requireRecent(slot phase0.Slot, now time.Time) error {
	if slot > c.slotAt(now.Add(clockDisparity)) {
		return refuse("slot %d is in the future", slot)
	}
	if c.rules.epochOf(slot)+1 < c.rules.epochOf(c.slotAt(now.Add(-clockDisparity))) {
		return refuse("slot %d is before the previous epoch", slot)
	}
	return nil
}

func (c *Chain) run(ctx context.Context) {
	for slot := c.firstSlot; ; slot++ {
		start := c.SlotStart(slot)
		if !sleep(ctx, time.Until(start)) {
			return
		}
		c.mu.Lock()
		if slot > c.firstSlot {
			c.ledger.lag = max(c.ledger.lag, time.Since(start))
		}
		c.beginSlot(slot)
		c.mu.Unlock()

		// Late in the slot no duty competes for the processor.
		if !sleep(ctx, time.Until(start.Add(c.config.SlotTime*4/5))) {
			return
		}
		c.expectAggregators(slot)
	}
}

func (c *Chain) beginSlot(slot phase0.Slot) {
	epoch := c.rules.epochOf(slot)
	if slot == c.rules.firstSlot(epoch) {
		c.source(epoch)
		c.draw(epoch + 1)
		if epoch > epochsKept {
			c.prune(epoch - epochsKept)
		}
	}
	c.expectDuties(slot)
	if slot > 0 && c.isHouse(c.proposer(slot)) {
		c.proposeForHouse(slot)
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
