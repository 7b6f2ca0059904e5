package status

import (
	"fmt"
	"strings"
	"time"
)

// KeptSlots is how far back the record goes.
const KeptSlots = 96

// Record sums up the kept slots. A duty is one message of one validator.
type Record struct {
	FromSlot uint64 `json:"from_slot"`
	Done     int    `json:"done"`
	Missed   int    `json:"missed"`
	Pending  int    `json:"pending"`
	Unknown  int    `json:"unknown"`
	Gaps     []Gap  `json:"gaps"`

	// Excused is the last slot in which this node lacked something that it knows it needs.
	Excused uint64 `json:"-"`
	// ShortSince is the slot since which too few operators have been working, or nil.
	ShortSince *uint64 `json:"-"`
	// Recovered is the last slot in which such a time ended, or in which this node started.
	Recovered uint64 `json:"-"`
}

// Gap is a run of slots, both ends included, whose duties could not be checked against the chain.
type Gap struct {
	FirstSlot uint64 `json:"first_slot"`
	LastSlot  uint64 `json:"last_slot"`
}

// Slot is a recent slot that had duties.
type Slot struct {
	Slot   uint64    `json:"slot"`
	Time   time.Time `json:"time"`
	Duties []Duty    `json:"duties"`
}

// Result is what became of a slot's duties of one kind in the cluster as a whole.
type Result string

// The results. Missed means that at least one was.
const (
	Done    Result = "done"
	Missed  Result = "missed"
	Pending Result = "pending"
	Unknown Result = "unknown"
)

// Duty is how one kind of duty went in one slot, for all validators together.
type Duty struct {
	Kind string `json:"kind"`
	// Outcome is how it ended at this operator: "done", "signed" (and left to the others) or "missed".
	Outcome string `json:"outcome"`
	Due     int    `json:"due"`
	Lost    int    `json:"lost"`
	Cause   string `json:"cause,omitempty"`
	// Path is how consensus was reached, if the duty needed any.
	Path string `json:"path,omitempty"`
	// Seconds is the time from the slot's start to the duty's end.
	Seconds float64 `json:"finished_seconds"`
	// Included and NotIncluded are both zero until the chain has shown what it made of the duty.
	Included    int `json:"included"`
	NotIncluded int `json:"not_included"`

	// Result, Done and Missed are the cluster's, whether or not this operator took part.
	Result Result `json:"result"`
	Done   int    `json:"done"`
	Missed int    `json:"missed"`
	// MissedValidators has the first indices, if they are known.
	MissedValidators []uint64 `json:"missed_validators,omitempty"`
	// TookPart says that this operator gave its partial signatures, and SatOut that it did not. Neither
	// is known of a duty from before the node's start.
	TookPart bool `json:"took_part"`
	SatOut   bool `json:"sat_out"`
}

// Outcomes is what an operator tells the others of its latest duties, so that they can tell a duty
// that went on without them from one that was missed. Each number has a bit for each kind of duty.
type Outcomes struct {
	// FirstSlot is the slot of each list's first number.
	FirstSlot uint64 `json:"first_slot"`
	// Published has the duties that its beacon nodes took, and Failed those that ended otherwise.
	Published []uint16 `json:"published"`
	Failed    []uint16 `json:"failed"`
	// Blockless has the latest slots in which no payload attestation was due, for want of a block.
	Blockless []uint64 `json:"blockless,omitempty"`
}

// Of returns what the operator says of one duty.
func (o Outcomes) Of(slot uint64, kind uint8) (published, failed bool) {
	has := func(list []uint16) bool {
		return slot >= o.FirstSlot && slot-o.FirstSlot < uint64(len(list)) && list[slot-o.FirstSlot]>>kind&1 == 1
	}
	return has(o.Published), has(o.Failed)
}

// Start returns when a slot begins.
func (c *Chain) Start(slot uint64) time.Time {
	return c.Genesis.Add(time.Duration(slot) * time.Duration(c.SlotSeconds*1000+0.5) * time.Millisecond)
}

// Validators names those that missed the duty, or returns nothing if they are not known.
func (d Duty) Validators() string {
	const shown = 8
	var names []string
	for _, index := range d.MissedValidators[:min(shown, len(d.MissedValidators))] {
		names = append(names, fmt.Sprint(index))
	}
	switch more := d.Missed - len(names); {
	case len(names) == 0:
		return ""
	case more > 0:
		names = append(names, fmt.Sprintf("%d more", more))
	case len(names) == 1:
		return "validator " + names[0]
	}
	return "validators " + List(names)
}

// miss is a duty that some validator missed.
type miss struct {
	Duty
	slot uint64
	time time.Time
}

func (m miss) String() string {
	text := "the " + strings.ReplaceAll(m.Kind, "_", " ")
	if m.Missed > 1 {
		text = Count(m.Missed, strings.ReplaceAll(m.Kind, "_", " "))
	}
	text += fmt.Sprintf(" of slot %d (%s", m.slot, m.time.UTC().Format("15:04:05 UTC"))
	if validators := m.Validators(); validators != "" {
		text += ", " + validators
	}
	return text + "): " + m.Cause
}

// misses lists those from a slot on, in order.
func (s *Status) misses(from uint64) (misses []miss) {
	for _, slot := range s.Slots {
		for _, duty := range slot.Duties {
			if duty.Result == Missed && slot.Slot >= from {
				misses = append(misses, miss{duty, slot.Slot, slot.Time})
			}
		}
	}
	return misses
}

func countDuties(n int) string {
	if n == 1 {
		return "1 duty"
	}
	return fmt.Sprintf("%d duties", n)
}

func (r *Record) describe() string {
	parts := []string{fmt.Sprintf("%d done", r.Done), fmt.Sprintf("%d missed", r.Missed)}
	if r.Pending > 0 {
		parts = append(parts, fmt.Sprintf("%d awaiting the chain", r.Pending))
	}
	if r.Unknown > 0 {
		parts = append(parts, fmt.Sprintf("%d not known", r.Unknown))
	}
	return fmt.Sprintf("%s since slot %d", List(parts), r.FromSlot)
}
