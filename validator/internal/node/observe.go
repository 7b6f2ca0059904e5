package node

import (
	"time"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/metrics"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// observer hands what became of each duty to the metrics, the journal and the node's user.
type observer struct{ *Node }

func (o observer) DutyEnded(report duties.Report) {
	slotStart := time.Now().Add(-report.Finished)
	if report.Outcome == duties.Missed && o.doppelganger.WatchedSince(slotStart) { // It was held back on purpose.
		report.Outcome, report.Due, report.Lost, report.Cause = duties.Skipped, 0, 0, ""
	}
	duty := metrics.Duty{
		Kind: report.Kind.String(), Outcome: report.Outcome.String(),
		Signed: max(0, report.Due-report.Lost), Lost: report.Lost,
		Refused: report.Refusals, SignFailed: report.SignError != nil && report.Refusals == 0,
		Signers: report.Signers, BadShares: report.BadShares,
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
	o.journal.DutyEnded(report)
	if o.config.Observer != nil {
		o.config.Observer.DutyEnded(report)
	}
}

func (o observer) InclusionKnown(inclusion duties.Inclusion) {
	o.metrics.ObserveInclusion(inclusion.Kind.String(), inclusion.Included, inclusion.Missed, inclusion.Delay)
	o.journal.InclusionKnown(inclusion)
	if o.config.Observer != nil {
		o.config.Observer.InclusionKnown(inclusion)
	}
}

func (n *Node) newMetrics() *metrics.Metrics {
	config := metrics.Config{
		Operators:     len(n.keys.Cluster.Operators),
		IncludedKinds: []string{duties.Attestation.String(), duties.Block.String()},
		State:         n.metricsState,
	}
	for kind := duties.Attestation; kind <= duties.Registration; kind++ {
		config.Kinds = append(config.Kinds, kind.String())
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
		Ready: s.Ready, SignerUsable: !s.Warns(status.KeySigner), Needed: s.Cluster.Needed, Spare: s.Spare, Strangers: s.Strangers,
		Validators: s.Validators.ByStatus, BalanceGwei: s.Validators.BalanceGwei,
	}
	if s.Chain != nil {
		state.Slot = &s.Chain.Slot
	}
	for _, o := range s.Operators {
		state.Operators = append(state.Operators, metrics.Operator{
			Name: o.Name, Version: o.Version, Route: o.Route, Linked: o.Linked, Working: o.Working(), OtherCluster: o.OtherCluster,
			RoundTripSeconds: o.RoundTripSeconds, ClockOffsetSeconds: o.ClockOffsetSeconds, Refused: o.Refused, Dropped: o.Dropped,
		})
	}
	for _, b := range s.Beacons {
		state.Beacons = append(state.Beacons, metrics.Beacon{
			Name: b.Name, State: b.State, Version: b.Version, Usable: b.Usable(), HeadSlot: b.HeadSlot, LatencySeconds: b.LatencySeconds,
		})
	}
	return state
}
