package status

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
)

// maxClockOffset is in seconds. Beacon nodes drop gossip that is more than this ahead of their clocks.
const maxClockOffset = 0.5

// The keys of the findings that others look for.
const (
	KeyDuties   = "duties" // sums up recent misses
	KeyGap      = "duties/gap"
	KeyAbsent   = "self/absent"   // the others attest without this operator
	KeyRestored = "self/restored" // it sits out the epoch of a restore
	KeySigner   = "signer"
	// KeyClient is about the operator's own validator client.
	KeyClient = "validator_client"
	KeyWatch  = "doppelganger/watch"
)

// Level says how bad something is.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Warn Level = "warn"
	Fail Level = "fail"
	// Wait is only for a headline: nothing is wrong, and nothing is being done yet.
	Wait Level = "wait"
)

func (l Level) rank() int { return slices.Index([]Level{OK, Warn, Fail}, l) }

// Verdict is what follows from the facts of a [Status].
type Verdict struct {
	// Level is that of the worst finding.
	Level Level `json:"level"`
	// Headline says whether duties are being done, and HeadlineLevel is Fail exactly when they are being lost.
	Headline      string `json:"headline"`
	HeadlineLevel Level  `json:"headline_level"`
	Summary       string `json:"summary"`
	State         State  `json:"duties_state"`
	// Spare is how many more operators can fail. It is negative if too many have.
	Spare int  `json:"spare"`
	Ready bool `json:"ready"`
	// NotReady says why Ready is false.
	NotReady string `json:"not_ready,omitempty"`
	// Findings has the worst first.
	Findings []Finding `json:"findings"`

	// Hindrance is what this node knows that it lacks for its duties, or empty.
	Hindrance string `json:"-"`
	// SeesChain says that State rests on the chain, and not on the other operators' word.
	SeesChain bool `json:"-"`
}

// Finding is one thing that is wrong, and what to do about it.
type Finding struct {
	Level Level `json:"level"`
	// Key stays the same for as long as the fault lasts, while Text may change.
	Key    string `json:"key"`
	Text   string `json:"text"`
	Remedy string `json:"remedy"`
}

// Diagnose fills in the verdict.
func (s *Status) Diagnose() {
	linked, working := 0, 0
	for _, operator := range s.Operators {
		if operator.Linked {
			linked++
		}
		if operator.Working() {
			working++
		}
	}
	evidence := s.weigh()
	v := Verdict{Level: OK, Spare: working - s.Cluster.Needed, SeesChain: !evidence.blind}
	v.State, v.Headline = s.judge(evidence, linked, working)
	quorum := s.quorumFindings(v.State, linked, working)
	v.Findings = slices.Concat(quorum, s.dutyFindings(v.State, evidence), s.ownFindings(), s.BeaconFindings(),
		s.peerFindings(), s.clockFindings(), s.validatorFindings(), s.blockFindings(), s.Warnings)
	if v.Findings == nil {
		v.Findings = []Finding{}
	}
	slices.SortStableFunc(v.Findings, func(a, b Finding) int { return b.Level.rank() - a.Level.rank() })
	if len(v.Findings) > 0 {
		v.Level = v.Findings[0].Level
	}

	var reasons []string
	if linked < s.Cluster.Needed {
		reasons = append(reasons, quorum[0].Text)
	}
	if len(reasons) > 0 || !s.Warns(KeyAbsent) {
		v.Hindrance = cmp.Or(strings.Join(reasons, ""), s.Operators[s.Self].Problem)
	}
	if problem := s.Operators[s.Self].Problem; problem != "" {
		reasons = append(reasons, problem)
	}
	// A miss that nothing else explains shows that something is wrong which no check has found.
	for _, m := range evidence.failing {
		if len(reasons) == 0 && v.State == StateLost && m.slot > s.Record.Excused && m.slot+freshSlots >= s.Chain.Slot {
			reasons = append(reasons, "the cluster missed "+m.String())
		}
	}
	v.Ready, v.NotReady = len(reasons) == 0, strings.Join(reasons, "; ")

	if v.Headline == "" {
		v.Headline = s.goingOn(v.Findings)
	}
	v.Summary = s.summary(v.State, linked, working)
	switch worry := slices.ContainsFunc(v.Findings, func(f Finding) bool { return f.Key != KeyWatch }); {
	case v.State == StateLost:
		v.HeadlineLevel = Fail
	case worry || v.State == StateUnknown && evidence.blind:
		v.HeadlineLevel = Warn
	case v.State == StateDone:
		v.HeadlineLevel = OK
	default:
		v.HeadlineLevel = Wait
	}
	s.Verdict = v
}

