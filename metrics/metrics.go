// Package metrics is what a node tells Prometheus. The folder also holds the
// Grafana dashboards and the alert rules that read these metrics.
//
// No label grows with the number of validators.
package metrics

import (
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Config names the label values that are known in advance. Their counters
// start at zero, because Prometheus sees no rise in a counter that is born at one.
type Config struct {
	Operators              int
	Kinds, Outcomes, Paths []string
	// IncludedKinds are the kinds of duty that are followed onto the chain.
	IncludedKinds []string
	// JudgedKinds are the kinds of duty that get a [Result].
	JudgedKinds []string
	// State is called for each scrape.
	State func() State
}

// Duty is how one kind of duty went in one slot.
type Duty struct {
	Kind, Outcome string
	// Signed, Lost and Refused count messages. Refused ones are those that slashing protection stopped here.
	Signed, Lost, Refused int
	// SignFailed says that this operator could not sign, for a reason other than a refusal.
	SignFailed bool
	// Stages is the time spent in each stage that the duty passed.
	Stages map[string]time.Duration
	// Finished is the time from the slot's start to the duty's end, and zero if it was missed or ran ahead.
	Finished time.Duration
	// Path is how consensus was reached, or empty if none was. Leader is negative if nobody led.
	Path           string
	Leader, Rounds int
	// Signers are the operators whose shares came in time, and BadShares those who sent wrong ones.
	Signers, BadShares []int
}

// Result is what finally became of a slot's duties of one kind, in the cluster as a whole.
type Result struct {
	Kind string
	// Done, Missed and Unknown count validators' messages.
	Done, Missed, Unknown int
	// SatOut says that this operator gave no partial signatures.
	SatOut bool
}

// Block is one that the cluster decided on. Unless it was Chosen, only FromBuilder is known.
type Block struct {
	Chosen, FromBuilder      bool
	Operator                 int
	ValueGwei, BestClaimGwei uint64
}

// Metrics holds one node's collectors, in a registry of their own.
type Metrics struct {
	registry *prometheus.Registry

	duties, messages, inclusions, decisions, leaders, shares, badShares *prometheus.CounterVec
	results, satOut                                                     *prometheus.CounterVec
	blocks, blockValue                                                  *prometheus.CounterVec
	bestClaims                                                          prometheus.Counter
	stages, finished                                                    *prometheus.HistogramVec
	rounds, inclusionDelay                                              prometheus.Observer
	exchanges, refusals, signFailures                                   prometheus.Counter
}

// New returns a node's metrics.
func New(config Config) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(newStateCollector(config.State), collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	histograms := func(name, help string, buckets []float64, labels ...string) *prometheus.HistogramVec {
		return with.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, labels)
	}
	m := &Metrics{
		registry: registry,
		duties: counters("dvnode_duties_total",
			"Duties by their outcome at this operator, one for each slot and kind whatever the number of validators.",
			"kind", "outcome"),
		messages: counters("dvnode_duty_messages_total",
			"Validators' messages that were signed or lost.", "kind", "result"),
		stages: histograms("dvnode_duty_stage_seconds",
			"Time in each stage of a duty: fetch, decide, sign, exchange, submit.",
			[]float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5}, "kind", "stage"),
		finished: histograms("dvnode_duty_finished_seconds", "Time from the slot's start until a duty was done.",
			[]float64{.1, .25, .5, 1, 1.5, 2, 3, 4, 4.5, 5, 6, 8, 8.5, 9, 10, 12}, "kind"),
		inclusions: counters("dvnode_inclusions_total",
			"Signed attestations and blocks that the chain included or missed.", "kind", "result"),
		inclusionDelay: histograms("dvnode_inclusion_delay_slots",
			"Slots until the last of a slot's attestations was in a block.",
			[]float64{1, 2, 3, 5, 8, 16, 32}).WithLabelValues(),
		decisions: counters("dvnode_consensus_decisions_total",
			"Decisions by the way in which they were reached.", "path"),
		rounds: histograms("dvnode_consensus_aba_rounds", "Rounds of binary agreement that a decision took.",
			[]float64{0, 1, 2, 3, 5, 8, 13}).WithLabelValues(),
		leaders: counters("dvnode_consensus_wins_total",
			"Decisions for this operator's proposal, among those that had a leader.", "operator"),
		exchanges: counters("dvnode_share_exchanges_total",
			"Duties for which partial signatures were collected.").WithLabelValues(),
		shares: counters("dvnode_operator_shares_total",
			"Duties for which the operator's partial signatures came in time.", "operator"),
		badShares: counters("dvnode_operator_bad_shares_total",
			"Duties for which the operator sent a wrong partial signature.", "operator"),
		refusals: counters("dvnode_slashing_refusals_total",
			"Messages that slashing protection refused to sign.").WithLabelValues(),
		signFailures: counters("dvnode_signing_failures_total",
			"Duties that this operator could not sign, refusals aside.").WithLabelValues(),
		results: counters("dvnode_validator_duties_total",
			"Validators' duties by their final result for the cluster, whether or not this operator took part.",
			"kind", "result"),
		satOut: counters("dvnode_validator_duties_sat_out_total",
			"Validators' duties that the others did without this operator.", "kind"),
		blocks: counters("dvnode_blocks_total",
			"Decided blocks, by the operator that offered them and where their payload came from.",
			"operator", "payload"),
		blockValue: counters("dvnode_block_value_gwei_total",
			"What the operator claimed for those of its blocks that were chosen.", "operator"),
		bestClaims: counters("dvnode_block_best_claim_gwei_total",
			"The sum of the highest claim, true or not, for each chosen block.").WithLabelValues(),
	}
	m.startAtZero(config)
	return m
}

