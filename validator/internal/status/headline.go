package status

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

const (
	// freshSlots is how long a result speaks for the present. The chain takes up to five to show a miss.
	freshSlots = 6
	// A slot's duties of one kind are failing if more than one in failingShare is missed. A large
	// cluster loses the odd attestation in most slots.
	failingShare = 20
)

// State answers whether the validators' duties are being done.
type State string

// The states.
const (
	StateDone     State = "done"
	StateLost     State = "lost"
	StateUnknown  State = "unknown"
	StateWatching State = "watching" // held back by the doppelganger watch
	StateIdle     State = "idle"     // there are no duties
)

// States lists every state.
func States() []State { return []State{StateDone, StateLost, StateUnknown, StateWatching, StateIdle} }

// evidence is what the record says of the present.
type evidence struct {
	// failing has each kind of duty whose latest result is a miss, the most important first.
	failing []miss
	// anyDone says that some duty was done, and doneShort that one was since too few operators are working.
	anyDone, doneShort bool
	// blind says that this node does not see the chain move.
	blind bool
}

func (s *Status) weigh() (e evidence) {
	e.blind = s.Chain == nil || !slices.ContainsFunc(s.Beacons, Beacon.Usable)
	if s.Chain == nil || s.Record == nil {
		return e
	}
	now, judged := s.Chain.Slot, map[string]bool{}
	for _, slot := range slices.Backward(s.Slots) {
		for _, duty := range slot.Duties {
			sent := duty.Result == Pending && duty.Outcome != "missed"
			if duty.Result == Done || sent && duty.Outcome == "done" {
				e.anyDone = true
				e.doneShort = e.doneShort || s.Record.ShortSince != nil && slot.Slot > *s.Record.ShortSince
			}
			if judged[duty.Kind] {
				continue
			}
			if duty.Result == Pending || duty.Result == Unknown {
				e.blind = e.blind || duty.Kind == "attestation" && slot.Slot+freshSlots < now
				continue
			}
			judged[duty.Kind] = true
			// With few validators the next attestation is minutes away. Until then a miss stands,
			// unless it came of a trouble that has passed.
			lasts := uint64(freshSlots)
			if duty.Kind == "attestation" && slot.Slot > s.Record.Excused {
				lasts = 2 * s.Chain.SlotsPerEpoch
			}
			// What was lost for want of operators says nothing of the present once they are back.
			// That includes a start, which can find misses that are some slots old.
			back := s.Record.Recovered
			over := slot.Slot <= back && back < now || slot.Slot+2 < back
			if duty.Missed*failingShare > duty.Due && slot.Slot+lasts >= now && !over {
				e.failing = append(e.failing, miss{duty, slot.Slot, slot.Time})
			}
		}
	}
	weight := func(m miss) int { return slices.Index([]string{"block", "attestation"}, m.Kind) }
	slices.SortStableFunc(e.failing, func(a, b miss) int { return weight(b) - weight(a) })
	return e
}

// judge says whether duties are being done, and returns the headline if that is all there is to say.
func (s *Status) judge(e evidence, linked, working int) (state State, headline string) {
	cutOff, lost, done := s.cutOff(), 0, 0
	for _, operator := range s.Operators {
		switch operator.Sees {
		case StateLost:
			lost++
		case StateDone:
			done++
		}
	}
	switch {
	case s.Warns(KeyWatch):
		return StateWatching, "Watching for the keys' use elsewhere"
	case s.Chain != nil && s.Time.Before(s.Chain.Genesis):
		return StateIdle, "Waiting for the chain's genesis"
	case s.Validators.ByStatus["active_slashed"] > 0:
		return StateLost, "The chain has slashed " + Count(s.Validators.ByStatus["active_slashed"], "validator")
	case s.Validators.Known && s.Validators.active() == 0 && len(e.failing) == 0:
		return StateIdle, "No validator is active"
	case s.noBeacons():
		return StateLost, "Nothing is reaching the chain"
	case !cutOff && linked < s.Cluster.Needed, linked < s.Cluster.Needed && len(e.failing) > 0:
		return StateLost, "No quorum: duties are being missed"
	case linked >= s.Cluster.Needed && linked-s.unableToSign() < s.Cluster.Needed:
		return StateLost, "Too few operators can sign: duties are being missed"
	case e.blind && done > lost:
		return StateDone, ""
	case len(e.failing) == 1 && e.failing[0].Kind != "attestation":
		kind := strings.ReplaceAll(e.failing[0].Kind, "_", " ")
		return StateLost, strings.ToUpper(kind[:1]) + kind[1:] + "s are being missed"
	case len(e.failing) > 0, e.blind && lost > done:
		return StateLost, "Duties are being missed"
	case cutOff && (e.blind || !e.doneShort):
		return StateUnknown, "No quorum: this node is cut off from the others"
	case e.blind:
		return StateUnknown, "Not known yet whether duties are being done"
	case working < s.Cluster.Needed && !e.doneShort:
		return StateUnknown, "Duties are at risk"
	case !e.anyDone:
		return StateUnknown, "Waiting for the first duty"
	}
	return StateDone, ""
}

// cutOff reports whether the operators that this node cannot reach are enough by themselves.
func (s *Status) cutOff() bool {
	unlinked := slices.DeleteFunc(slices.Clone(s.Operators), func(o Operator) bool { return o.Linked })
	return len(unlinked) >= s.Cluster.Needed
}

