package clustertest_test

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/gloas"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/checkup"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/node"
)

const (
	usualGwei = 10_000_000
	ether     = 1_000_000_000
)

// nearlyEveryBlock gives the cluster eight in nine of the blocks, and few other duties.
func nearlyEveryBlock(setup clustertest.Setup) clustertest.Setup {
	setup.Validators, setup.House, setup.Preset = 8, 1, chain.Minimal
	return setup
}

// playBlocks lets the cluster run for whole slots, from the next one on.
func playBlocks(c *clustertest.Cluster, slots uint64) *chain.Report {
	from := c.Slot() + 1
	c.Until(float64(from+slots) - 0.15)
	report := c.Peek(from, from+slots-1)
	if *report.Block.Expected < int(slots/2) {
		c.Fatalf("only %d of the slots from %d on are the cluster's", *report.Block.Expected, from)
	}
	return report
}

// allBlocks is playBlocks, and requires that every block and payload was published.
func allBlocks(c *clustertest.Cluster, slots uint64) *chain.Report {
	c.Helper()
	r := playBlocks(c, slots)
	if lost := slices.Concat(r.Block.Missed, r.Envelope.Missed); len(lost) > 0 {
		c.Errorf("lost {slot validator} %v: %q", lost, r.RejectedReasons)
	}
	return r
}

func lastBlock(o *clustertest.Operator) (block duties.DecidedBlock) {
	for _, report := range o.Reports() {
		if report.Block != nil {
			block = *report.Block
		}
	}
	return block
}

// The fields of a duty's message.
const (
	fieldHeadSlot = 6
	fieldSidecar  = 7
	fieldChoice   = 8
	fieldChooses  = 10
)

func hasField(payload []byte, field protowire.Number) bool {
	for len(payload) > 0 {
		number, _, size := protowire.ConsumeField(payload)
		if size < 0 || number == field {
			return size > 0
		}
		payload = payload[size:]
	}
	return false
}

func TestBlockWinsByItsWorthAndNotBySpeedOrBoasts(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, nearlyEveryBlock(clustertest.Setup{GloasEpoch: 1}), func(c *clustertest.Cluster) {
		c.Until(0.8)
		atMostItsTurns := func(what string) {
			if r := allBlocks(c, 4); r.BuiltBy["node-1"] > 1 {
				c.Errorf("%s: the blocks were built by %v", what, r.BuiltBy)
			}
		}
		c.SetBeacons(chain.Faults{BlockDelayMS: 1300})
		c.Beacon(0).Set(chain.Faults{BlockDelayMS: 2500})
		c.Beacon(2).Set(chain.Faults{BlockDelayMS: 2500})
		c.Beacon(1).Set(chain.Faults{})
		atMostItsTurns("with one quick node")

		c.SetBeacons(chain.Faults{})
		c.Beacon(1).Set(chain.Faults{PayloadGwei: 10 * usualGwei})
		c.Beacon(2).Set(chain.Faults{PayloadGwei: 10 * usualGwei, BlockDelayMS: 100})
		if r := allBlocks(c, 5); r.PayloadGwei != uint64(r.Block.Done)*10*usualGwei || r.Envelope.Done == 0 {
			c.Errorf("%d blocks, across the fork, earned %d gwei", r.Block.Done, r.PayloadGwei)
		}

		c.Beacon(1).Set(chain.Faults{PayloadGwei: 1000 * ether})
		c.Beacon(2).Set(chain.Faults{})
		atMostItsTurns("with one that claims 1,000 ETH")
		o := c.Operators[0]
		if b := o.Status().Blocks.Latest[0]; int(b.Slot%4) != *b.Operator || b.BestClaimGwei != 1000*ether {
			c.Errorf("the status says %+v", b)
		}
		c.Says(o.Log(), `operator=2 payload=local value="0.01 ETH" best_claim="1000 ETH"`)
		if earned := o.Metric("dvnode_block_value_gwei_total", `operator="1"`); earned < 1000*ether {
			c.Errorf("the metrics have %v gwei from operator 1", earned)
		}
	})
}