func (m *Metrics) startAtZero(config Config) {
	for _, kind := range config.Kinds {
		for _, outcome := range config.Outcomes {
			m.duties.WithLabelValues(kind, outcome)
		}
		m.messages.WithLabelValues(kind, "signed")
		m.messages.WithLabelValues(kind, "lost")
	}
	for _, kind := range config.IncludedKinds {
		m.ObserveInclusion(kind, 0, 0, 0)
	}
	for _, kind := range config.JudgedKinds {
		m.ObserveResult(Result{Kind: kind})
	}
	for _, path := range config.Paths {
		m.decisions.WithLabelValues(path)
	}
	for operator := range config.Operators {
		for _, counter := range []*prometheus.CounterVec{m.leaders, m.shares, m.badShares, m.blockValue} {
			counter.WithLabelValues(strconv.Itoa(operator))
		}
		m.blocks.WithLabelValues(strconv.Itoa(operator), "local")
		m.blocks.WithLabelValues(strconv.Itoa(operator), "builder")
	}
}

// ObserveDuty counts a duty that has ended.
func (m *Metrics) ObserveDuty(duty Duty) {
	m.duties.WithLabelValues(duty.Kind, duty.Outcome).Inc()
	m.messages.WithLabelValues(duty.Kind, "signed").Add(float64(duty.Signed))
	m.messages.WithLabelValues(duty.Kind, "lost").Add(float64(duty.Lost))
	m.refusals.Add(float64(duty.Refused))
	if duty.SignFailed {
		m.signFailures.Inc()
	}
	for stage, took := range duty.Stages {
		if took > 0 {
			m.stages.WithLabelValues(duty.Kind, stage).Observe(took.Seconds())
		}
	}
	if duty.Finished > 0 {
		m.finished.WithLabelValues(duty.Kind).Observe(duty.Finished.Seconds())
	}
	if duty.Path != "" {
		m.decisions.WithLabelValues(duty.Path).Inc()
		m.rounds.Observe(float64(duty.Rounds))
		if duty.Leader >= 0 {
			m.leaders.WithLabelValues(strconv.Itoa(duty.Leader)).Inc()
		}
	}
	if len(duty.Signers) > 0 {
		m.exchanges.Inc()
	}
	for _, operator := range duty.Signers {
		m.shares.WithLabelValues(strconv.Itoa(operator)).Inc()
	}
	for _, operator := range duty.BadShares {
		m.badShares.WithLabelValues(strconv.Itoa(operator)).Inc()
	}
}

// ObserveBlock counts a decided block.
func (m *Metrics) ObserveBlock(b Block) {
	operator, payload := "unknown", "local"
	if b.FromBuilder {
		payload = "builder"
	}
	if b.Chosen {
		operator = strconv.Itoa(b.Operator)
		m.blockValue.WithLabelValues(operator).Add(float64(b.ValueGwei))
		m.bestClaims.Add(float64(b.BestClaimGwei))
	}
	m.blocks.WithLabelValues(operator, payload).Inc()
}

// ObserveInclusion counts what the chain made of a slot's signed messages. A delay of zero is not recorded.
func (m *Metrics) ObserveInclusion(kind string, included, missed int, delay uint64) {
	m.inclusions.WithLabelValues(kind, "included").Add(float64(included))
	m.inclusions.WithLabelValues(kind, "missed").Add(float64(missed))
	if delay > 0 {
		m.inclusionDelay.Observe(float64(delay))
	}
}

// ObserveResult counts duties whose result is final.
func (m *Metrics) ObserveResult(r Result) {
	m.results.WithLabelValues(r.Kind, "done").Add(float64(r.Done))
	m.results.WithLabelValues(r.Kind, "missed").Add(float64(r.Missed))
	m.results.WithLabelValues(r.Kind, "unknown").Add(float64(r.Unknown))
	if satOut := m.satOut.WithLabelValues(r.Kind); r.SatOut {
		satOut.Add(float64(r.Done))
	}
}

// Handler serves the metrics to Prometheus.
func (m *Metrics) Handler() http.Handler {
	// A compressor would cost more memory than the few kilobytes that it saves are worth.
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8, DisableCompression: true})
}
