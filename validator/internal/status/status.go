// Package status is a node's picture of its cluster, and what follows from it.
//
// The log, the page, the metrics and the status and doctor commands all read
// this one model, so that they cannot disagree about a cause.
package status

import (
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/alea-dv/dvnode/validator/internal/stored"
)

// Header begins the JSON form of [Status]. Fields are added without a new version.
func Header() stored.Header { return stored.Header{Format: "dvnode-status", Version: 1} }

// Status is everything that a node knows at one moment. Its text has passed through [Clean].
type Status struct {
	stored.Header
	Time     time.Time `json:"time"`
	Started  time.Time `json:"started"`
	Self     int       `json:"self"`
	Graffiti string    `json:"graffiti"`
	Cluster  Cluster   `json:"cluster"`
	// Chain is nil until a beacon node has answered.
	Chain          *Chain     `json:"chain"`
	Operators      []Operator `json:"operators"`
	Beacons        []Beacon   `json:"beacons"`
	Validators     Validators `json:"validators"`
	Proposals      []Proposal `json:"proposals"`
	ProposalsKnown bool       `json:"proposals_known"`
	Slots          []Slot     `json:"slots"`
	Blocks         Blocks     `json:"blocks"`
	// Record is nil until a beacon node has answered.
	Record *Record `json:"record"`
	// WatchEnds is when the doppelganger watch is due to end, or nil.
	WatchEnds *time.Time `json:"watch_ends,omitempty"`
	Settings  Settings   `json:"settings"`
	// ValidatorAPI is the address at which the operator's own validator client signs, if it has one.
	ValidatorAPI string `json:"validator_api,omitempty"`
	// Approvals has a line for each exit and change of the settings that is under way.
	Approvals []string `json:"approvals"`
	// Strangers counts the connections refused because they came from outside the cluster.
	Strangers uint64 `json:"strangers_refused"`
	// Warnings are the findings that the node's parts make themselves.
	Warnings []Finding `json:"-"`

	Verdict
}

// Cluster is what the cluster file fixes.
type Cluster struct {
	// Hash is the first part of the cluster file's hash.
	Hash    string `json:"hash"`
	Network string `json:"network"`
	Mode    string `json:"mode"`
	Auth    string `json:"auth"`
	// Needed is n-f, the number of operators without which duties stop.
	Needed int `json:"needed"`
}

// Settings is what the operators last agreed that blocks ask for.
type Settings struct {
	FeeRecipient string `json:"fee_recipient"`
	GasLimit     uint64 `json:"gas_limit"`
	// Overridden counts the validators that have settings of their own.
	Overridden int `json:"overridden"`
}

// Chain is where the chain's clock stands.
type Chain struct {
	Genesis       time.Time `json:"genesis"`
	Fork          string    `json:"fork"`
	Slot          uint64    `json:"slot"`
	SlotSeconds   float64   `json:"slot_seconds"`
	SlotsPerEpoch uint64    `json:"slots_per_epoch"`
}

// Operator is one member of the cluster, as this node sees it.
type Operator struct {
	Number int    `json:"number"`
	Name   string `json:"name"`
	// Linked is true for this node itself, and for a peer that frames can reach.
	Linked bool   `json:"linked"`
	Route  string `json:"route"`
	// LinkError is why the operator has no link of its own.
	LinkError    string `json:"link_error,omitempty"`
	OtherCluster bool   `json:"other_cluster"`
	Version      string `json:"version"`
	// Problem is the operator's own word on why it cannot do its full part.
	Problem          string  `json:"problem,omitempty"`
	RoundTripSeconds float64 `json:"round_trip_seconds"`
	// ClockOffsetSeconds is how far its clock is ahead of this node's, or nil if that is not known.
	ClockOffsetSeconds *float64 `json:"clock_offset_seconds"`
	// Signing is the part of the recent duties for which its partial signatures came in time, or nil without any.
	Signing *float64 `json:"signing_ratio"`
	// BadShares counts the recent duties for which it sent a wrong partial signature.
	BadShares int `json:"bad_shares"`
	// Refused counts what was refused from it since the start, by reason.
	Refused map[string]uint64 `json:"refused,omitempty"`
	// Dropped counts the messages for it that a full queue gave up since the start.
	Dropped uint64 `json:"dropped,omitempty"`
	// Watching says that its only problem is the doppelganger watch.
	Watching bool `json:"watching"`
	// Silent says that it reports no trouble, and yet gave no partial signature for the latest attestations.
	Silent bool `json:"silent"`
	// Builder says whether it accepts builders' blocks, and is nil if that is not known.
	Builder *bool `json:"builder"`
	// Outdated says that it runs the first release, which tells no such thing.
	Outdated bool `json:"-"`

	// Outcomes and Sees are what a peer says of the latest duties, and of the duties as a whole.
	Outcomes Outcomes `json:"-"`
	Sees     State    `json:"-"`
}

