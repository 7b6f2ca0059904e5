package status

import (
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"
)

func cluster(operators int) *Status {
	s := &Status{
		Cluster:    Cluster{Hash: "0123456789abcdef", Network: "hoodi", Needed: operators - (operators-1)/3},
		Chain:      &Chain{Slot: 100, SlotsPerEpoch: 32, Fork: "fulu"},
		Beacons:    []Beacon{{Name: "a:5052", State: "ok"}},
		Validators: Validators{Total: 2, Known: true, ByStatus: map[string]int{"active_ongoing": 2}},
		Record:     &Record{}, Slots: []Slot{slotWith(99, "attestation", Done)},
	}
	for i := range operators {
		name := fmt.Sprint("operator-", i)
		s.Operators = append(s.Operators, Operator{Number: i, Name: name, Linked: true, ClockOffsetSeconds: new(0.0)})
	}
	return s
}

func slotWith(slot uint64, kind string, result Result) Slot {
	duty := Duty{Kind: kind, Outcome: "done", Due: 1, Result: result}
	switch result {
	case Done:
		duty.Done = 1
	case Missed:
		duty.Outcome, duty.Missed, duty.Cause = "missed", 1, "too late"
	case Pending, Unknown:
	}
	return Slot{Slot: slot, Duties: []Duty{duty}}
}

func clocks(s *Status, offsets ...float64) {
	for i := range s.Operators {
		s.Operators[i].ClockOffsetSeconds = nil
		if i < len(offsets) {
			s.Operators[i].ClockOffsetSeconds = &offsets[i]
		}
	}
}

func TestDiagnoseNamesTheTrueCause(t *testing.T) {
	syncing := Beacon{Name: "b:5052", State: "syncing", Problem: "beacon node b:5052 is syncing"}
	missed := func(slot uint64) []Slot {
		return []Slot{slotWith(slot, "sync_message", Missed), slotWith(99, "attestation", Done)}
	}
	for name, c := range map[string]struct {
		fault    func(*Status)
		level    Level
		spare    int
		notReady string
		findings []string
	}{
		"healthy": {func(*Status) {}, OK, 1, "", nil},
		"dead peer": {func(s *Status) { s.Operators[2].Linked = false },
			Warn, 0, "", []string{"operator 2 is unreachable"}},
		"other cluster": {func(s *Status) { s.Operators[1].Linked, s.Operators[1].OtherCluster = false, true },
			Warn, 0, "", []string{"operator 1 holds another cluster file"}},
		"lost quorum": {func(s *Status) { s.Operators[1].Linked, s.Operators[3].Linked = false, false },
			Fail, -1, "no link to operator 1 and operator 3",
			[]string{"no quorum: only 2 of 4", "operator 1 is", "operator 3 is"}},
		"two in trouble": {func(s *Status) {
			s.Operators[1].Problem, s.Operators[3].Linked = "its disk is full", false
		}, Fail, -1, "",
			[]string{"duties are at risk", "operator 1 reports: its disk is full", "operator 3 is unreachable"}},
		"only beacon node syncing": {func(s *Status) {
			s.Beacons, s.Operators[0].Problem = []Beacon{syncing}, syncing.Problem
		}, Fail, 0, "is syncing", []string{"b:5052 is syncing"}},
		"spare beacon node syncing": {func(s *Status) { s.Beacons = append(s.Beacons, syncing) },
			Warn, 1, "", []string{"b:5052 is syncing"}},
		"learner": {func(s *Status) { s.Operators[0].Problem = "it only follows" },
			Warn, 0, "only follows", []string{"only follows"}},
		"a peer's clock": {func(s *Status) { clocks(s, 0, 0.01, 2, -0.02) },
			Warn, 1, "", []string{"the clock of operator 2 is 2.0 s ahead of the other"}},
		"this clock": {func(s *Status) { clocks(s, 0, 2, 2.01, 1.99) },
			Warn, 1, "", []string{"this machine's clock is 2.0 s behind"}},
		"this clock, of three": {func(s *Status) { clocks(s, 0, -2, -2) },
			Warn, 1, "", []string{"this machine's clock is 2.0 s ahead"}},
		"two clocks, no majority": {func(s *Status) { clocks(s, 0, 2) },
			Warn, 1, "", []string{"operator 1 is 2.0 s ahead of this machine's"}},
		"clocks a little apart": {func(s *Status) { clocks(s, 0, 0.2, -0.2, 0.1) }, OK, 1, "", nil},
		"bad shares": {func(s *Status) { s.Operators[3].BadShares = 1 },
			Warn, 1, "", []string{"operator 3 sent wrong partial signatures"}},
		"slashed": {func(s *Status) { s.Validators.ByStatus["active_slashed"] = 1 },
			Fail, 1, "", []string{"slashed 1 validator"}},
		"no deposits": {func(s *Status) { s.Validators.ByStatus = map[string]int{"unknown": 2} },
			Warn, 1, "", []string{"none of the validators"}},
		"recent miss": {func(s *Status) { s.Slots = missed(90) },
			Warn, 1, "", []string{"missed the sync message of slot 90 (00:00:00 UTC): too late"}},
		"old miss": {func(s *Status) { s.Slots = missed(30) }, OK, 1, "", nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := cluster(4)
			c.fault(s)
			s.Diagnose()
			readiness := s.Ready == (c.notReady == "") && strings.Contains(s.NotReady, c.notReady)
			if s.Level != c.level || s.Spare != c.spare || !readiness || len(s.Findings) != len(c.findings) {
				t.Fatalf("verdict %+v", s.Verdict)
			}
			for i, finding := range s.Findings {
				if !strings.Contains(finding.Text, c.findings[i]) || finding.Remedy == "" {
					t.Errorf("finding %+v, want %q and a remedy", finding, c.findings[i])
				}
			}
		})
	}
}

