package bench

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/alea"
)

// Only lower bounds on time are checked: a busy machine cannot break them.
func TestConsensusGoesThroughTheProxies(t *testing.T) {
	const delay = 20 * time.Millisecond
	for inputs, delays := range map[Inputs]float64{Same: 2, Distinct: 4} {
		result, err := Consensus(t.Context(), ConsensusConfig{
			Setup: Setup{Operators: 4, Delay: delay, Crashed: 1}, Inputs: inputs, Instances: 3, Size: 100,
		})
		if err != nil {
			t.Fatal(err)
		}
		// A late starter needs one delay less.
		if result.Decided != 3 || result.P50 < (delays-1)*milliseconds(delay) || result.CPU <= 0 ||
			result.Messages < 18 || result.Bytes < 900 {
			t.Errorf("%s inputs:\n%v", inputs, result)
		}
	}
}

func TestBlocksGoThroughTheUplink(t *testing.T) {
	result, err := Blocks(t.Context(), BlocksConfig{
		Setup: Setup{Operators: 4, Silent: 1, Uplink: 20}, Size: 150_000, Instances: 2,
	})
	// The winner's 150 kB take 60 ms for each peer, and a decision needs two peers to have them.
	if err != nil || result.Decided != 2 || result.P50 < 120 || result.Bytes < 450_000 {
		t.Errorf("%v\n%v", err, result)
	}
}

func TestBroadcastDeliversThroughACrash(t *testing.T) {
	for _, config := range []BroadcastConfig{
		{Setup: Setup{Operators: 4, Crashed: 1, Delay: 20 * time.Millisecond}, CrashAt: time.Millisecond},
		{Setup: Setup{Operators: 4, Crashed: 1}, Rate: 20},
	} {
		config.Batch, config.Size = 8, 16
		var result BroadcastResult
		var err error
		// A busy machine may order nothing in a short run.
		for config.Duration = 300 * time.Millisecond; err == nil && result.Requests == 0 &&
			config.Duration < time.Minute; config.Duration *= 4 {
			result, err = Broadcast(t.Context(), config)
		}
		if err != nil || result.Throughput <= 0 || result.Sigma < 1 || result.Pause <= 0 ||
			len(result.Heap) != heapParts {
			t.Errorf("%v\n%v", err, result)
		}
	}
}

func TestBadSettingsAreExplained(t *testing.T) {
	_, tooMany := Consensus(t.Context(), ConsensusConfig{Setup: Setup{Operators: 7, Crashed: 3}})
	_, nobody := Broadcast(t.Context(), BroadcastConfig{
		Setup: Setup{Operators: 4}, Batch: 1, Size: 8, Duration: time.Second, CrashAt: 1,
	})
	_, tooQuiet := Blocks(t.Context(), BlocksConfig{Setup: Setup{Operators: 7, Crashed: 1, Silent: 2}})
	for part, err := range map[string]error{
		"--silent must be from 0 to 1":  tooQuiet,
		"--crashed must be from 0 to 2": tooMany,
		"--crash-at needs --crashed":    nobody,
		"same, split or distinct":       new(Inputs).UnmarshalText([]byte("equal")),
		"delayed-votes, fixed-coins":    new(Without).Set("Fixed-Coins, magic"),
	} {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v, want an error with %q", err, part)
		}
	}
}

func TestHistogramIsRightToAThousandth(t *testing.T) {
	var h histogram
	for i := range 1000 {
		h.add(time.Duration(i+1) * time.Millisecond)
	}
	if got := h.latency(); math.Abs(got.P50-500) > 0.51 || math.Abs(got.P99-990) > 1 || got.Mean != 500.5 {
		t.Errorf("got %+v", got)
	}
}

func TestLedgerCountsRoundsAndNoticesDisagreement(t *testing.T) {
	l, began := newLedger(2), time.Now()
	batch := func(round, sequence uint64) alea.Batch {
		return alea.Batch{Round: round, Requests: []alea.Request{{Sequence: sequence, Data: make([]byte, stampSize)}}}
	}
	for sequence, round := range []uint64{4, 5, 7} {
		for replica := range 2 {
			if err := l.record(replica, batch(round, uint64(sequence)), began); err != nil {
				t.Fatal(err)
			}
		}
	}
	if result := l.close(began); result.Requests != 2 || result.Sigma != 1.5 {
		t.Errorf("got %+v", result)
	}
	if l.record(2, batch(7, 9), began) == nil {
		t.Error("another batch in round 7 is accepted")
	}
}
