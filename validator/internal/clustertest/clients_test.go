package clustertest_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/checkup"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/ops"
)

// busyCluster has nearly every block, an attestation in most slots, and a seat in the sync committee.
func busyCluster(firstSlot, gloasEpoch uint64) clustertest.Setup {
	return clustertest.Setup{
		Preset: chain.Minimal, Validators: 8, House: 1, SyncSeats: 1, FirstSlot: firstSlot, GloasEpoch: gloasEpoch,
		Manual: true,
	}
}

// startOn starts the operators on beacon nodes that take turns at being the clients.
func startOn(c *clustertest.Cluster, clients ...chain.Client) {
	for i, o := range c.Operators {
		if len(clients) > 0 {
			c.Beacon(i).Impersonate(clients[i%len(clients)])
		}
		o.Start()
	}
}

func interceptAll(c *clustertest.Cluster, route string, answer func(beacon int, x *chain.Exchange) chain.Answer) {
	for i, endpoint := range c.Chain.Endpoints() {
		endpoint.Intercept(func(x *chain.Exchange) chain.Answer {
			if x.Is(route) {
				return answer(i, x)
			}
			return x.Forward()
		})
	}
}

// requireNoComplaint fails if an operator took a duty for missed, or its publication for failed.
func requireNoComplaint(c *clustertest.Cluster, from, to uint64) {
	c.Helper()
	for _, o := range c.Operators {
		for _, report := range o.Reports() {
			if slot := uint64(report.Slot); slot >= from && slot <= to && report.Cause != "" {
				c.Errorf("%s, slot %d, %s: %s", o, slot, report.Kind, report.Cause)
			}
		}
	}
}

func TestEveryDutyAcrossTheForkOnEachClientAndOnAMix(t *testing.T) {
	t.Parallel()
	mixes := [][]chain.Client{chain.Clients()}
	for _, client := range chain.Clients() {
		mixes = append(mixes, []chain.Client{client})
	}
	for _, clients := range mixes {
		t.Run(fmt.Sprint(clients), func(t *testing.T) {
			t.Parallel()
			setup := busyCluster(5, 1)
			setup.Operators = max(4, len(clients))
			clustertest.Run(t, setup, func(c *clustertest.Cluster) {
				c.SetBeacons(chain.Faults{Blobs: 1})
				startOn(c, clients...)
				report := c.Perfect(6, 10)
				requireNoComplaint(c, 6, 10)
				for kind, tally := range report.Tallies() {
					if tally.Done == 0 {
						c.Errorf("there was no %s", kind)
					}
				}
				if report.FeeRecipients[clustertest.FeeRecipient] != report.Block.Done ||
					report.Block.Done == report.Envelope.Done || report.CorrectHead != report.Attestation.Done {
					c.Errorf("%+v", report)
				}
			})
		})
	}
}

func TestNoDutyIsLostToBeaconNodesThatWorkButSayOtherwise(t *testing.T) {
	t.Parallel()
	for _, claim := range []string{"el_offline", "is_syncing"} {
		clustertest.Run(t, busyCluster(2, 0), func(c *clustertest.Cluster) {
			interceptAll(c, "GET /eth/v1/node/syncing", func(_ int, x *chain.Exchange) chain.Answer {
				return chain.WithData(x.Forward(), func(state map[string]json.RawMessage) map[string]json.RawMessage {
					state[claim], state["sync_distance"] = json.RawMessage("true"), json.RawMessage(`"2"`)
					return state
				})
			})
			startOn(c)
			c.Perfect(3, 4)
			c.Says(c.Operators[0].Log(), "so it is asked last")
			if problem := c.Operators[0].NotReady(); problem != "" {
				c.Errorf("with %s: %s", claim, problem)
			}
		})
	}
}