func TestTheHeadlineIsRedOnlyWhileDutiesAreLost(t *testing.T) {
	record := func(slots ...Slot) func(*Status) { return func(s *Status) { s.Slots = slots } }
	blind := func(others ...State) func(*Status) {
		return func(s *Status) {
			s.Beacons[0].State, s.Operators[0].Problem = "unreachable", "no beacon node"
			for i, state := range others {
				s.Operators[i+1].Sees = state
			}
		}
	}
	attested, many := slotWith(99, "attestation", Done), slotWith(99, "attestation", Missed)
	many.Duties[0].Due, many.Duties[0].Done = 300, 299
	for name, c := range map[string]struct {
		fault    func(*Status)
		level    Level
		headline string
	}{
		"healthy":      {record(attested), OK, "All is well"},
		"just started": {record(), Wait, "Waiting for the first duty"},
		"a block": {record(slotWith(98, "block", Missed), attested), Fail,
			"Blocks are being missed"},
		"a block, long ago":           {record(slotWith(90, "block", Missed), attested), Warn, "after recent misses"},
		"no attestation since a miss": {record(slotWith(70, "attestation", Missed)), Fail, "Duties are being missed"},
		"an attestation since": {record(slotWith(97, "attestation", Missed), attested), Warn,
			"after recent misses"},
		"one in hundreds":        {record(slotWith(98, "attestation", Done), many), Warn, "after recent misses"},
		"the chain stands still": {record(slotWith(90, "attestation", Pending)), Warn, "Not known yet"},
		"the quorum is back": {func(s *Status) {
			s.Slots, s.Record.Recovered = []Slot{slotWith(98, "block", Missed), attested}, 99
		}, Warn, "after recent misses"},
		"cut off since": {func(s *Status) {
			s.Slots, s.Record.Recovered = []Slot{slotWith(96, "block", Missed)}, 97
			s.Operators[1].Linked, s.Operators[2].Linked, s.Operators[3].Linked = false, false, false
		}, Warn, "cut off"},
		"two cannot sign": {func(s *Status) {
			s.Operators[1].Problem, s.Operators[2].Linked = ProblemSigner, false
		}, Fail, "Too few operators can sign"},
		"blind, and told done": {blind(StateDone, StateDone, StateLost), Warn,
			"Duties go on, with trouble at this"},
		"blind, and told lost":    {blind(StateLost, StateDone, StateLost), Fail, "Duties are being missed"},
		"blind, and told nothing": {blind(), Warn, "Not known yet"},
	} {
		s := cluster(4)
		c.fault(s)
		if s.Diagnose(); s.HeadlineLevel != c.level || !strings.Contains(s.Headline, c.headline) {
			t.Errorf("%s: %s %q, want %s %q", name, s.HeadlineLevel, s.Headline, c.level, c.headline)
		}
	}
}