func TestOperatorWithInvalidBlocksCostsOneEvenAcrossARestart(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, nearlyEveryBlock(clustertest.Setup{}), func(c *clustertest.Cluster) {
		c.Until(0.8)
		c.Beacon(2).Set(chain.Faults{InvalidBlock: true})
		if r := playBlocks(c, 7); len(r.Block.Missed) != 1 {
			c.Errorf("lost {slot validator} %v", r.Block.Missed)
		}
		for _, o := range c.Operators {
			c.Says(o.Log(), `is demoted: its blocks are taken only if no other has one" operator=2`)
			o.Restart()
		}
		c.Play(2)
		allBlocks(c, 4)
		o := c.Operators[0]
		o.AwaitStatus("operator 2 (node2) is demoted: in slot")
		if left := o.Metric("dvnode_operator_demoted_blocks", `operator="2"`); left < 114 || left > 124 {
			c.Errorf("it is demoted for %v more blocks", left)
		}

		// A demoted operator's block is still better than none.
		c.SetBeacons(chain.Faults{FeeRecipient: chain.BuilderAddress})
		c.Beacon(2).Set(chain.Faults{})
		allBlocks(c, 2)
	})
}

func TestFalseClaimIsFoundOutInALocalAndInABuildersBlock(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Node: func(_ int, config *node.Config) { config.Builder = true }}
	clustertest.Run(t, nearlyEveryBlock(setup), func(c *clustertest.Cluster) {
		c.Until(4.8) // The validators are registered.
		c.Beacon(0).Set(chain.Faults{PayloadGwei: ether, PaysGwei: ether})
		c.Beacon(1).Set(chain.Faults{PayloadGwei: ether, PaysGwei: ether, Builder: true})
		c.Beacon(2).Set(chain.Faults{PayloadGwei: ether, PaysGwei: 2})
		c.Beacon(3).Set(chain.Faults{PayloadGwei: ether, PaysGwei: 3, Builder: true})
		if r := allBlocks(c, 8); r.BuiltBy["node-2"] != 1 || r.BuiltBy["node-3"] != 1 || r.BuiltBy["node-1"] == 0 {
			c.Errorf("the blocks were built by %v", r.BuiltBy)
		}
		log := c.Operators[0].Log()
		c.Says(log, "it claimed 1000000000 gwei for a block that paid at most 2")
		c.Says(log, "it claimed 1000000000 gwei for a block that paid at most 3")
		if count := strings.Count(log, "an operator is demoted"); count != 2 {
			c.Errorf("%d demotions", count)
		}

		// With one operator that refuses blinded blocks and one down, none could be signed.
		c.SetBeacons(chain.Faults{Builder: true})
		c.Operators[0].Config.Builder = false
		c.Operators[0].Restart()
		c.Play(2)
		if r := allBlocks(c, 2); r.Blinded > 0 {
			c.Error("they took a blinded block, which one more fault would have cost them")
		}
		c.Operators[1].AwaitStatus("and off at operator 0 (node0)")
		c.Operators[3].Kill()
		printed, _ := c.Operators[3].Try(func(command clustertest.Command) error {
			return checkup.Doctor(command.Ctx, command.Console.Out, c.Operators[3].Config)
		})
		c.Says(printed, "warn  the operators differ on --builder")
		if r := allBlocks(c, 3); r.Blinded > 0 || r.Block.MaxMS > 1000 {
			c.Errorf("%d blinded blocks, and the latest after %d ms", r.Blinded, r.Block.MaxMS)
		}
	})
}

func TestEachOperatorOffersTheBestOfItsBeaconNodes(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Beacons: 3, Node: func(_ int, config *node.Config) {
		config.Builder, config.BuilderBoostFactor = true, new(uint64(50))
	}}
	clustertest.Run(t, nearlyEveryBlock(setup), func(c *clustertest.Cluster) {
		c.Until(4.8)
		for _, round := range []struct {
			second, third chain.Faults
			gwei          uint64
			byMS          int64
		}{
			{chain.Faults{PayloadGwei: 3 * usualGwei, BlockDelayMS: 1200}, chain.Faults{}, 3 * usualGwei, 1500},
			{chain.Faults{PayloadGwei: 3 * usualGwei, BlockDelayMS: 5000}, chain.Faults{}, usualGwei, 1800},
			// At half its worth, the builder's block loses to the third node's.
			{chain.Faults{PayloadGwei: 3 * usualGwei, Builder: true}, chain.Faults{PayloadGwei: 2 * usualGwei},
				2 * usualGwei, 300},
			{chain.Faults{PayloadGwei: 3 * usualGwei, StaleParent: true}, chain.Faults{}, usualGwei, 300},
		} {
			for i := range c.Operators {
				c.Beacon(4 + i).Set(round.second)
				c.Beacon(8 + i).Set(round.third)
			}
			if round.second.StaleParent {
				c.Play(1) // Its head is found to be stale.
			}
			if r := allBlocks(c, 2); r.PayloadGwei != round.gwei*uint64(r.Block.Done) || r.Block.MaxMS > round.byMS {
				c.Errorf("with %+v, %d blocks earned %d gwei by %d ms",
					round.second, r.Block.Done, r.PayloadGwei, r.Block.MaxMS)
			}
		}
	})
}

