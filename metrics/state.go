package metrics

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
)

// State is a node's condition at the moment of a scrape.
type State struct {
	Self                         int
	Cluster, Network, Mode, Auth string
	Ready, SignerUsable          bool
	// Needed is how many operators it takes, and Spare how many more can fail.
	Needed, Spare int
	// Slot is nil, and the balance unknown, until a beacon node has answered.
	Slot      *uint64
	Operators []Operator
	Strangers uint64
	Beacons   []Beacon
	// Validators counts by status.
	Validators  map[string]int
	BalanceGwei uint64
	// Duties has every answer to whether duties are being done, of which one is true.
	Duties map[string]bool
	// Recent counts the validators' recent duties by result, and GapSlots the slots that could not be checked.
	Recent   map[string]int
	GapSlots uint64
	// ChoosesBlocks is false while they race.
	ChoosesBlocks bool
}

// Operator is a member of the cluster, this node included.
type Operator struct {
	Name, Version, Route          string
	Linked, Working, OtherCluster bool
	RoundTripSeconds              float64
	// ClockOffsetSeconds is nil while it is not known.
	ClockOffsetSeconds *float64
	// Refused counts by reason.
	Refused map[string]uint64
	// Dropped counts the messages for the operator that a full queue gave up.
	Dropped uint64
	// Demotions counts all that it has had, and DemotedBlocks the blocks until the present one ends.
	Demotions, DemotedBlocks int
}

// Beacon is a beacon node. Its Name must be unlike the others' and free of credentials.
type Beacon struct {
	Name, State, Version string
	Usable               bool
	HeadSlot             uint64
	LatencySeconds       float64
}

// stateCollector reads everything in one call, so that a scrape is consistent and nothing stale lingers.
type stateCollector struct {
	state func() State
	all   []*prometheus.Desc

	info, ready, signer, slot, needed, spare, strangers, validators, balance    *prometheus.Desc
	operator, linked, working, otherCluster, roundTrip, clock, refused, dropped *prometheus.Desc
	duties, recent, gaps, choice, demotions, demoted                            *prometheus.Desc
	beacon, usable, head, latency                                               *prometheus.Desc
}

func newStateCollector(state func() State) *stateCollector {
	c := &stateCollector{state: state}
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		c.all = append(c.all, prometheus.NewDesc(name, help, labels, nil))
		return c.all[len(c.all)-1]
	}
	// Prometheus set-ups often attach a label named cluster to every series, so the hash goes by another.
	c.info = describe("dvnode_info",
		"Always 1. Says which operator of which cluster this node is.",
		"auth", "cluster_hash", "mode", "network", "operator", "version")
	c.ready = describe("dvnode_ready", "1 while /readyz passes.")
	c.signer = describe("dvnode_signer_usable",
		"0 while the slashing database cannot be written or the remote signer does not answer.")
	c.slot = describe("dvnode_slot", "The present slot by this machine's clock.")
	c.needed = describe("dvnode_operators_needed", "How many working operators the duties take.")
	c.spare = describe("dvnode_operators_spare", "How many more operators can fail. Negative if too many have.")
	c.operator = describe("dvnode_operator_info",
		"Always 1. An operator's name, its version, and the route to it.", "name", "operator", "route", "version")
	c.linked = describe("dvnode_operator_linked", "1 while frames can reach the operator.", "operator")
	c.working = describe("dvnode_operator_working",
		"1 while the operator is linked, reports no trouble, and signs.", "operator")
	c.otherCluster = describe("dvnode_operator_other_cluster",
		"1 while the operator holds another cluster file.", "operator")
	c.roundTrip = describe("dvnode_operator_round_trip_seconds", "The round trip to a linked operator.", "operator")
	c.clock = describe("dvnode_operator_clock_offset_seconds",
		"How far the operator's clock is ahead of this machine's.", "operator")
	c.refused = describe("dvnode_operator_refused_total",
		"Frames and payloads from the operator that were refused.", "operator", "reason")
	c.dropped = describe("dvnode_operator_dropped_total",
		"Messages for the operator that were given up because its queue was full.", "operator")
	c.strangers = describe("dvnode_strangers_refused_total",
		"Connections refused because they came from outside the cluster.")
	c.beacon = describe("dvnode_beacon_info",
		"Always 1. A beacon node's state and version.", "beacon", "state", "version")
	c.usable = describe("dvnode_beacon_usable",
		"1 while the beacon node answers, is synced and has its execution client.", "beacon")
	c.head = describe("dvnode_beacon_head_slot", "The slot of the beacon node's head.", "beacon")
	c.latency = describe("dvnode_beacon_latency_seconds",
		"How long the beacon node took over its last health check.", "beacon")
	c.validators = describe("dvnode_validators", "Validators by their status on the chain.", "status")
	c.balance = describe("dvnode_validators_balance_gwei", "The sum of the validators' balances.")
	c.duties = describe("dvnode_duties_state",
		"1 for the answer to whether duties are being done, and 0 for the others.", "state")
	c.recent = describe("dvnode_recent_duties",
		"Validators' duties of the last 96 slots, as the status page counts them.", "result")
	c.gaps = describe("dvnode_unchecked_slots",
		"Slots in recent gaps, whose duties could not be checked against the chain.")
	c.choice = describe("dvnode_block_choice",
		"1 once blocks are chosen by their value, and 0 while the quickest wins.")
	c.demotions = describe("dvnode_operator_demotions_total",
		"Times that the operator was demoted for a bad block. A restart keeps the count.", "operator")
	c.demoted = describe("dvnode_operator_demoted_blocks",
		"For how many more of the cluster's blocks the operator is demoted.", "operator")
	return c
}

