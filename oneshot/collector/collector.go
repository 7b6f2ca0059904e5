// Package collector measures a [oneshot.Engine] for Prometheus.
package collector

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/alea-dv/dvnode/oneshot"
)

// Collector is a [prometheus.Collector]. Register it, and give the engine its Hooks.
type Collector struct {
	decided                             *prometheus.HistogramVec
	expired, muted, violations, dropped *prometheus.CounterVec
}

// New returns a Collector whose metrics begin with oneshot_.
func New() *Collector {
	counter := func(name, help, label string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
	}
	return &Collector{
		decided: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "oneshot_decision_seconds", Help: "Time from an instance's start to its decision.",
			Buckets: prometheus.ExponentialBuckets(0.0025, 2, 13),
		}, []string{"kind", "path"}),
		expired: counter("oneshot_expired_total", "Instances that ended without a decision.", "kind"),
		muted: counter("oneshot_muted_total",
			"Instances in which this operator only learned, after a restart or a failed write.", "kind"),
		violations: counter("oneshot_violations_total", "Messages that no correct peer sends.", "peer"),
		dropped: counter("oneshot_dropped_messages_total",
			"Early messages that made room for the same peer's newer ones.", "peer"),
	}
}

// Hooks is for [oneshot.EngineConfig].
func (c *Collector) Hooks() oneshot.Hooks {
	kind := func(name oneshot.Name) string { return strconv.Itoa(int(name.Kind)) }
	return oneshot.Hooks{
		Decided: func(name oneshot.Name, decision oneshot.Decision, took time.Duration) {
			c.decided.WithLabelValues(kind(name), decision.Path.String()).Observe(took.Seconds())
		},
		Expired:  func(name oneshot.Name) { c.expired.WithLabelValues(kind(name)).Inc() },
		Muted:    func(name oneshot.Name, _ error) { c.muted.WithLabelValues(kind(name)).Inc() },
		Violated: func(peer int, _ error) { c.violations.WithLabelValues(strconv.Itoa(peer)).Inc() },
		Dropped:  func(peer, messages int) { c.dropped.WithLabelValues(strconv.Itoa(peer)).Add(float64(messages)) },
	}
}

func (c *Collector) parts() []prometheus.Collector {
	return []prometheus.Collector{c.decided, c.expired, c.muted, c.violations, c.dropped}
}

// Describe implements [prometheus.Collector].
func (c *Collector) Describe(descriptions chan<- *prometheus.Desc) {
	for _, part := range c.parts() {
		part.Describe(descriptions)
	}
}

// Collect implements [prometheus.Collector].
func (c *Collector) Collect(metrics chan<- prometheus.Metric) {
	for _, part := range c.parts() {
		part.Collect(metrics)
	}
}
