package node

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/ops"
	"github.com/alea-dv/dvnode/validator/internal/peering"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// lonelyConfig is operator 0 of a cluster whose other members, and beacon node, are closed ports.
func lonelyConfig(t *testing.T) Config {
	t.Helper()
	const address = "0xfee0000000000000000000000000000000000fee"
	created, err := ops.CreateCluster(t.Context(), ops.ClusterConfig{
		Terms: ops.Terms{Network: "hoodi", FeeRecipient: address}, Deposit: ops.Deposit{WithdrawalAddress: address},
		Operators: 4, Validators: 1, Out: filepath.Join(t.TempDir(), "cluster"),
		Addresses: []string{"127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3", "127.0.0.1:4"},
	})
	if err != nil {
		t.Fatal(err)
	}
	return Config{
		DataDir: created.DataDirs[0], Beacons: []string{"127.0.0.1:1"}, Monitor: "127.0.0.1:0",
		Links: peering.Links{Listen: []string{"127.0.0.1:0"}},
	}
}

// started returns a node that runs until the test ends.
func started(t *testing.T, config Config) *Node {
	t.Helper()
	node, err := Start(t.Context(), config)
	succeed(t, err)
	t.Cleanup(func() { _ = node.Wait() })
	return node
}

func scrape(node *Node) string {
	answer := httptest.NewRecorder()
	node.metrics.Handler().ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return answer.Body.String()
}