// Warns reports whether a warning has this key.
func (s *Status) Warns(key string) bool {
	return slices.ContainsFunc(s.Warnings, func(f Finding) bool { return f.Key == key })
}

func (s *Status) quorumFindings(state State, linked, working int) []Finding {
	names := func(absent func(Operator) bool) string {
		var list []string
		for _, operator := range s.Operators {
			if absent(operator) {
				list = append(list, operator.String())
			}
		}
		return List(list)
	}
	switch {
	case linked < s.Cluster.Needed:
		return []Finding{{
			Level: Fail, Key: "quorum",
			Text: fmt.Sprintf("no quorum: only %d of %d operators are linked and it takes %d, with no link to %s",
				linked, len(s.Operators), s.Cluster.Needed, names(func(o Operator) bool { return !o.Linked })),
			Remedy: "Bring back " + Count(s.Cluster.Needed-linked, "operator") + ". " +
				"If every other operator is missing, look at this machine's network first. " +
				"Duties resume by themselves.",
		}}
	case working < s.Cluster.Needed && state != StateWatching: // Nobody is meant to sign during the watch.
		level, lead := Fail, "duties are at risk"
		switch state {
		case StateDone:
			level, lead = Warn, "duties go on, with nothing to spare"
		case StateLost:
			lead = "duties are being missed"
		}
		return []Finding{{
			Level: level, Key: "working",
			Text: fmt.Sprintf("%s: only %d of %d operators are fully working and it takes %d, with trouble at %s",
				lead, working, len(s.Operators), s.Cluster.Needed,
				names(func(o Operator) bool { return !o.Working() })),
			Remedy: "Mend the trouble of at least " + Count(s.Cluster.Needed-working, "operator") + ".",
		}}
	}
	return nil
}

// ownFindings leaves out what a warning or a beacon node's finding says already.
func (s *Status) ownFindings() []Finding {
	problem := s.Operators[s.Self].Problem
	warned := slices.ContainsFunc(s.Warnings, func(f Finding) bool { return f.Text == problem })
	causes := func(b Beacon) bool { return b.Problem != "" && strings.Contains(problem, b.Problem) }
	if problem == "" || warned || slices.ContainsFunc(s.Beacons, causes) {
		return nil
	}
	return []Finding{{
		Level: Warn, Key: "self",
		Text:   "this operator is not doing its full part: " + problem,
		Remedy: "After a start this passes by itself. If it lasts, see docs/troubleshooting.md.",
	}}
}

// BeaconFindings judges this operator's beacon nodes.
func (s *Status) BeaconFindings() []Finding {
	remedies := map[string]string{
		"unreachable": "Start it, and check that --beacon has the host and port of its HTTP API.",
		"syncing":     "Wait for it to catch up (checkpoint sync takes minutes), or add another to --beacon.",
		"optimistic":  "Wait for its execution client to catch up, or add another beacon node to --beacon.",
		"el_offline":  "Start its execution client, and check the engine URL and JWT secret that the two share.",
		"wrong_chain": "Point --beacon at a beacon node of " + s.Cluster.Network + ".",
	}
	level := Fail
	if slices.ContainsFunc(s.Beacons, Beacon.Usable) {
		level = Warn
	}
	var findings []Finding
	for _, beacon := range s.Beacons {
		if beacon.State != "ok" {
			findings = append(findings, Finding{
				Level: level, Key: "beacon/" + beacon.Name,
				Text:   cmp.Or(beacon.Problem, "beacon node "+beacon.Name+" has not answered yet"),
				Remedy: cmp.Or(remedies[beacon.State], remedies["unreachable"]),
			})
		}
	}
	return findings
}

