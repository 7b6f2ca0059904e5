package duties

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/decided"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/inclusion"
	"github.com/alea-dv/dvnode/duties/internal/partials"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/duties/internal/validatorapi"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Engine does one operator's part of every duty.
type Engine struct {
	config    Config
	beacons   *beacon.Pool
	schedule  *schedule.Schedule
	router    *router.Router
	inclusion *inclusion.Tracker
	// client is nil unless the operator's validator client signs.
	client *validatorapi.Server
	// tasks counts every goroutine that Run waits for.
	tasks sync.WaitGroup

	// What duties leave for one another.
	decided       decided.Slots
	forgers       partials.Forgers
	registrations registrations
	demotions     demotions
	builders      []builder
	// lastVote is the latest attestation data that the own beacon node gave.
	lastVote atomic.Pointer[phase0.AttestationData]
	record   slotRecord
}

// routine is one kind of duty. It starts lead before each slot, and expires life after the slot's start.
type routine struct {
	kind       Kind
	lead, life time.Duration
	lane       router.Lane
	run        func(*duty, context.Context) error
}

// longestLife is the most slots that any duty outlives the start of its own.
const longestLife = 3

func routines(spec *eth.Spec) []routine {
	slot := spec.SlotDuration
	epoch := slot * time.Duration(spec.SlotsPerEpoch)
	ready, lull := spec.Scale(timing.Ready), spec.Scale(timing.Lull)
	lastCall := spec.Scale(timing.PreferencesLast)
	return []routine{
		{Attestation, ready, longestLife * slot, router.Urgent, (*duty).attest},
		{SyncMessage, ready, slot, router.Urgent, (*duty).signSyncMessages},
		{Block, ready, slot, router.Urgent, (*duty).propose},
		{Envelope, ready, slot, router.Urgent, (*duty).revealPayload},
		{Aggregate, ready, 2 * slot, router.Urgent, (*duty).aggregate},
		{Contribution, ready, slot + timing.Overtime(slot), router.Urgent, (*duty).contribute},
		{PayloadAttestation, ready, slot, router.Urgent, (*duty).attestToPayload},
		{Randao, 2*slot - lull, slot, router.Urgent, (*duty).revealRandao},
		{Selection, 2*epoch - lull, 2 * slot, router.Bulk, (*duty).selectAggregators},
		{SyncSelection, 2*slot - lull, slot, router.Bulk, (*duty).selectSyncAggregators},
		{Preferences, epoch - slot - lull, -lastCall, router.Bulk, (*duty).announcePreferences},
		{Registration, -lull, 2 * slot, router.Bulk, (*duty).register},
		{BuilderAuth, 2*slot - lull, 0, router.Bulk, (*duty).authorizeBuilders},
	}
}

// New checks the configuration, and contacts nobody.
func New(config Config) (*Engine, error) {
	group := quorum.Group(config.Operators)
	err := group.Check(config.Self)
	if err != nil {
		return nil, err
	}
	e := &Engine{config: config, record: slotRecord{signer: config.Signer}}
	e.demotions.all, e.demotions.save = slices.Clone(config.Demotions), config.SaveDemotions
	if e.builders, err = parseBuilders(config.BuilderURLs); err != nil {
		return nil, err
	}
	if e.beacons, err = newPool(config.Beacons, config.DialBeacon, config.Network, e.bind, config.Logger); err != nil {
		return nil, err
	}
	peers := router.Peers{Self: config.Self, Group: group, Links: oneLane{config.Peers}, Violated: config.Violation}
	if links, hasLanes := config.Peers.(router.Links); hasLanes {
		peers.Links = links
	}
	if peers.Violated == nil {
		peers.Violated = func(int, error) {}
	}
	e.router = router.New(peers, len(config.Validators), uint8(kindCount-1))
	e.schedule = schedule.New(e.beacons, config.Validators, config.Logger)
	e.inclusion = inclusion.New(e.beacons)
	if api := config.ValidatorAPI; api != nil {
		e.client = validatorapi.New(validatorapi.Config{
			Self: config.Self, Validators: api.Keys, Beacons: e.beacons, Schedule: e.schedule, Logger: config.Logger,
		})
	}
	return e, nil
}

