package alea

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"

	"github.com/alea-dv/dvnode/internal/bft/optimization"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

// calm starts four replicas on a network where every message takes δ.
func calm(config Config) *run {
	config.Clients, config.Check, config.BatchDelay = simClients, isGenuine, sim.Delay/2
	r := newRun(sim.New(0, 4, nil), config)
	for id := range 4 {
		r.start(id)
	}
	return r
}

func (r *run) takeDown(id int) {
	r.Faulty.Add(id)
	r.members[id].process.Crash()
}

func (r *run) settle(t *testing.T) {
	t.Helper()
	if err := r.finish(); err != nil {
		t.Fatal(err)
	}
}

// TestScenarios prints who says what, and when. A partly filled batch waits δ/2. Use -rewrite to update.
//
//	run at=(0,2) [same] [down=1] [deaf=3]
//
// submits a request at each replica named: the same one, or each its own. A deaf replica gets nothing
// from replica 0.
func TestScenarios(t *testing.T) {
	hashes := regexp.MustCompile(` #\w+| ".*"`)
	datadriven.RunTest(t, "testdata/scenarios", func(t *testing.T, d *datadriven.TestData) string {
		r := calm(Config{})
		var at []int
		var id int
		d.MaybeScanArgs(t, "at", &at)
		for i, id := range at {
			if d.HasArg("same") {
				i = 0
			}
			r.members[id].submitAfter(0, genuine(i, 0, 0))
		}
		if d.MaybeScanArgs(t, "down", &id) {
			r.takeDown(id)
		}
		if d.MaybeScanArgs(t, "deaf", &id) {
			r.Faulty.Add(0)
			r.members[0].process.Peers &^= 1 << id
		}

		type line struct {
			at   time.Duration
			text string
		}
		var lines []line
		speakers := map[line]quorum.Set{}
		r.Watch = func(from *sim.Process, _ int, m *wire.Message) {
			l := line{r.Now(), hashes.ReplaceAllString(m.String(), "")}
			if speakers[l] == 0 {
				lines = append(lines, l)
			}
			speakers[l] |= 1 << from.ID
		}
		r.settle(t)
		for _, e := range r.order {
			lines = append(lines, line{e.at, "first delivery of " + describe(e.Batch)})
		}
		slices.SortStableFunc(lines, func(a, b line) int { return int(a.at - b.at) })
		var out strings.Builder
		for _, l := range lines {
			who := ""
			for id := range speakers[l].Members() {
				who += strconv.Itoa(id) + " "
			}
			fmt.Fprintf(&out, "%3.1fδ  %-9s%s\n", float64(l.at)/float64(sim.Delay), who, l.text)
		}
		return out.String()
	})
}

// pass has every replica order a request, which leaves them in a round of replica 0, with an estimate
// of how long a broadcast takes.
func (r *run) pass(t *testing.T) {
	for id, m := range r.members {
		m.submitAfter(0, genuine(2, uint64(id), 0))
	}
	r.settle(t)
	for r.members[0].loop.Round()%4 != 0 {
		r.members[r.members[0].Leader()].submitAfter(0, genuine(2, uint64(len(r.order)), 0))
		r.settle(t)
	}
}

// TestEachOptimizationSavesTime pins how many message delays a request takes, with and without each.
func TestEachOptimizationSavesTime(t *testing.T) {
	submit := func(r *run, id int) { r.members[id].submitAfter(0, genuine(1, 0, 0)) }
	for name, test := range map[string]struct {
		off           optimization.Set
		play          func(*run)
		with, without float64
	}{
		"input unanimity":     {optimization.InputUnanimity, func(r *run) { submit(r, 0) }, 4, 5},
		"anticipated batches": {optimization.AnticipatedBatches, func(r *run) { submit(r, 0) }, 4, 4.5},
		"parallel rounds":     {optimization.ParallelRounds, func(r *run) { submit(r, 3) }, 4.5, 7.5},
		"full rounds":         {optimization.FullRounds, func(r *run) { r.takeDown(1); submit(r, 3) }, 7.5, 14.5},
		// 3 + 4 for each toss
		"fixed coins": {optimization.FixedCoins, func(r *run) { r.takeDown(1); submit(r, 0) }, 5, 23},
	} {
		t.Run(name, func(t *testing.T) {
			for without, want := range map[optimization.Set]float64{0: test.with, test.off: test.without} {
				r := calm(Config{without: without})
				r.pass(t)
				start := r.Now()
				test.play(r)
				r.settle(t)
				i := slices.IndexFunc(r.order, func(e entry) bool { return e.Requests[0].Client == 1 })
				if got := float64(r.order[i].at-start) / float64(sim.Delay); got != want {
					t.Errorf("without %06b: %vδ, want %vδ", without, got, want)
				}
			}
		})
	}
}