func TestANodeReleasesEverythingWhenItStopsOrFailsToStart(t *testing.T) {
	config := lonelyConfig(t)
	earlier := goleak.IgnoreCurrent()
	defer func() {
		// By itself goleak waits less than a second.
		for began := time.Now(); goleak.Find(earlier) != nil && time.Since(began) < time.Minute; {
			time.Sleep(100 * time.Millisecond)
		}
		goleak.VerifyNone(t, earlier)
	}()
	broken := config
	broken.Monitor = "nowhere"
	for range 2 {
		if _, err := Start(t.Context(), broken); err == nil || !strings.Contains(err.Error(), "--monitor") {
			t.Fatalf("Start = %v", err)
		}
		ctx, stop := context.WithCancel(t.Context())
		node, err := Start(ctx, config)
		if err != nil {
			t.Fatal(err)
		}
		if err := node.Ready(); err == nil || !strings.Contains(err.Error(), "no quorum") ||
			!strings.Contains(err.Error(), "beacon node") {
			t.Errorf("Ready = %v", err)
		}
		stop()
		if err := node.Wait(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAFaultyOperatorIsCountedAndNamed(t *testing.T) {
	node := started(t, lonelyConfig(t))
	node.receive(2, []byte("\xff not a payload"))
	observer{node}.DutyEnded(duties.Report{
		Kind: duties.Attestation, Due: 1, Signers: []int{0, 1, 2, 3}, BadShares: []int{3},
	})
	operators := node.metricsState().Operators
	if _, listed := operators[1].Refused["bad_auth"]; !listed || operators[1].Refused["bad_payload"] != 0 ||
		operators[2].Refused["bad_payload"] != 1 {
		t.Errorf("refusals: %+v", operators)
	}
	var text strings.Builder
	if err := node.status().WriteText(&text, false); err != nil ||
		!strings.Contains(text.String(), "operator 3 (node3) sent wrong partial signatures") {
		t.Errorf("status: %v\n%s", err, &text)
	}
	if problem := publicProblem(node.status()); problem != "its beacon node is unreachable" {
		t.Errorf("the others are told %q", problem)
	}
}

func TestWhatPeersSayStaysText(t *testing.T) {
	member, err := datadir.Inspect(lonelyConfig(t).DataDir)
	if err != nil {
		t.Fatal(err)
	}
	s := NewStatus(member, []p2p.PeerStatus{
		{
			Operator: 1, Up: true, Status: []byte(`{"problem": "a\u001b[2J\nb", "later": 1}`),
			Refused: map[string]uint64{"bad_auth": 2},
		},
		{Operator: 2, Up: true, Status: []byte("\xff"), RoundTrip: time.Millisecond, ClockOffset: -2 * time.Second},
		{Operator: 3, Status: []byte(`{"problem": "stale"}`), RoundTrip: time.Millisecond},
	}, nil)
	if o := s.Operators[1]; o.Problem != "a [2J b" || o.Refused["bad_auth"] != 2 || o.ClockOffsetSeconds != nil {
		t.Errorf("operator 1: %+v", o)
	}
	if o := s.Operators[2]; o.Working() || *o.ClockOffsetSeconds != -2 {
		t.Errorf("operator 2: %+v", o)
	}
	if o := s.Operators[3]; o.Problem != "" || o.ClockOffsetSeconds != nil {
		t.Errorf("what an operator said before it went is still believed: %+v", o)
	}
}

func TestWhatTheWatchHoldsBackIsNotMissed(t *testing.T) {
	for outcome, watch := range map[string]bool{"skipped": true, "missed": false} {
		config := lonelyConfig(t)
		config.DataDir, config.Doppelganger = t.TempDir(), watch
		succeed(t, os.CopyFS(config.DataDir, os.DirFS("../../testdata/formats/split")))
		succeed(t, os.Remove(filepath.Join(config.DataDir, "doppelganger.json")))
		config.Peers = []string{"1=127.0.0.1:2", "2=127.0.0.1:3", "3=127.0.0.1:4"}
		node := started(t, config)
		observer{node}.DutyEnded(duties.Report{
			Slot: 1, Kind: duties.Attestation, Outcome: duties.Missed, Due: 2, Lost: 2,
		})
		if want := `dvnode_duties_total{kind="attestation",outcome="` + outcome +
			`"} 1`; !strings.Contains(scrape(node), want) {
			t.Errorf("no line %s", want)
		}
		s := node.status()
		s.Chain = &status.Chain{Slot: 2, SlotSeconds: 12, SlotsPerEpoch: 32} // Without a chain, no slots are shown.
		if node.journal.Fill(s, nil); (len(s.Slots) == 0) != watch {
			t.Errorf("%s: the status shows %+v", outcome, s.Slots)
		}
	}
}

func TestANodeThatCannotWriteItsSlashingDatabaseSaysSo(t *testing.T) {
	node := started(t, lonelyConfig(t))
	if !strings.Contains(scrape(node), "\ndvnode_signer_usable 1") {
		t.Error("the signer is not usable at the start")
	}
	succeed(t, node.keys.Signer.Close())
	if node.keys.Signer.RecordSlot(1) == nil {
		t.Fatal("a closed database was written")
	}
	s := node.status()
	if !slices.ContainsFunc(s.Findings, func(f status.Finding) bool {
		return f.Level == status.Fail && strings.Contains(f.Text, "cannot be written") &&
			strings.Contains(f.Remedy, "disk")
	}) || !strings.Contains(s.NotReady, "cannot be written") {
		t.Errorf("verdict %+v", s.Verdict)
	}
	if told := publicProblem(s); !strings.Contains(told, "slashing database") {
		t.Errorf("the others are told %q", told)
	}
	if !strings.Contains(scrape(node), "\ndvnode_signer_usable 0") {
		t.Error("the metrics do not show it")
	}
}

// The manual's table is the promise: a value may join it, and never leave.
func TestTheManualListsTheLabelsValues(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/monitoring.md")
	succeed(t, err)
	metrics := scrape(started(t, lonelyConfig(t)))
	all := func(pattern, text string) (found []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found = append(found, match[1])
		}
		return slices.Compact(slices.Sorted(slices.Values(found)))
	}
	for _, label := range []string{"kind", "outcome", "path", "reason", "result"} {
		row := all("\n\\| `"+label+"` (.*)", string(manual))
		if listed, served := all("`(.*?)`", strings.Join(row, "")),
			all(label+`="(.*?)"`, metrics); !slices.Equal(listed, served) {
			t.Errorf("the manual gives %s the values %q, and the node %q", label, listed, served)
		}
	}
	if strings.Contains(metrics, "\ndvnode_slot ") || strings.Contains(metrics, "\ndvnode_validators_balance_gwei ") {
		t.Error("a node without a beacon node reports a slot or a balance")
	}
}

func TestBeaconsMayStandOnSeveralLines(t *testing.T) {
	if got := (Config{Beacons: []string{"a:1,\tb:2\r\nc:3\n",
		"d:4"}}).beaconURLs(); strings.Join(got, " ") != "a:1 b:2 c:3 d:4" {
		t.Errorf("got %q", got)
	}
}

func succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