func TestBlobsLeaveTheirOwnerOnlyIfItCannotPublishAndAreVerified(t *testing.T) {
	t.Parallel()
	for name, gloasEpoch := range map[string]uint64{"fulu": 0, "gloas": 1} {
		t.Run(name, func(t *testing.T) {
			setup := clustertest.Setup{GloasEpoch: gloasEpoch, FirstSlot: 8}
			clustertest.Run(t, nearlyEveryBlock(setup), blobsScenario)
		})
	}
}

func blobsScenario(c *clustertest.Cluster) {
	var copies, falseOnes atomic.Int32
	c.Network.Intercept(func(m *clustertest.Message) bool {
		if !m.Gossip && hasField(m.Payload, fieldSidecar) {
			copies.Add(1)
		}
		return true
	})
	c.Until(8.8)
	c.SetBeacons(chain.Faults{Blobs: 2})
	if r := allBlocks(c, 2); copies.Load() > 0 || r.Blobs == 0 {
		c.Errorf("%d copies of %d blobs were sent", copies.Load(), r.Blobs)
	}

	publishing := []string{"POST /eth/v2/beacon/blocks", "POST /eth/v1/beacon/execution_payload_envelopes"}
	mend := c.Beacon(0).Intercept(func(x *chain.Exchange) chain.Answer {
		if x.Is(publishing...) && len(x.Body) > 200_000 {
			time.Sleep(clustertest.SlotTime)
			return chain.Failure(http.StatusServiceUnavailable, "too late")
		}
		return x.Forward()
	})
	if r := allBlocks(c, 4); r.BuiltBy["node-0"] == 0 || copies.Load() != 3*int32(r.BuiltBy["node-0"]) {
		c.Errorf("%d copies were sent, of blocks built by %v", copies.Load(), r.BuiltBy)
	}
	mend()

	c.Beacon(3).Set(chain.Faults{Blobs: 2, FalseBlobs: true})
	for i := range 3 {
		c.Beacon(i).Intercept(func(x *chain.Exchange) chain.Answer {
			answer := x.Forward()
			if x.Is(publishing...) && bytes.Contains(answer.Body, []byte("do not match")) {
				falseOnes.Add(1)
			}
			return answer
		})
	}
	if r := playBlocks(c, 4); len(r.Block.Missed)+len(r.Envelope.Missed) != 1 || falseOnes.Load() > 0 {
		c.Errorf("lost %v and %v, and others published false blobs %d times",
			r.Block.Missed, r.Envelope.Missed, falseOnes.Load())
	}
	c.Says(c.Operators[0].Log(), "blob 1 does not match the block's commitment")
	if log := c.Operators[1].Log(); strings.Count(log, "an operator is demoted") != 1 {
		c.Error("not just the owner of the false blobs is demoted")
	}
}