func TestDelayedVotesSaveRounds(t *testing.T) {
	for without, want := range map[optimization.Set]uint64{0: 2, optimization.DelayedVotes: 5} {
		r := calm(Config{without: without})
		r.pass(t)
		start := r.members[0].loop.Round()
		r.members[1].submitAfter(0, genuine(0, 0, 0))
		r.members[0].submitAfter(3*sim.Delay/2, genuine(1, 0, 0))
		r.settle(t)
		if got := r.members[0].loop.Round() - start; got != want {
			t.Errorf("without %06b: two batches took %d rounds, want %d", without, got, want)
		}
	}
}

func TestABroadcastThatNeverEndsDelaysAVoteOnlyBriefly(t *testing.T) {
	r := calm(Config{})
	r.pass(t)
	start := r.Now()
	r.members[0].submitAfter(0, genuine(0, 0, 0))
	r.Faulty.Add(0)
	r.After(sim.Delay/2, r.members[0].process.Crash)
	r.members[1].submitAfter(0, genuine(1, 0, 0))
	r.settle(t)
	if took := r.order[len(r.order)-1].at - start; took > 9*sim.Delay {
		t.Errorf("the request took %v", took)
	}
}

func TestAClientThatFollowsLeaderWastesNoRoundAndAvoidsTheDead(t *testing.T) {
	r := calm(Config{})
	follow := func(count int) {
		for range count {
			r.members[r.members[1].Leader()].submitAfter(0, genuine(1, uint64(len(r.order)), 0))
			r.settle(t)
		}
	}
	if follow(12); r.members[0].loop.Round() != 12 {
		t.Errorf("12 requests took %d rounds", r.members[0].loop.Round())
	}
	r.takeDown(3)
	if follow(12); len(r.order) != 24 {
		t.Errorf("%d of 24 requests were delivered", len(r.order))
	}
}

// load gives each of the first so many replicas that many more batches, at once.
func (r *run) load(replicas, batches int) {
	first := len(r.delivered)
	for i := range replicas * batches {
		r.members[i%replicas].submitAfter(0, genuine(1, uint64(first+i), 0))
	}
}

func TestACrashCausesNoPause(t *testing.T) {
	r := calm(Config{BatchSize: 1})
	r.load(4, 40)
	r.After(20*sim.Delay+1, func() { r.takeDown(2); r.owed = nil })
	r.settle(t)
	for i := 1; i < len(r.order); i++ {
		if pause := r.order[i].at - r.order[i-1].at; pause > 7*sim.Delay {
			t.Errorf("batch %d comes after a pause of %v", i, pause)
		}
	}
	if len(r.order) < 3*40 {
		t.Errorf("only %d batches were delivered", len(r.order))
	}
}

func TestOnASlowNetworkACrashCostsLittleMoreThanItsQueue(t *testing.T) {
	// The batches ordered in 100 message delays.
	rate := func(live int, without optimization.Set) int {
		r := calm(Config{BatchSize: 1, without: without})
		if live < 4 {
			r.takeDown(3)
		}
		r.load(live, 120)
		r.settle(t)
		return len(r.order) * int(100*sim.Delay) / int(r.order[len(r.order)-1].at)
	}
	whole, crashed, shallow := rate(4, 0), rate(3, 0), rate(3, optimization.DeepPipeline)
	if 5*crashed < 2*whole || crashed < 4*shallow {
		t.Errorf("%d batches with all up, %d with a crash, and %d without the deep pipeline", whole, crashed, shallow)
	}
}

func TestAReplicaThatStopsReadingFallsBehindAndResumes(t *testing.T) {
	r := calm(Config{BatchSize: 1, KeptRounds: 8})
	sleeper := r.members[3]
	sleeper.asleep = true
	r.load(3, 20)
	sleeper.after(1000*sim.Delay, func() {
		if len(sleeper.ordered) > 8 {
			t.Errorf("%d unread batches are kept", len(sleeper.ordered))
		}
		sleeper.asleep = false
	})
	sleeper.submitAfter(1001*sim.Delay, genuine(0, 0, 0), genuine(1, 0, 0))
	if r.settle(t); sleeper.resumes == 0 {
		t.Error("it never needed a checkpoint")
	}
}

func TestARestartedReplicaCatchesUpWithAnIdleCluster(t *testing.T) {
	for _, test := range []struct{ keep, resumes int }{{256, 1}, {8, 2}} {
		r := calm(Config{BatchSize: 1, KeptRounds: test.keep})
		r.load(4, 50)
		r.settle(t)
		r.members[3].process.Crash()
		r.members = r.members[:3]
		m := r.start(3)
		m.resume(2)
		if r.settle(t); m.resumes != test.resumes {
			t.Errorf("with %d rounds kept, it resumed %d times, want %d", test.keep, m.resumes, test.resumes)
		}
		m.submitAfter(0, genuine(0, 0, 0))
		r.settle(t)
	}
}
