package duties

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/signer"
)

// Status is an Engine's state at one moment.
type Status struct {
	// Problem says why this operator cannot do its full part, the state of its links aside.
	Problem error
	// Warning announces a scheduled fork that this build does not know.
	Warning string
	// ValidatorClient says what is wrong with the operator's validator client, if it has one. A fault that
	// keeps the operator from signing is also its Problem.
	ValidatorClient error
	// Chain is nil, and all below but Beacons is empty, until a beacon node has answered.
	Chain *signer.Chain
	// Slot is the present slot, and 0 before genesis.
	Slot    phase0.Slot
	Fork    string
	Beacons []BeaconStatus
	// Validators counts by the Beacon API's status names; "unknown" ones are not on the chain.
	Validators map[string]int
	Balance    phase0.Gwei
	Proposals  []Proposal
	// Scheduled says that the present duties are known. Until then, an empty Proposals means nothing.
	Scheduled bool
	// Gaps has the latest slots whose duties could not be checked against the chain.
	Gaps []Gap
	// Demotions has each operator that has ever been demoted. It is filled in from the start.
	Demotions []Demotion
}

// BeaconStatus is the state of one beacon node.
type BeaconStatus struct {
	// Name is the node's host and port, without credentials or path.
	Name string
	// State is "ok", "unreachable", "syncing", "optimistic", "el_offline" or "wrong_chain".
	State string
	// Problem is a sentence that names the node and what is wrong with it, or nil.
	Problem error
	// Version is the node's own text.
	Version  string
	HeadSlot phase0.Slot
	Latency  time.Duration
	// Usable is set if duties may rest on the node. One that is not "ok" may be, and is asked last.
	Usable bool
}

// Proposal is a block that one of the validators is to propose.
type Proposal struct {
	Slot  phase0.Slot
	Index phase0.ValidatorIndex
}

// Status returns the present state. Its cost grows with the number of validators.
func (e *Engine) Status() Status {
	status := Status{Problem: e.beacons.Problem(), Demotions: e.demotions.list()}
	for _, health := range e.beacons.Health() {
		status.Beacons = append(status.Beacons, beaconStatus(health))
	}
	spec := e.beacons.Spec()
	if spec == nil {
		return status
	}
	status.Chain = new(spec.Chain)
	status.Slot = spec.CurrentSlot()
	status.Fork = spec.ForkName(status.Slot)
	status.Warning = spec.UnknownFork()
	status.Problem = cmp.Or(e.hold(), status.Problem, e.notReady(status.Slot))
	var fatal bool
	if fatal, status.ValidatorClient = e.client.Health(spec); fatal {
		status.Problem = cmp.Or(status.Problem, status.ValidatorClient)
	}

	status.Scheduled, status.Gaps = e.schedule.Problem(status.Slot) == nil, e.gaps()
	status.Validators = map[string]int{}
	for _, validator := range e.schedule.Validators() {
		status.Validators[validator.State.String()]++
		status.Balance += validator.Balance
	}
	for _, duty := range e.schedule.ProposalsFrom(status.Slot) {
		status.Proposals = append(status.Proposals, Proposal{Slot: duty.Slot, Index: duty.Index})
	}
	return status
}

func (e *Engine) notReady(slot phase0.Slot) error {
	if err := e.schedule.Problem(slot); err != nil {
		return err
	}
	if earlier := e.record.earlier; earlier.covers(slot) {
		for earlier.covers(slot + 1) {
			slot++
		}
		return fmt.Errorf("after a restart this operator only follows the others until slot %d is over", slot)
	}
	return nil
}

// Validator returns a validator's index and state, which is unknown while it is not on the chain.
func (e *Engine) Validator(validator int) (phase0.ValidatorIndex, apiv1.ValidatorState) {
	known := e.schedule.Validators()[validator]
	return known.Index, known.State
}

// ProbeBeacon asks one beacon node how it is. An error means that the URL cannot be used at all.
func ProbeBeacon(ctx context.Context, url string, network Network) (BeaconStatus, error) {
	bindNothing := func(*eth.Spec) error { return nil }
	pool, err := newPool([]string{url}, nil, network, bindNothing, slog.New(slog.DiscardHandler))
	if err != nil {
		return BeaconStatus{}, err
	}
	return beaconStatus(pool.Probe(ctx)[0]), nil
}

func beaconStatus(h beacon.Health) BeaconStatus {
	return BeaconStatus{
		Name: h.Name, State: string(h.State), Problem: h.Problem,
		Version: h.Version, HeadSlot: h.HeadSlot, Latency: h.Latency, Usable: h.Usable,
	}
}