// peerFindings judges the other operators, their clocks aside.
func (s *Status) peerFindings() []Finding {
	var findings []Finding
	outsiders := 0
	for _, peer := range s.Operators {
		if peer.OtherCluster {
			outsiders++
		}
	}
	for _, peer := range s.Operators {
		add := func(topic, text, remedy string) {
			key := fmt.Sprintf("operator/%d/%s", peer.Number, topic)
			findings = append(findings, Finding{Warn, key, peer.String() + " " + text, remedy})
		}
		if peer.BadShares > 0 {
			add("shares", "sent wrong partial signatures, which were left out",
				"Its operator should run dvnode doctor. If its keys are in order, "+
					"treat that machine as compromised, and reshare without it.")
		}
		if peer.Linked && peer.LinkError != "" {
			add("detour", "is reached only through other operators: "+peer.LinkError,
				"Duties go on, a little slower. Check the address and firewall at both ends, or use a relay.")
		}
		switch {
		case peer.Number == s.Self:
		case peer.OtherCluster:
			remedy := "Its operator must run from the data directory of cluster " + s.Cluster.Hash +
				"; dvnode doctor shows the hash on each machine."
			if 2*outsiders > len(s.Operators) {
				remedy = "Most operators differ from this one, so start this node from the data directory of " +
					"their cluster; dvnode doctor shows the hash on each machine."
			}
			text := "holds another cluster file"
			if strings.Contains(peer.LinkError, "identity") {
				text += ", or its address is wrong: " + peer.LinkError
			}
			add("cluster", text, remedy)
		case !peer.Linked:
			text := "is unreachable"
			if peer.LinkError != "" {
				text += ": " + peer.LinkError
			}
			add("link", text, "Ask its operator whether dvnode is running. If it is, "+
				"check its address and that the port is open, or use a relay.")
		case peer.Watching && s.Warns(KeyWatch):
		case peer.Problem != "":
			add("problem", "reports: "+peer.Problem, "If this lasts, ask its operator to run dvnode doctor.")
		case peer.Silent:
			add("problem", "reports no trouble, but gave no partial signature in time for the latest attestations",
				"Ask its operator to look at its log, its clock and its beacon node.")
		}
	}
	return findings
}

// clockFindings blames the clocks that differ from those of most operators.
func (s *Status) clockFindings() []Finding {
	var known []Operator
	for _, operator := range s.Operators {
		if operator.ClockOffsetSeconds != nil {
			known = append(known, operator)
		}
	}
	reference, majority := commonClock(known)
	var findings []Finding
	for _, operator := range known {
		offset := *operator.ClockOffsetSeconds - reference
		if math.Abs(offset) <= maxClockOffset {
			continue
		}
		whose, who := "the clock of "+operator.String(), "Its operator should turn on"
		if operator.Number == s.Self {
			whose, who = "this machine's clock", "Turn on"
		}
		direction, against := "ahead of", "the other operators'"
		if offset < 0 {
			direction = "behind"
		}
		if !majority {
			against, who = "this machine's", "Either may be wrong, so both operators should turn on"
		}
		findings = append(findings, Finding{
			Level: Warn, Key: fmt.Sprintf("operator/%d/clock", operator.Number),
			Text:   fmt.Sprintf("%s is %.1f s %s %s", whose, math.Abs(offset), direction, against),
			Remedy: who + " time synchronization: timedatectl set-ntp true.",
		})
	}
	return findings
}

// commonClock returns the median offset if most clocks agree with it, and otherwise this machine's.
func commonClock(operators []Operator) (offset float64, majority bool) {
	var offsets []float64
	for _, operator := range operators {
		offsets = append(offsets, *operator.ClockOffsetSeconds)
	}
	if len(offsets) == 0 {
		return 0, false
	}
	slices.Sort(offsets)
	median := offsets[len(offsets)/2]
	near := slices.DeleteFunc(offsets, func(o float64) bool { return math.Abs(o-median) > maxClockOffset })
	if 2*len(near) > len(operators) {
		return median, true
	}
	return 0, false
}

func (s *Status) validatorFindings() []Finding {
	var findings []Finding
	counts := s.Validators.ByStatus
	if slashed := counts["active_slashed"] + counts["exited_slashed"]; slashed > 0 {
		findings = append(findings, Finding{
			Level: Fail, Key: "validators/slashed", Text: "the chain has slashed " + Count(slashed, "validator"),
			Remedy: "Find out at once whether the keys also run somewhere else, and stop them there. " +
				"Keep every operator's data directory and logs.",
		})
	}
	if s.Operators[s.Self].Problem == "" && s.Validators.Total > 0 && counts["unknown"] == s.Validators.Total {
		findings = append(findings, Finding{
			Level: Warn, Key: "validators/unknown", Text: "none of the validators is on the chain yet",
			Remedy: "Send the deposits in deposit-data.json, once. " +
				"A deposit that was sent shows here after the chain's deposit queue.",
		})
	}
	return findings
}