// noBeacons reports whether no operator is known or likely to have a beacon node to publish through.
func (s *Status) noBeacons() bool {
	return !s.cutOff() && len(s.Beacons) > 0 && !slices.ContainsFunc(s.Beacons, Beacon.Usable) &&
		!slices.ContainsFunc(s.Operators, func(o Operator) bool {
			return o.Number != s.Self && o.Linked && !strings.HasPrefix(o.Problem, ProblemBeacon)
		})
}

func (s *Status) unableToSign() (count int) {
	for _, o := range s.Operators {
		if o.Linked && o.Problem == ProblemSigner || o.Number == s.Self && s.Warns(KeySigner) {
			count++
		}
	}
	return count
}

func (v Validators) active() int { return v.ByStatus["active_ongoing"] + v.ByStatus["active_exiting"] }

// goingOn is the headline while duties are being done.
func (s *Status) goingOn(findings []Finding) string {
	troubled := slices.DeleteFunc(slices.Clone(s.Operators), Operator.Working)
	var names []string
	for _, operator := range troubled {
		if operator.Number == s.Self {
			names = append(names, "this operator")
		} else {
			names = append(names, operator.String())
		}
	}
	if len(names) > 2 {
		names = []string{Count(len(names), "operator")}
	}
	anyLinked := slices.ContainsFunc(troubled, func(o Operator) bool { return o.Linked })
	switch {
	case len(troubled) == 1 && s.Warns(KeyRestored):
		return "Duties go on, and this operator rejoins with the next epoch"
	case len(s.Operators)-len(troubled) <= 1 && !anyLinked:
		return "Duties go on without this operator"
	case anyLinked:
		return "Duties go on, with trouble at " + List(names)
	case len(troubled) > 0:
		return "Duties go on without " + List(names)
	case slices.ContainsFunc(findings, func(f Finding) bool { return f.Key == KeyDuties }):
		return "Duties go on, after recent misses"
	case len(findings) > 0:
		return "Duties go on, but something needs attention"
	}
	return "All is well"
}

// summary is the line below the headline. It counts the operators, and says what another failure would mean.
func (s *Status) summary(state State, linked, working int) string {
	n, needed := len(s.Operators), s.Cluster.Needed
	if state == StateWatching {
		left := "The watch starts once a beacon node answers."
		if s.WatchEnds != nil {
			left = "Duties start in about " + roughly(s.WatchEnds.Sub(s.Time)) + "."
		}
		return fmt.Sprintf("%s %d of %d operators are linked, and it takes %d.", left, linked, n, needed)
	}
	count := fmt.Sprintf("%d of %d operators are working", working, n)
	if working == 1 {
		count = fmt.Sprintf("1 of %d operators is working", n)
	}
	switch spare := working - needed; {
	case spare > 0:
		return fmt.Sprintf("%s, and %s can fail.", count, Count(spare, "more operator"))
	case spare == 0:
		return count + ". If one more fails, duties stop."
	case state == StateDone && linked >= needed:
		return count + ". The rest still sign what those propose, but another fault may stop duties."
	case state == StateDone:
		return "This node cannot reach them, but the chain shows that the other operators do the duties."
	}
	return fmt.Sprintf("%s, and it takes %d.", count, needed)
}

func roughly(d time.Duration) string {
	if d < 90*time.Second {
		return fmt.Sprintf("%.0f s", math.Ceil(max(1, d.Seconds())))
	}
	return fmt.Sprintf("%.0f min", d.Minutes())
}

// dutyFindings tells of the misses of the last two epochs, and of gaps in the record.
func (s *Status) dutyFindings(state State, e evidence) (findings []Finding) {
	if state == StateLost && s.noBeacons() {
		findings = append(findings, Finding{
			Level: Fail, Key: "chain", Text: "nothing is reaching the chain: no operator has a usable beacon node",
			Remedy: "Bring back your beacon node, and tell the other operators. Duties resume by themselves.",
		})
	}
	if s.Chain == nil || s.Record == nil {
		return findings
	}
	if misses := s.misses(s.Chain.Slot - min(s.Chain.Slot, 2*s.Chain.SlotsPerEpoch)); len(misses) > 0 {
		level, shown, total := Warn, misses[len(misses)-1], 0
		if state == StateLost && len(e.failing) > 0 {
			level, shown = Fail, e.failing[0]
		}
		for _, m := range misses {
			total += m.Missed
		}
		text := shown.String()
		if total > shown.Missed {
			text = fmt.Sprintf("%s in the last two epochs, lately %s", countDuties(total), text)
		}
		findings = append(findings, Finding{
			Level: level, Key: KeyDuties, Text: "missed " + text,
			Remedy: "The log has the cause of each miss, and docs/troubleshooting.md explains them.",
		})
	}
	if gaps := s.Record.Gaps; len(gaps) > 0 {
		gap := gaps[len(gaps)-1]
		findings = append(findings, Finding{
			Level: Warn, Key: KeyGap,
			Text: fmt.Sprintf("the record has a gap: the duties of slots %d to %d "+
				"could not be checked against the chain", gap.FirstSlot, gap.LastSlot),
			Remedy: "This node or its beacon node was away for too long. Another operator's log may have them.",
		})
	}
	return findings
}