func TestVotesNameTheHeadThoughBeaconNodesAnswerFromACacheForAMoment(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, busyCluster(2, 0), func(c *clustertest.Cluster) {
		var mu sync.Mutex
		firstAsked := map[string]time.Time{}
		interceptAll(c, "GET /eth/v1/validator/attestation_data", func(beacon int, x *chain.Exchange) chain.Answer {
			answer := x.Forward()
			mu.Lock()
			defer mu.Unlock()
			question := fmt.Sprint(beacon, x.URL.RawQuery)
			if firstAsked[question].IsZero() {
				firstAsked[question] = time.Now()
			}
			if time.Since(firstAsked[question]) >= 50*time.Millisecond {
				return answer
			}
			return chain.WithData(answer, func(vote *phase0.AttestationData) *phase0.AttestationData {
				vote.BeaconBlockRoot = vote.Target.Root
				return vote
			})
		})
		startOn(c)
		if report := c.Perfect(3, 5); report.CorrectHead != report.Attestation.Done || report.Attestation.MaxMS > 1000 {
			c.Errorf("%d votes name the head, of %+v", report.CorrectHead, report.Attestation)
		}
	})
}

func TestEnvelopeThatEveryBeaconNodeRefusesAtFirstIsPublished(t *testing.T) {
	t.Parallel()
	for _, status := range []int{http.StatusBadRequest, http.StatusInternalServerError} {
		clustertest.Run(t, busyCluster(8, 1), func(c *clustertest.Cluster) {
			slot := c.NextBlock(9)
			var refused [4]atomic.Bool
			interceptAll(c, "POST /eth/v1/beacon/execution_payload_envelopes",
				func(i int, x *chain.Exchange) chain.Answer {
					if c.Slot() == slot && !refused[i].Swap(true) {
						return chain.Failure(status, "the block is still being imported")
					}
					return x.Forward()
				})
			startOn(c)
			if report := c.NothingMissed(slot, slot); report.Envelope.Done != 1 || !refused[0].Load() {
				c.Errorf("after a %d: %+v", status, report.Envelope)
			}
		})
	}
}

func TestBlindedBlockReachesTheBuilderThroughTheOneTekuThatBuiltIt(t *testing.T) {
	t.Parallel()
	setup := busyCluster(0, 0)
	setup.Node = func(_ int, config *node.Config) { config.Builder = true }
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.Beacon(0).Set(chain.Faults{Builder: true})
		startOn(c, chain.Teku)
		// The others build blocks of their own, which never reach their operators.
		interceptAll(c, "GET /eth/v3/validator/blocks", func(beacon int, x *chain.Exchange) chain.Answer {
			answer := x.Forward()
			if beacon > 0 {
				return chain.Failure(http.StatusBadGateway, "lost on the way")
			}
			return answer
		})
		if report := c.NothingMissed(5, 6); report.Blinded == 0 || report.Blinded != report.Block.Done {
			c.Errorf("%d of the blocks are blinded: %+v", report.Blinded, report.Block)
		}
		requireNoComplaint(c, 5, 6)
	})
}

func TestBeaconNodesThatRestartAreToldEverythingAgainAtOnce(t *testing.T) {
	t.Parallel()
	for fork, routes := range map[uint64][]string{
		0: {
			"prepare_beacon_proposer", "beacon_committee_subscriptions", "sync_committee_subscriptions",
			"register_validator",
		},
		1: {"proposer_preferences", "beacon_committee_subscriptions", "sync_committee_subscriptions"},
	} {
		setup := busyCluster(8, fork)
		setup.Node = func(_ int, config *node.Config) { config.Builder = true }
		clustertest.Run(t, setup, func(c *clustertest.Cluster) {
			var mu sync.Mutex
			told := map[string]map[string]bool{}
			c.Beacon(0).Intercept(func(x *chain.Exchange) chain.Answer {
				answer := x.Forward()
				mu.Lock()
				defer mu.Unlock()
				for _, route := range routes {
					if x.Is("POST /eth/v1/validator/"+route) && answer.Status == http.StatusOK {
						told[route] = union(told[route], lastingMessages(x, 14))
					}
				}
				return answer
			})
			startOn(c)
			c.Until(12.7)
			mu.Lock()
			before := told
			told = map[string]map[string]bool{}
			mu.Unlock()

			var restarts sync.WaitGroup
			for _, endpoint := range c.Chain.Endpoints() {
				restarts.Go(func() { endpoint.Restart(200 * time.Millisecond) })
			}
			restarts.Wait()
			c.Sleep(2 * time.Second)
			mu.Lock()
			for _, route := range routes {
				if missing := len(union(told[route], before[route])) - len(told[route]); missing > 0 ||
					len(before[route]) == 0 {
					c.Errorf("%s: %d of %d messages have not come again", route, missing, len(before[route]))
				}
			}
			mu.Unlock()
			report := c.NothingMissed(13, 13)
			if report.FeeRecipients[clustertest.FeeRecipient] != 1 || report.Block.MaxMS > 1000 {
				c.Errorf("the next block pays %v, after %d ms", report.FeeRecipients, report.Block.MaxMS)
			}
		})
	}
}

