package metrics

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// busy returns metrics in which every family has a series.
func busy() *Metrics {
	m := New(Config{
		Operators: 2, Kinds: []string{"attestation", "block"}, Outcomes: []string{"done", "missed"},
		Paths: []string{"commit", "ordered"}, IncludedKinds: []string{"block"}, JudgedKinds: []string{"block"},
		State: func() State {
			return State{
				Ready: true, Slot: new(uint64(7)), Needed: 3, Spare: -1,
				Validators: map[string]int{"active_ongoing": 5},
				Operators: []Operator{{Name: "not \xff UTF-8", Linked: true}, {
					Name: "east", Version: "\"}\n", RoundTripSeconds: 0.02, ClockOffsetSeconds: new(-2.0),
					Refused: map[string]uint64{"mac": 3}, Dropped: 5,
				}},
				Beacons: []Beacon{{Name: "localhost:5052", State: "syncing"}},
				Duties:  map[string]bool{"done": false, "lost": true}, Recent: map[string]int{"missed": 2}, GapSlots: 9,
			}
		},
	})
	m.ObserveDuty(Duty{
		Kind: "attestation", Outcome: "done", Signed: 4, Lost: 1, Refused: 1, Finished: time.Second, Path: "ordered",
		Leader: 1, Rounds: 2,
		Stages: map[string]time.Duration{"decide": 250 * time.Millisecond, "fetch": 0}, Signers: []int{0},
		BadShares: []int{1},
	})
	m.ObserveBlock(Block{Chosen: true, Operator: 1, FromBuilder: true, ValueGwei: 40, BestClaimGwei: 42})
	m.ObserveBlock(Block{})
	m.ObserveInclusion("attestation", 3, 1, 2)
	m.ObserveResult(Result{Kind: "attestation", Done: 3, Missed: 1})
	m.ObserveResult(Result{Kind: "attestation", Done: 2, SatOut: true})
	return m
}

func scrape(t *testing.T) string {
	t.Helper()
	answer := httptest.NewRecorder()
	busy().Handler().ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if answer.Code != http.StatusOK {
		t.Fatalf("%d: %s", answer.Code, answer.Body)
	}
	return answer.Body.String()
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestScrape(t *testing.T) {
	text := scrape(t)
	for _, want := range []string{
		`dvnode_duties_total{kind="attestation",outcome="done"} 1`,
		`dvnode_duties_total{kind="block",outcome="missed"} 0`,
		`dvnode_duty_messages_total{kind="attestation",result="signed"} 4`,
		`dvnode_duty_stage_seconds_sum{kind="attestation",stage="decide"} 0.25`,
		`dvnode_consensus_decisions_total{path="ordered"} 1`,
		`dvnode_consensus_aba_rounds_sum 2`,
		`dvnode_consensus_wins_total{operator="1"} 1`,
		`dvnode_inclusions_total{kind="attestation",result="missed"} 1`,
		`dvnode_inclusions_total{kind="block",result="missed"} 0`,
		`dvnode_operator_bad_shares_total{operator="0"} 0`,
		`dvnode_operator_bad_shares_total{operator="1"} 1`,
		`dvnode_operator_refused_total{operator="1",reason="mac"} 3`,
		`dvnode_operator_dropped_total{operator="1"} 5`,
		`dvnode_operator_clock_offset_seconds{operator="1"} -2`,
		`dvnode_operator_info{name="east",operator="1",route="",version="\"}\n"} 1`,
		`dvnode_operators_spare -1`,
		`dvnode_signer_usable 0`,
		`dvnode_slot 7`,
		`dvnode_blocks_total{operator="1",payload="builder"} 1`,
		`dvnode_blocks_total{operator="unknown",payload="local"} 1`,
		`dvnode_block_value_gwei_total{operator="1"} 40`,
		`dvnode_block_best_claim_gwei_total 42`,
		`dvnode_validator_duties_total{kind="attestation",result="done"} 5`,
		`dvnode_validator_duties_total{kind="attestation",result="missed"} 1`,
		`dvnode_validator_duties_total{kind="block",result="missed"} 0`,
		`dvnode_validator_duties_sat_out_total{kind="attestation"} 2`,
		`dvnode_duties_state{state="done"} 0`,
		`dvnode_duties_state{state="lost"} 1`,
		`dvnode_recent_duties{result="missed"} 2`,
		`dvnode_unchecked_slots 9`,
		`dvnode_beacon_usable{beacon="localhost:5052"} 0`,
		`dvnode_slashing_refusals_total 1`,
	} {
		if !strings.Contains(text, "\n"+want+"\n") {
			t.Errorf("no line %s", want)
		}
	}
	for _, unknown := range []string{`stage="fetch"`, `dvnode_operator_clock_offset_seconds{operator="0"}`} {
		if strings.Contains(text, unknown) {
			t.Errorf("%s was not measured, but is reported", unknown)
		}
	}
}

func TestPromtoolAccepts(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("promtool is not installed")
	}
	for _, args := range []string{"check metrics", "check rules alerts.yml", "test rules testdata/alerts_test.yml"} {
		cmd := exec.CommandContext(t.Context(), "promtool", strings.Fields(args)...)
		cmd.Stdin, cmd.Env = strings.NewReader(scrape(t)), append(cmd.Environ(), "GOGC=800") // to save time
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %s: %v\n%s", args, err, out)
		}
	}
}

func TestEachAlertIsTestedAndSaysWhatToDo(t *testing.T) {
	tests := read(t, "testdata/alerts_test.yml")
	for _, rule := range strings.Split(read(t, "alerts.yml"), "- alert: ")[1:] {
		name, _, _ := strings.Cut(rule, "\n")
		if !strings.Contains(tests, `alertname="`+name+`"`) || !strings.Contains(rule, "action: ") {
			t.Errorf("%s lacks a test or an action", name)
		}
	}
}

func TestRulesAndDashboardsReadMetricsThatExist(t *testing.T) {
	name := regexp.MustCompile(`dvnode_[a-z_]+`)
	exported := name.FindAllString(scrape(t), -1)
	for _, file := range []string{"alerts.yml", "dashboard-cluster.json", "dashboard-consensus.json"} {
		for _, used := range name.FindAllString(read(t, file), -1) {
			if !slices.Contains(exported, used) {
				t.Errorf("%s reads %s, which is not exported", file, used)
			}
		}
	}
}

func TestTheManualListsEveryMetricAndAlert(t *testing.T) {
	manual := read(t, "../docs/monitoring.md")
	families, err := busy().registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	var want []string
	for _, family := range families {
		if strings.HasPrefix(family.GetName(), "dvnode_") {
			var labels []string
			for _, label := range family.GetMetric()[0].GetLabel() {
				labels = append(labels, label.GetName())
			}
			want = append(want, fmt.Sprintf("| `%s` | %s | %s | %s |",
				family.GetName(), strings.ToLower(family.GetType().String()), strings.Join(labels, ", "),
				family.GetHelp()))
		}
	}
	if got := regexp.MustCompile("(?m)^\\| `dvnode_.*$").FindAllString(manual, -1); !slices.Equal(got, want) {
		t.Errorf("the table of metrics in docs/monitoring.md should be:\n%s", strings.Join(want, "\n"))
	}
	alerts := func(text string) []string {
		return slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(`Dvnode\w+`).FindAllString(text, -1))))
	}
	if got, want := alerts(manual), alerts(read(t, "alerts.yml")); !slices.Equal(got, want) {
		t.Errorf("docs/monitoring.md names the alerts %v, and the rules are %v", got, want)
	}
}