// oneLane serves Peers that do not tell urgent from bulk.
type oneLane struct{ Peers }

func (l oneLane) SendUrgent(to int, payload []byte, expires time.Time) { l.Send(to, payload, expires) }
func (l oneLane) SendBulk(to int, payload []byte, expires time.Time)   { l.Send(to, payload, expires) }

func newPool(urls []string, dial beacon.Dialer, network Network, bind func(*eth.Spec) error, logger *slog.Logger,
) (*beacon.Pool, error) {
	return beacon.New(beacon.Config{
		URLs: urls, Dial: dial, Bind: bind, Logger: logger,
		GenesisForkVersion: network.GenesisForkVersion, GenesisValidatorsRoot: network.GenesisValidatorsRoot,
	})
}

func (e *Engine) bind(spec *eth.Spec) error {
	if err := e.config.Signer.Bind(spec.Chain); err != nil {
		// A signer that is unwell for this very reason has a fault of its own, and not another chain.
		if own, ok := e.config.Signer.(interface{ Health() error }); ok && errors.Is(err, own.Health()) {
			return &beacon.BindError{Cause: err}
		}
		return err
	}
	if recorded, ok := e.config.Signer.LastRecordedSlot(); ok {
		e.record.earlier = newEarlierRun(spec, recorded)
		e.inclusion.Resume(recorded)
	}
	return nil
}

// Run waits for a beacon node, and then does the duties until ctx ends. It fails if every beacon
// node turns out to be on another chain, or if the clock is set far back.
func (e *Engine) Run(ctx context.Context) error {
	defer e.tasks.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()

	e.tasks.Go(func() { e.beacons.Run(ctx) })
	if e.client != nil {
		e.tasks.Go(func() { e.client.Serve(ctx, e.config.ValidatorAPI.Listener) })
	}
	spec, err := e.beacons.WaitForSpec(ctx)
	if errors.Is(err, context.Canceled) {
		return nil
	} else if err != nil {
		return err
	}
	e.advanceTo(spec.CurrentSlot())
	e.tasks.Go(func() { e.schedule.Run(ctx) })
	e.prepareBeacons(ctx)
	e.eachSlot(ctx, spec.Scale(timing.Ready), func(slot phase0.Slot) {
		e.advanceTo(slot)
		_ = e.record.write(slot) // The error holds all signing, and shows in the status.
	})
	e.eachSlot(ctx, -spec.Scale(timing.CheckInclusion), func(slot phase0.Slot) { e.reportInclusion(ctx, slot) })
	for _, r := range routines(spec) {
		e.eachSlot(ctx, r.lead, func(slot phase0.Slot) {
			e.tasks.Go(func() { e.runDuty(ctx, r, slot) })
		})
	}
	return watchClock(ctx, spec)
}

// Receive takes a payload from another operator. An error means that the operator is faulty.
func (e *Engine) Receive(from int, payload []byte) error { return e.router.Receive(from, payload) }

// eachSlot calls do, lead before each slot. It leaves out slots that passed while the process was
// stopped, and never repeats one, even if the clock is set back.
func (e *Engine) eachSlot(ctx context.Context, lead time.Duration, do func(phase0.Slot)) {
	spec := e.beacons.Spec()
	e.tasks.Go(func() {
		for slot := spec.CurrentSlot(); await.Until(ctx, spec.Start(slot).Add(-lead)); slot++ {
			slot = max(slot, spec.CurrentSlot())
			do(slot)
		}
	})
}

// advanceTo forgets the slots whose duties have all expired.
func (e *Engine) advanceTo(slot phase0.Slot) {
	oldest := max(slot, longestLife+1) - longestLife - 1
	e.router.Advance(oldest, slot+horizon(e.beacons.Spec()))
	e.decided.ForgetBefore(oldest)
	e.client.ForgetBefore(oldest)
}

// hold returns the reason why nothing may be signed at the moment, or nil.
func (e *Engine) hold() error {
	if err := e.record.problem(); err != nil || e.config.Hold == nil {
		return err
	}
	return e.config.Hold()
}
