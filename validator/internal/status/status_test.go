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
		Validators: Validators{Total: 2, ByStatus: map[string]int{"active_ongoing": 2}},
	}
	for i := range operators {
		s.Operators = append(s.Operators, Operator{Number: i, Name: fmt.Sprint("operator-", i), Linked: true, ClockOffsetSeconds: new(0.0)})
	}
	return s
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
		return []Slot{{slot, []Duty{{Kind: "sync_message", Outcome: "missed", Cause: "no shares"}}}}
	}
	for name, c := range map[string]struct {
		fault    func(*Status)
		level    Level
		spare    int
		notReady string
		findings []string
	}{
		"healthy":   {func(*Status) {}, OK, 1, "", nil},
		"dead peer": {func(s *Status) { s.Operators[2].Linked = false }, Warn, 0, "", []string{"operator 2 is unreachable"}},
		"other cluster": {func(s *Status) { s.Operators[1].Linked, s.Operators[1].OtherCluster = false, true },
			Warn, 0, "", []string{"operator 1 holds another cluster file"}},
		"lost quorum": {func(s *Status) { s.Operators[1].Linked, s.Operators[3].Linked = false, false },
			Fail, -1, "no link to operator 1 and operator 3", []string{"no quorum: only 2 of 4", "operator 1 is", "operator 3 is"}},
		"two in trouble": {func(s *Status) { s.Operators[1].Problem, s.Operators[3].Linked = "its disk is full", false },
			Fail, -1, "", []string{"duties are at risk", "operator 1 reports: its disk is full", "operator 3 is unreachable"}},
		"only beacon node syncing": {func(s *Status) { s.Beacons, s.Operators[0].Problem = []Beacon{syncing}, syncing.Problem },
			Fail, 0, "is syncing", []string{"b:5052 is syncing"}},
		"spare beacon node syncing": {func(s *Status) { s.Beacons = append(s.Beacons, syncing) }, Warn, 1, "", []string{"b:5052 is syncing"}},
		"learner":                   {func(s *Status) { s.Operators[0].Problem = "it only follows" }, Warn, 0, "only follows", []string{"only follows"}},
		"a peer's clock":            {func(s *Status) { clocks(s, 0, 0.01, 2, -0.02) }, Warn, 1, "", []string{"the clock of operator 2 is 2.0 s ahead of the other"}},
		"this clock":                {func(s *Status) { clocks(s, 0, 2, 2.01, 1.99) }, Warn, 1, "", []string{"this machine's clock is 2.0 s behind"}},
		"this clock, of three":      {func(s *Status) { clocks(s, 0, -2, -2) }, Warn, 1, "", []string{"this machine's clock is 2.0 s ahead"}},
		"two clocks, no majority":   {func(s *Status) { clocks(s, 0, 2) }, Warn, 1, "", []string{"operator 1 is 2.0 s ahead of this machine's"}},
		"clocks a little apart":     {func(s *Status) { clocks(s, 0, 0.2, -0.2, 0.1) }, OK, 1, "", nil},
		"bad shares":                {func(s *Status) { s.Operators[3].BadShares = 1 }, Warn, 1, "", []string{"operator 3 sent wrong signature shares"}},
		"slashed":                   {func(s *Status) { s.Validators.ByStatus["active_slashed"] = 1 }, Fail, 1, "", []string{"slashed 1 validator"}},
		"no deposits":               {func(s *Status) { s.Validators.ByStatus = map[string]int{"unknown": 2} }, Warn, 1, "", []string{"none of the validators"}},
		"recent miss":               {func(s *Status) { s.Slots = missed(90) }, Warn, 1, "", []string{"missed the sync message of slot 90: no shares"}},
		"old miss":                  {func(s *Status) { s.Slots = missed(60) }, OK, 1, "", nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := cluster(4)
			c.fault(s)
			s.Diagnose()
			if s.Level != c.level || s.Spare != c.spare || s.Ready != (c.notReady == "") || !strings.Contains(s.NotReady, c.notReady) || len(s.Findings) != len(c.findings) {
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
	s.Proposals = []Proposal{{Slot: 105, Time: s.Time.Add(time.Minute)}}
	s.Slots = []Slot{{97, []Duty{{Seconds: 0.01}}}, {98, []Duty{{Outcome: "missed"}}}, {99, []Duty{{Seconds: 8}, {Seconds: 0.4}}}, {101, []Duty{{}}}}
	s.Diagnose()
	var text strings.Builder
	if err := s.WriteText(&text, false); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"warn  1 more operator can fail (6 of 7", "operator 5 (west) is unreachable\n      → Ask", "slot 105 in 1m0s", "·▁X█·\n", "█ is 400 ms", "2 active_ongoing"} {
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
		if row := fmt.Sprintf("\n| %s | %s |", object, strings.Join(names, ", ")); !strings.Contains(string(manual), row) {
			t.Errorf("docs/monitoring.md lacks the row%s", row)
		}
	}
	check("top", reflect.TypeFor[Status]())
}