func TestGloasBuildersAreAskedAndTheGasLimitFollowsTheSchedule(t *testing.T) {
	t.Parallel()
	const shared, lone = "https://shared.example/", "https://lone.example"
	setup := clustertest.Setup{GloasEpoch: 1, FirstSlot: 6, Manual: true, Node: func(i int, config *node.Config) {
		config.BuilderURLs, config.BuilderBoostFactor = []string{shared}, new(uint64(90))
		if i == 0 {
			config.BuilderURLs = []string{lone + ", " + shared}
		}
	}}
	clustertest.Run(t, nearlyEveryBlock(setup), func(c *clustertest.Cluster) {
		var mu sync.Mutex
		asked, told, limits := map[string]int{}, map[string]int{}, map[uint64]uint64{}
		for i, o := range c.Operators {
			// From epoch 3 on, the beacon nodes are of two minds.
			schedule := `"GAS_LIMIT_SCHEDULE":[{"EPOCH":"2","GAS_LIMIT":"75000000"}],`
			if i < 2 {
				schedule = strings.Replace(schedule, "[", `[{"EPOCH":"3","GAS_LIMIT":"90000000"},`, 1)
			}
			c.Beacon(i).Set(chain.Faults{Builder: true, PayloadGwei: ether})
			c.Beacon(i).Intercept(func(x *chain.Exchange) chain.Answer {
				answer := x.Forward()
				mu.Lock()
				defer mu.Unlock()
				var config gloas.BuilderConfig
				var preferences gloas.SignedProposerPreferences
				switch {
				case x.Is("GET /eth/v1/config/spec"):
					answer.Body = bytes.Replace(answer.Body, []byte(`"data":{`), []byte(`"data":{`+schedule), 1)
					answer.Header.Del("Content-Length")
				case x.Is("POST /eth/v4/validator/blocks") && config.UnmarshalSSZ(x.Body) == nil:
					for _, builder := range config.Builders {
						if builder.BuilderBoostFactor == 90 && config.BuilderBoostFactor == 90 {
							asked[string(builder.URL)]++
						}
					}
				case x.Is("POST /eth/v2/beacon/blocks"):
					told[x.Header.Get("Eth-Builder-Url")]++
				case x.Is("POST /eth/v1/validator/proposer_preferences") && preferences.UnmarshalSSZ(x.Body) == nil:
					limits[uint64(preferences.Message.ProposalSlot)/8] = preferences.Message.TargetGasLimit
				}
				return answer
			})
			o.Start()
		}
		c.Until(11.8)
		mu.Lock()
		clear(asked)
		clear(told)
		mu.Unlock()
		r := allBlocks(c, 9)
		mu.Lock()
		defer mu.Unlock()
		if blocks := r.Block.Done; r.Blinded != blocks || asked[shared] != 4*blocks ||
			asked[lone] > 0 || told[shared] != blocks {
			c.Errorf("of %d blocks %d had a bid; builders were asked %v, and told %v", blocks, r.Blinded, asked, told)
		}
		if limits[1] != 60_000_000 || limits[2] != 75_000_000 || limits[3] != 60_000_000 {
			c.Errorf("the gas limits by epoch are %v", limits)
		}
		if block := lastBlock(c.Operators[1]); !block.FromBuilder || block.Worth != ether || r.Rejected > 0 {
			c.Errorf("%+v; the chain rejected %q", block, r.RejectedReasons)
		}
		c.Says(c.Operators[0].Log(), "do the operators give the same --builder-url?")
	})
}

func TestChangeoverAndRollbackLoseNoBlock(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, nearlyEveryBlock(clustertest.Setup{Manual: true}), func(c *clustertest.Cluster) {
		expect := func(when string, chosen bool) {
			c.Helper()
			if allBlocks(c, 3); lastBlock(c.Operators[0]).Chosen != chosen {
				c.Errorf("%s, the blocks are chosen: %t", when, !chosen)
			}
		}
		for _, o := range c.Operators[:3] {
			o.Start()
		}
		c.Until(0.8)
		expect("before the last operator has declared", false)
		c.Operators[3].Start()
		expect("once it has", true)
		c.Operators[3].Kill()
		c.Operators[0].Restart()
		c.Play(2)
		expect("after a restart while another is down", true)

		// The first release announces that it races, and neither sends nor reads a choice's messages.
		c.Network.Intercept(func(m *clustertest.Message) bool {
			if m.Gossip || m.From != 3 && m.To != 3 {
				return true
			}
			if hasField(m.Payload, fieldHeadSlot) {
				m.Payload = append(protowire.AppendTag(slices.Clone(m.Payload), fieldChooses, protowire.VarintType), 0)
			}
			return !hasField(m.Payload, fieldChoice)
		})
		c.Operators[3].Start()
		expect("with one rolled back", true)
		c.Operators[2].Kill()
		expect("with one rolled back and one down", false)
	})
}
