package validator

import (
	"context"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// lonelyConfig is operator 0 of a cluster whose other members, and beacon node, are closed ports.
func lonelyConfig(t *testing.T) Config {
	t.Helper()
	const address = "0xfee0000000000000000000000000000000000fee"
	created, err := CreateCluster(t.Context(), ClusterConfig{
		Terms: Terms{Network: "hoodi", FeeRecipient: address}, Deposit: Deposit{WithdrawalAddress: address},
		Operators: 4, Validators: 1, Out: filepath.Join(t.TempDir(), "cluster"),
		Addresses: []string{"127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3", "127.0.0.1:4"},
	})
	if err != nil {
		t.Fatal(err)
	}
	return Config{DataDir: created.DataDirs[0], Beacons: []string{"127.0.0.1:1"}, Monitor: "127.0.0.1:0", Links: Links{Listen: []string{"127.0.0.1:0"}}}
}

func TestANodeReleasesEverythingWhenItStopsOrFailsToStart(t *testing.T) {
	config := lonelyConfig(t)
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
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
		if err := node.Ready(); err == nil || !strings.Contains(err.Error(), "no quorum") || !strings.Contains(err.Error(), "beacon node") {
			t.Errorf("Ready = %v", err)
		}
		stop()
		if err := node.Wait(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAFaultyOperatorIsCountedAndNamed(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	node, err := Start(ctx, lonelyConfig(t))
	if err != nil {
		t.Fatal(err)
	}
	defer node.Wait() //nolint:errcheck // only the release matters
	defer stop()

	node.receive(2, []byte("\xff not a payload"))
	observer{node}.DutyEnded(duties.Report{Kind: duties.Attestation, Due: 1, Signers: []int{0, 1, 2, 3}, BadShares: []int{3}})
	operators := node.metricsState().Operators
	if _, listed := operators[1].Refused["bad_auth"]; !listed || operators[1].Refused["bad_payload"] != 0 || operators[2].Refused["bad_payload"] != 1 {
		t.Errorf("refusals: %+v", operators)
	}
	var text strings.Builder
	if err := node.status().WriteText(&text, false); err != nil || !strings.Contains(text.String(), "operator 3 (node3) sent wrong signature shares") {
		t.Errorf("status: %v\n%s", err, &text)
	}
	if problem := node.publicProblem(node.status()); problem != "its beacon node is unreachable" {
		t.Errorf("the others are told %q", problem)
	}
}

func TestWhatPeersSayStaysText(t *testing.T) {
	member, err := datadir.Inspect(lonelyConfig(t).DataDir)
	if err != nil {
		t.Fatal(err)
	}
	s := newStatus(member, []p2p.PeerStatus{
		{Operator: 1, Up: true, Status: []byte(`{"problem": "a\u001b[2J\nb", "later": 1}`), Refused: map[string]uint64{"bad_auth": 2}},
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