func TestTheOddOneOutIsToldThatItsOwnClusterFileIsWrong(t *testing.T) {
	s := cluster(4)
	for i := 1; i < 4; i++ {
		s.Operators[i].Linked, s.Operators[i].OtherCluster = false, true
	}
	if remedy := s.peerFindings()[0].Remedy; !strings.Contains(remedy, "start this node from") {
		t.Errorf("remedy %q", remedy)
	}
}

func TestText(t *testing.T) {
	s := cluster(7)
	s.Operators[5].Name, s.Operators[5].Linked = "west", false
	s.Proposals = []Proposal{{Slot: 100, Time: s.Time.Add(-time.Second)}, {Slot: 105, Time: s.Time.Add(time.Minute)}}
	done := func(seconds float64) Duty { return Duty{Outcome: "done", Result: Done, Seconds: seconds} }
	s.Record.Gaps = []Gap{{93, 94}}
	s.Slots = []Slot{
		{Slot: 96, Duties: []Duty{{Outcome: "signed", Result: Done}}}, {Slot: 97, Duties: []Duty{done(0.01)}},
		slotWith(98, "block", Missed), {Slot: 99, Duties: []Duty{done(8), done(0.4)}}, slotWith(101, "block", Done),
	}
	s.Diagnose()
	var text strings.Builder
	if err := s.WriteText(&text, false); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"warn  Duties go on without operator 5 (west)\n      6 of 7 operators are working, " +
			"and 1 more operator can fail",
		"operator 5 (west) is unreachable\n      → Ask", "slot 100 now and slot 105 in 1m0s",
		"·??·o▁X█·\n", "█ is 400 ms",
		"2 active_ongoing", "the block of slot 98 (00:00:00 UTC): too late",
	} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("no %q in\n%s", want, &text)
		}
	}
}

func TestCleanTextCannotSteerADisplay(t *testing.T) {
	if got := Clean(" v1\x1b[2J\r\n\u202eé\xff", 80); got != "v1 [2J   é\ufffd" {
		t.Errorf("Clean = %q", got)
	}
	rapid.Check(t, func(t *rapid.T) {
		got := Clean(string(rapid.SliceOf(rapid.Byte()).Draw(t, "text")), 10)
		if !utf8.ValidString(got) || utf8.RuneCountInString(got) > 10 || strings.ContainsFunc(got, unicode.IsControl) {
			t.Errorf("Clean = %q", got)
		}
	})
}

func TestTheWatchIsNoEmergency(t *testing.T) {
	const watching = "nothing is signed until the watch is over"
	s := cluster(4)
	for i := range s.Operators {
		s.Operators[i].Problem = watching
	}
	s.Warnings = []Finding{{Level: Warn, Key: KeyWatch, Text: watching}}
	if s.Diagnose(); s.Level != Warn || s.Ready || !strings.HasPrefix(s.Headline, "Watching") {
		t.Errorf("verdict %+v", s.Verdict)
	}
}

// The manual's table is the promise: a field may join it, and never leave.
func TestTheManualListsEveryField(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	var check func(object string, fields reflect.Type)
	check = func(object string, fields reflect.Type) {
		var names []string
		for _, field := range reflect.VisibleFields(fields) {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if name == "" || name == "-" {
				continue
			}
			names = append(names, "`"+name+"`")
			inner := field.Type
			if inner.Kind() == reflect.Slice || inner.Kind() == reflect.Pointer {
				inner = inner.Elem()
			}
			if inner.Kind() == reflect.Struct && inner.PkgPath() == fields.PkgPath() {
				check(name, inner)
			}
		}
		row := fmt.Sprintf("\n| %s | %s |", object, strings.Join(names, ", "))
		if !strings.Contains(string(manual), row) {
			t.Errorf("docs/monitoring.md lacks the row%s", row)
		}
	}
	check("top", reflect.TypeFor[Status]())
}

func TestOldMissThatAStartFindsIsNotThePresent(t *testing.T) {
	for slot, present := range map[uint64]bool{95: false, 97: false, 98: true} {
		s := cluster(4)
		s.Slots, s.Record.Recovered = []Slot{slotWith(slot, "block", Missed)}, s.Chain.Slot
		if failing := s.weigh().failing; len(failing) > 0 != present {
			t.Errorf("a miss in slot %d, at a start in slot 100: %+v", slot, failing)
		}
	}
}
