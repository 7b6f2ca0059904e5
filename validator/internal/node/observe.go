package node

import (
	"errors"
	"time"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/metrics"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/validator/internal/journal"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// observer hands what became of each duty to the metrics, the journal and the node's user.
type observer struct{ *Node }

func (o observer) DutyEnded(report duties.Report) {
	if report.Outcome == duties.Skipped && report.Kind == duties.PayloadAttestation {
		o.journal.NoBlock(report.Slot)
	}
	slotStart := time.Now().Add(-report.Finished)
	if report.Outcome == duties.Missed && o.doppelganger.WatchedSince(slotStart) { // It was held back on purpose.
		report.Outcome, report.Due, report.Lost, report.Cause = duties.Skipped, 0, 0, ""
	}
	if report.Refusals > 0 && o.sitsOut(report.Slot) {
		report.Refusals, report.SignError = 0, journal.ErrSatOut
	}
	duty := metrics.Duty{
		Kind: report.Kind.String(), Outcome: report.Outcome.String(),
		Signed: max(0, report.Due-report.Lost), Lost: report.Lost,
		Refused:    report.Refusals,
		SignFailed: report.SignError != nil && report.Refusals == 0 && !errors.Is(report.SignError, journal.ErrSatOut),
		Signers:    report.Signers, BadShares: report.BadShares,
		Stages: map[string]time.Duration{
			"fetch": report.Stages.Fetch, "decide": report.Stages.Decide, "sign": report.Stages.Sign,
			"exchange": report.Stages.Exchange, "submit": report.Stages.Submit,
		},
	}
	if report.Outcome == duties.Done {
		duty.Finished = report.Finished
	}
	if d := report.Decision; d != nil {
		duty.Path, duty.Leader, duty.Rounds = d.Path.String(), d.Leader, d.Rounds
	}
	o.metrics.ObserveDuty(duty)
	if b := report.Block; b != nil {
		o.metrics.ObserveBlock(metrics.Block{
			Chosen: b.Chosen, Operator: b.Owner, FromBuilder: b.FromBuilder,
			ValueGwei: uint64(b.Worth), BestClaimGwei: uint64(b.Best),
		})
	}
	o.journal.DutyEnded(report)
	if o.config.Observer != nil {
		o.config.Observer.DutyEnded(report)
	}
}

func (o observer) InclusionKnown(inclusion duties.Inclusion) {
	o.metrics.ObserveInclusion(inclusion.Kind.String(), inclusion.Included, inclusion.Missed, inclusion.Delay)
	if o.config.Observer != nil {
		o.config.Observer.InclusionKnown(inclusion)
	}
}

// audited takes the chain's word on each validator's attestation or block.
func (o observer) audited(audit duties.Audit) {
	chain := o.clock()
	if o.doppelganger.WatchedSince(chain.Genesis.Add(time.Duration(audit.Slot) * chain.SlotDuration)) {
		return
	}
	if cause := o.journal.Audited(audit); audit.Final {
		o.config.Logger.Debug("the chain's last word on a duty", "slot", uint64(audit.Slot),
			"duty", audit.Kind.String(), "done", audit.Included, "missed", audit.Absent, "cause", cause)
	}
}

// count adds a duty whose result is final to the metrics.
func (n *Node) count(duty status.Duty) {
	n.metrics.ObserveResult(metrics.Result{
		Kind: duty.Kind, Done: duty.Done, Missed: duty.Missed, Unknown: duty.Due - duty.Done - duty.Missed,
		SatOut: duty.SatOut,
	})
}

func (n *Node) newMetrics() *metrics.Metrics {
	config := metrics.Config{
		Operators:     len(n.keys.Cluster.Operators),
		IncludedKinds: []string{duties.Attestation.String(), duties.Block.String()},
		State:         n.metricsState,
	}
	for kind := duties.Attestation; kind <= duties.BuilderAuth; kind++ {
		config.Kinds = append(config.Kinds, kind.String())
		if kind < duties.Randao {
			config.JudgedKinds = append(config.JudgedKinds, kind.String())
		}
	}
	for outcome := duties.Done; outcome <= duties.Skipped; outcome++ {
		config.Outcomes = append(config.Outcomes, outcome.String())
	}
	for path := oneshot.OneStep; path <= oneshot.Learned; path++ {
		config.Paths = append(config.Paths, path.String())
	}
	return metrics.New(config)
}

func (n *Node) metricsState() metrics.State {
	s := n.status()
	state := metrics.State{
		Self: s.Self, Cluster: s.Cluster.Hash, Network: s.Cluster.Network, Mode: s.Cluster.Mode, Auth: s.Cluster.Auth,
		Ready: s.Ready, SignerUsable: !s.Warns(status.KeySigner),
		Needed: s.Cluster.Needed, Spare: s.Spare, Strangers: s.Strangers,
		Validators: s.Validators.ByStatus, BalanceGwei: s.Validators.BalanceGwei,
	}
	if s.Chain != nil {
		state.Slot = &s.Chain.Slot
		state.Recent = map[string]int{
			"done": s.Record.Done, "missed": s.Record.Missed, "pending": s.Record.Pending, "unknown": s.Record.Unknown,
		}
		for _, gap := range s.Record.Gaps {
			state.GapSlots += gap.LastSlot + 1 - gap.FirstSlot
		}
	}
	state.Duties = map[string]bool{}
	for _, one := range status.States() {
		state.Duties[string(one)] = one == s.State
	}
	for _, o := range s.Operators {
		state.Operators = append(state.Operators, metrics.Operator{
			Name: o.Name, Version: o.Version, Route: o.Route, Linked: o.Linked, Working: o.Working(),
			OtherCluster: o.OtherCluster, Refused: o.Refused, Dropped: o.Dropped,
			RoundTripSeconds: o.RoundTripSeconds, ClockOffsetSeconds: o.ClockOffsetSeconds,
		})
	}
	state.ChoosesBlocks = s.Blocks.Rule == "choice"
	for _, d := range s.Blocks.Demotions {
		state.Operators[d.Operator].Demotions, state.Operators[d.Operator].DemotedBlocks = d.Times, d.BlocksLeft
	}
	for _, b := range s.Beacons {
		state.Beacons = append(state.Beacons, metrics.Beacon{
			Name: b.Name, State: b.State, Version: b.Version, Usable: b.Usable(), HeadSlot: b.HeadSlot,
			LatencySeconds: b.LatencySeconds,
		})
	}
	return state
}