func union(a, b map[string]bool) map[string]bool {
	all := map[string]bool{}
	maps.Copy(all, a)
	maps.Copy(all, b)
	return all
}

// lastingMessages names the messages of a request that still matter in a slot, by validator and slot.
func lastingMessages(x *chain.Exchange, from uint64) map[string]bool {
	names := map[string]bool{}
	if x.Header.Get("Content-Type") == "application/octet-stream" {
		for encoded := range slices.Chunk(x.Body, new(gloas.SignedProposerPreferences).SizeSSZ()) {
			if p := new(gloas.SignedProposerPreferences); p.UnmarshalSSZ(encoded) == nil &&
				uint64(p.Message.ProposalSlot) >= from {
				names[fmt.Sprint(p.Message.ProposalSlot)] = true
			}
		}
		return names
	}
	var all []struct {
		Validator string  `json:"validator_index"`
		Slot      *uint64 `json:"slot,string"`
		Message   struct{ Pubkey string }
	}
	_ = json.Unmarshal(x.Body, &all) // The endpoint has taken it.
	for _, m := range all {
		if m.Slot == nil {
			names[m.Validator+m.Message.Pubkey] = true
		} else if *m.Slot >= from {
			names[fmt.Sprint(m.Validator, " ", *m.Slot)] = true
		}
	}
	return names
}

func TestDoctorNamesEachClientAndItsFlags(t *testing.T) {
	t.Parallel()
	setup := busyCluster(0, 0)
	setup.Operators, setup.Node = 5, func(_ int, config *node.Config) { config.Builder = true }
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		for i, want := range [][]string{
			{"is Lighthouse", "--http"}, {"is Lodestar", "--builder.url"}, {"is Nimbus", "--payload-builder-url"},
			{"is Prysm", "--http-mev-relay"},
			{"is Teku", "--rest-api-host-allowlist", "--beacon-liveness-tracking-enabled"},
		} {
			c.Beacon(i).Impersonate(chain.Clients()[i])
			o := c.Operators[i]
			// It fails, since no other operator is running.
			out, _ := o.Try(func(cmd clustertest.Command) error {
				return checkup.Doctor(cmd.Ctx, cmd.Console.Out, o.Config)
			})
			for _, words := range want {
				c.Says(out, words)
			}
		}
	})
}

func TestExitInGloasGetsPastLodestarAndTeku(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, busyCluster(16, 1), func(c *clustertest.Cluster) {
		startOn(c, chain.Lodestar, chain.Teku)
		c.Until(16.5)
		key := c.Validators[0].PublicKey.String()
		for _, o := range c.Operators[:3] {
			o.Do(func(cmd clustertest.Command) error { return ops.Exit(cmd.Ctx, cmd.Approval(), []string{key}, false) })
		}
		c.Eventually("the exit is included", func() bool { return c.Peek(0, 0).ExitsIncluded == 1 })
	})
}