// These begin an operator's Problem, in every release.
const (
	ProblemBeacon   = "its beacon node is "
	ProblemSigner   = "it cannot sign, for want of its slashing database or remote signer"
	ProblemWatching = "nothing is signed until the doppelganger watch"
)

// Working reports whether the operator can be counted on for the next duty.
func (o Operator) Working() bool { return o.Linked && o.Problem == "" && !o.Silent }

// String names the operator in a sentence.
func (o Operator) String() string {
	label := fmt.Sprintf("operator %d", o.Number)
	if strings.EqualFold(strings.ReplaceAll(o.Name, "-", " "), label) {
		return label
	}
	return fmt.Sprintf("%s (%s)", label, o.Name)
}

// Beacon is one of this operator's beacon nodes.
type Beacon struct {
	// Name is the host and port, never the credentials or the path.
	Name string `json:"name"`
	// State is "ok", "unreachable", "syncing", "optimistic", "el_offline" or "wrong_chain".
	State          string  `json:"state"`
	Problem        string  `json:"problem,omitempty"`
	Version        string  `json:"version"`
	HeadSlot       uint64  `json:"head_slot"`
	LatencySeconds float64 `json:"latency_seconds"`
	// LastResort is set if the node is not "ok", but is used when no other is.
	LastResort bool `json:"last_resort,omitempty"`
}

// Usable reports whether duties may rest on this beacon node.
func (b Beacon) Usable() bool { return b.State == "ok" || b.LastResort }

// Validators sums up the cluster's validators.
type Validators struct {
	Total int `json:"total"`
	// ByStatus counts by the Beacon API's status names; "unknown" ones are not on the chain.
	ByStatus    map[string]int `json:"by_status"`
	BalanceGwei uint64         `json:"balance_gwei"`
	// Coin is what is staked, if that is not ETH, and CoinGwei how much of the balance makes one.
	Coin     string `json:"coin,omitempty"`
	CoinGwei uint64 `json:"coin_gwei,omitempty"`
	// Known is false, and the statuses and the balance mean nothing, until a beacon node has told them.
	Known bool `json:"known"`
}

// Proposal is a block that one of the validators is to propose.
type Proposal struct {
	Slot           uint64    `json:"slot"`
	ValidatorIndex uint64    `json:"validator_index"`
	Time           time.Time `json:"time"`
}

// Limits on the text of other parties.
const (
	MaxLabel    = 80
	MaxSentence = 500
)

// Clean makes another party's text fit for a terminal, a log line or a label:
// valid UTF-8 on one line, with nothing that steers a display, and at most limit characters.
func Clean(text string, limit int) string {
	var clean []rune
	for _, r := range text {
		if len(clean) == limit {
			clean[limit-1] = '…'
			break
		}
		if !unicode.IsPrint(r) {
			r = ' '
		}
		clean = append(clean, r)
	}
	return strings.TrimSpace(string(clean))
}

// Sentence returns an error's clean text, and nothing for nil.
func Sentence(err error) string {
	if err == nil {
		return ""
	}
	return Clean(err.Error(), MaxSentence)
}

// Count writes a number with its noun, as in "1 operator" and "3 operators".
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// List joins words as in "a, b and c".
func List(words []string) string {
	if len(words) < 2 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:len(words)-1], ", ") + " and " + words[len(words)-1]
}
