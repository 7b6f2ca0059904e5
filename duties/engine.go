package duties

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/inclusion"
	"github.com/alea-dv/dvnode/duties/internal/mailbox"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Engine does one operator's part of every duty.
type Engine struct {
	config    Config
	group     quorum.Group
	beacons   *beacon.Pool
	schedule  *schedule.Schedule
	office    *mailbox.Office
	inclusion *inclusion.Tracker
	// running counts every goroutine that Run waits for.
	running sync.WaitGroup

	// earlier is set before there is a spec.
	earlier earlierRun

	mu           sync.Mutex
	slots        map[phase0.Slot]*slotState
	recordErr    error
	registered   []registered
	suspectUntil []phase0.Slot
}

// routine is one kind of duty: its job starts lead before each slot, and expires life after its start.
type routine struct {
	kind       Kind
	lead, life time.Duration
	run        func(*job) error
}

// longestLife is the most slots that any job outlives its own.
const longestLife = 3

func routines(spec *eth.Spec) []routine {
	slot := spec.SlotDuration
	epoch := slot * time.Duration(spec.SlotsPerEpoch)
	ready, lull := readyBefore(spec), lullAfter(spec)
	// Gossip takes a slot's messages for half a second after it, which the last ones due may need.
	overtime := min(slot/3, 300*time.Millisecond)
	return []routine{
		{Attestation, ready, longestLife * slot, attest},
		{SyncMessage, ready, slot, signSyncMessages},
		{Block, ready, slot, propose},
		{Envelope, ready, slot, revealPayload},
		{Aggregate, ready, 2 * slot, aggregate},
		{Contribution, ready, slot + overtime, contribute},
		{PayloadAttestation, ready, slot, attestToPayload},
		{Randao, 2*slot - lull, slot, revealRandao},
		{Selection, selectionLead(spec), 2 * slot, selectAggregators},
		{SyncSelection, 2*slot - lull, slot, selectSyncAggregators},
		{Preferences, epoch - slot - lull, -slot / 2, announcePreferences},
		{Registration, -lull, 2 * slot, register},
	}
}

// readyBefore is how long before its slot a consensus instance is ready for early peers.
func readyBefore(spec *eth.Spec) time.Duration { return spec.SlotDuration / 10 }

// lullAfter is how far into a slot work for a later one starts: when the attestations are out.
func lullAfter(spec *eth.Spec) time.Duration { return spec.SlotDuration * 4 / 10 }

// New checks the configuration, and contacts nobody.
func New(config Config) (*Engine, error) {
	group := quorum.Group(config.Operators)
	err := group.Check(config.Self)
	if err != nil {
		return nil, err
	}
	e := &Engine{config: config, group: group, slots: map[phase0.Slot]*slotState{}, suspectUntil: make([]phase0.Slot, config.Operators)}
	if e.beacons, err = newPool(config.Beacons, config.DialBeacon, config.Network, e.bind, config.Logger); err != nil {
		return nil, err
	}
	if config.Builder {
		e.registered = make([]registered, len(config.Validators))
	}
	e.schedule = schedule.New(e.beacons, config.Validators, config.Logger)
	e.office = mailbox.New(config.Self, config.Operators, len(config.Validators), uint8(kindCount-1), config.Peers.Send)
	e.inclusion = inclusion.New(e.beacons)
	return e, nil
}

func newPool(urls []string, dial beacon.Dialer, network Network, bind func(*eth.Spec) error, logger *slog.Logger) (*beacon.Pool, error) {
	return beacon.New(beacon.Config{
		URLs: urls, Dial: dial, Bind: bind, Logger: logger,
		GenesisForkVersion: network.GenesisForkVersion, GenesisValidatorsRoot: network.GenesisValidatorsRoot,
	})
}

func (e *Engine) bind(spec *eth.Spec) error {
	if err := e.config.Signer.Bind(spec.Chain); err != nil {
		return err
	}
	if recorded, ok := e.config.Signer.LastRecordedSlot(); ok {
		e.earlier = newEarlierRun(spec, recorded)
	}
	return nil
}