// Describe implements prometheus.Collector.
func (c *stateCollector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.all {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (c *stateCollector) Collect(out chan<- prometheus.Metric) {
	send := func(kind prometheus.ValueType, desc *prometheus.Desc, value float64, labels ...string) {
		// A label that is not UTF-8 costs its own series, and not the scrape.
		if metric, err := prometheus.NewConstMetric(desc, kind, value, labels...); err == nil {
			out <- metric
		}
	}
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		send(prometheus.GaugeValue, desc, value, labels...)
	}
	s := c.state()
	gauge(c.info, 1, s.Auth, s.Cluster, s.Mode, s.Network, strconv.Itoa(s.Self), s.Operators[s.Self].Version)
	gauge(c.ready, bit(s.Ready))
	gauge(c.signer, bit(s.SignerUsable))
	gauge(c.choice, bit(s.ChoosesBlocks))
	gauge(c.needed, float64(s.Needed))
	gauge(c.spare, float64(s.Spare))
	send(prometheus.CounterValue, c.strangers, float64(s.Strangers))
	for i, o := range s.Operators {
		number := strconv.Itoa(i)
		gauge(c.operator, 1, o.Name, number, o.Route, o.Version)
		gauge(c.linked, bit(o.Linked), number)
		gauge(c.working, bit(o.Working), number)
		gauge(c.otherCluster, bit(o.OtherCluster), number)
		send(prometheus.CounterValue, c.dropped, float64(o.Dropped), number)
		send(prometheus.CounterValue, c.demotions, float64(o.Demotions), number)
		gauge(c.demoted, float64(o.DemotedBlocks), number)
		if o.RoundTripSeconds > 0 {
			gauge(c.roundTrip, o.RoundTripSeconds, number)
		}
		if o.ClockOffsetSeconds != nil {
			gauge(c.clock, *o.ClockOffsetSeconds, number)
		}
		for reason, count := range o.Refused {
			send(prometheus.CounterValue, c.refused, float64(count), number, reason)
		}
	}
	for _, b := range s.Beacons {
		gauge(c.beacon, 1, b.Name, b.State, b.Version)
		gauge(c.usable, bit(b.Usable), b.Name)
		gauge(c.head, float64(b.HeadSlot), b.Name)
		gauge(c.latency, b.LatencySeconds, b.Name)
	}
	for status, count := range s.Validators {
		gauge(c.validators, float64(count), status)
	}
	for state, holds := range s.Duties {
		gauge(c.duties, bit(holds), state)
	}
	for result, count := range s.Recent {
		gauge(c.recent, float64(count), result)
	}
	if s.Slot != nil {
		gauge(c.slot, float64(*s.Slot))
		gauge(c.gaps, float64(s.GapSlots))
	}
	if s.Slot != nil && len(s.Validators) > 0 {
		gauge(c.balance, float64(s.BalanceGwei))
	}
}

func bit(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
