package clustertest_test

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/testing/sim"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

type wrongness string

const (
	emptyAnswer     wrongness = "empty"
	partialAnswer   wrongness = "partial"
	staleAnswer     wrongness = "stale"
	malformedAnswer wrongness = "malformed"
	slowAnswer      wrongness = "slow"
	errorAnswer     wrongness = "error"
)

// The last word of each route's path, without its parameters.
var beaconRoutes = []string{
	"syncing", "genesis", "spec", "version", "validators", "committees", "sync_committees", "headers", "attestations",
	"attester", "proposer", "sync", "ptc", "attestation_data", "aggregate_attestation", "aggregate_and_proofs",
	"sync_committee_contribution", "contribution_and_proofs", "payload_attestation_data", "payload_attestations",
	"blocks", "execution_payload_envelopes", "prepare_beacon_proposer", "proposer_preferences",
	"beacon_committee_subscriptions", "sync_committee_subscriptions",
}

var pathParameter = regexp.MustCompile(`/(\d+|0x\w+)$`)

// garbler makes one beacon node answer wrongly, by a plan that may change.
type garbler struct {
	mu   sync.Mutex
	plan map[string]wrongness
	// first is each route's first answer, which grows stale.
	first map[string]chain.Answer
	wrong int
}

// drawPlan picks a wrong answer for some routes. Few routes make the faults that hide, so most plans have few.
func drawPlan(random *rand.Rand) map[string]wrongness {
	kinds := []wrongness{emptyAnswer, partialAnswer, staleAnswer, malformedAnswer, slowAnswer, errorAnswer}
	plan, share := map[string]wrongness{}, []float64{0.15, 0.3, 0.6}[random.IntN(3)]
	for _, route := range beaconRoutes {
		if random.Float64() < share {
			plan[route] = kinds[random.IntN(len(kinds))]
		}
	}
	return plan
}

func (g *garbler) follow(plan map[string]wrongness) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.plan = plan
}

func (g *garbler) answer(x *chain.Exchange) chain.Answer {
	path := pathParameter.ReplaceAllString(x.URL.Path, "")
	g.mu.Lock()
	kind := g.plan[path[strings.LastIndex(path, "/")+1:]]
	if kind != "" {
		g.wrong++
	}
	g.mu.Unlock()
	switch kind {
	case errorAnswer:
		return chain.Failure(http.StatusInternalServerError, "out of order")
	case slowAnswer:
		time.Sleep(7 * time.Second)
	}

	answer := x.Forward()
	g.mu.Lock()
	defer g.mu.Unlock()
	if _, known := g.first[x.Method+path]; !known && answer.Status == http.StatusOK {
		g.first[x.Method+path] = answer
	}
	switch kind {
	case emptyAnswer:
		return chain.WithData(answer, func(data json.RawMessage) json.RawMessage {
			return json.RawMessage(map[bool]string{true: "[]", false: "{}"}[data[0] == '['])
		})
	case partialAnswer:
		return chain.WithData(answer, func(list []json.RawMessage) []json.RawMessage { return list[:len(list)/2] })
	case staleAnswer:
		if stale, known := g.first[x.Method+path]; known {
			return stale
		}
	case malformedAnswer:
		answer.Body = append(slices.Clone(answer.Body[:len(answer.Body)/2]), "<html>"...)
	}
	return answer
}

// garbledCluster runs across the fork, and so across the ends of epochs, when duties are fetched.
func garbledCluster(t *testing.T, scenario func(*clustertest.Cluster, *rand.Rand, []*garbler)) {
	t.Helper()
	sim.Seeds(t, 1, func(seed uint64, _ io.Writer) error {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			setup := busyCluster(4, 1+seed%2)
			setup.Seed, setup.SyncSeats = seed, 3
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				var garblers []*garbler
				for _, endpoint := range c.Chain.Endpoints() {
					garblers = append(garblers, &garbler{first: map[string]chain.Answer{}})
					endpoint.Intercept(garblers[len(garblers)-1].answer)
				}
				scenario(c, rand.New(rand.NewPCG(seed, 0)), garblers)
				if !slices.ContainsFunc(garblers, func(g *garbler) bool { g.follow(nil); return g.wrong > 0 }) {
					c.Error("no answer was wrong")
				}
			})
		})
		return nil // The subtest names its seed.
	})
}

// One operator after another has a beacon node that answers wrongly. Each has two slots to recover, and
// is then needed for the quorum.
func TestNoDutyIsLostWhileAQuorumHasGoodAnswers(t *testing.T) {
	t.Parallel()
	garbledCluster(t, func(c *clustertest.Cluster, random *rand.Rand, garblers []*garbler) {
		for turn := random.IntN(4); c.Now() < 16; turn++ {
			plan := drawPlan(random)
			c.Logf("from slot %.1f, beacon node %d: %v", c.Now(), turn%4, plan)
			garblers[turn%4].follow(plan)
			if !c.Operators[0].Running() {
				startOn(c)
			}
			c.Play(0.5 + 2*random.Float64())
			garblers[turn%4].follow(nil)
			c.Play(2)
		}
		c.NothingMissed(5, c.Slot()-1)
	})
}

func TestAllIsWellTwoSlotsAfterTheLastWrongAnswer(t *testing.T) {
	t.Parallel()
	garbledCluster(t, func(c *clustertest.Cluster, random *rand.Rand, garblers []*garbler) {
		for c.Now() < 14 {
			plan := drawPlan(random)
			c.Logf("from slot %.1f, all beacon nodes: %v", c.Now(), plan)
			for _, g := range garblers {
				g.follow(plan)
			}
			if !c.Operators[0].Running() {
				startOn(c)
			}
			c.Play(0.5 + 2*random.Float64())
			for _, g := range garblers {
				g.follow(nil)
			}
			first := uint64(math.Ceil(c.Now() + 2))
			c.NothingMissed(first, first+1)
			for _, o := range c.Operators {
				if problem := o.NotReady(); problem != "" {
					c.Errorf("in slot %d, %s is not ready: %s", c.Slot(), o, problem)
				}
			}
		}
	})
}