// Run waits for a beacon node, and then does the duties until ctx ends. It fails if every beacon
// node turns out to be on another chain, or if the clock is set far back.
func (e *Engine) Run(ctx context.Context) error {
	defer e.running.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	e.running.Go(func() { e.beacons.Run(ctx) })
	spec, err := e.beacons.WaitForSpec(ctx)
	if errors.Is(err, context.Canceled) {
		return nil
	} else if err != nil {
		return err
	}
	e.forgetBefore(spec.CurrentSlot())
	e.running.Go(func() { e.schedule.Run(ctx) })
	e.running.Go(func() { e.prepareBeacons(ctx) })
	e.eachSlot(ctx, readyBefore(spec), func(slot phase0.Slot) {
		e.forgetBefore(slot)
		_ = e.stateOf(slot).record() // The error holds all signing, and shows in the status.
	})
	e.eachSlot(ctx, -spec.SlotDuration*6/10, func(slot phase0.Slot) { e.reportInclusion(ctx, slot) })
	for _, r := range routines(spec) {
		e.eachSlot(ctx, r.lead, func(slot phase0.Slot) {
			e.running.Go(func() { e.runJob(ctx, r, slot) })
		})
	}
	return watchClock(ctx, spec)
}

// Receive takes a payload from another operator. An error means that the operator is faulty.
func (e *Engine) Receive(from int, payload []byte) error { return e.office.Receive(from, payload) }

// eachSlot calls do, lead before each slot. It leaves out slots that passed while the process was
// stopped, and never repeats one, even if the clock is set back.
func (e *Engine) eachSlot(ctx context.Context, lead time.Duration, do func(phase0.Slot)) {
	spec := e.beacons.Spec()
	e.running.Go(func() {
		for slot := spec.CurrentSlot(); await.Until(ctx, spec.Start(slot).Add(-lead)); slot++ {
			slot = max(slot, spec.CurrentSlot())
			do(slot)
		}
	})
}

// slotState is what the jobs of one slot hand to one another.
type slotState struct {
	// record notes on disk, once, that this operator may speak in the slot's consensus.
	record func() error

	vote            await.Future[*phase0.AttestationData]
	attested        await.Future[struct{}]
	aggregators     await.Future[[]aggregator]
	syncAggregators await.Future[[]aggregator]
	randao          map[int]*await.Future[phase0.BLSSignature]
	// selfBuilt hands a signed block over to its envelope's job, so that its blobs do not stay here.
	selfBuilt chan *decidedBlock
}

func (e *Engine) stateOf(slot phase0.Slot) *slotState {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.slots[slot] == nil {
		e.slots[slot] = &slotState{
			record:    sync.OnceValue(func() error { return e.recordSlot(slot) }),
			randao:    map[int]*await.Future[phase0.BLSSignature]{},
			selfBuilt: make(chan *decidedBlock, 1),
		}
	}
	return e.slots[slot]
}

func (e *Engine) forgetBefore(slot phase0.Slot) {
	oldest := max(slot, longestLife+1) - longestLife - 1
	e.office.Advance(oldest, slot+horizon(e.beacons.Spec()))
	e.mu.Lock()
	defer e.mu.Unlock()
	maps.DeleteFunc(e.slots, func(s phase0.Slot, _ *slotState) bool { return s < oldest })
}

func (e *Engine) reportInclusion(ctx context.Context, slot phase0.Slot) {
	ctx, cancel := context.WithDeadline(ctx, e.beacons.Spec().Start(slot+3))
	defer cancel()
	for _, r := range e.inclusion.Check(ctx) {
		kind := Attestation
		if r.IsBlock {
			kind = Block
		}
		e.config.Observer.InclusionKnown(Inclusion{Slot: r.Slot, Kind: kind, Included: r.Included, Missed: r.Missed, Delay: r.Delay})
	}
}
