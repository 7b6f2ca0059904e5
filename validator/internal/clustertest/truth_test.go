package clustertest_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/node"
	"github.com/alea-dv/dvnode/validator/internal/ops"
)

// shortEpochs has an attestation in most slots, and the cluster's block in half of them.
var shortEpochs = clustertest.Setup{Preset: chain.Minimal, Validators: 16, House: 16}

// page is /status.json, as a program outside reads it.
type page struct {
	Headline, Summary string
	HeadlineLevel     string `json:"headline_level"`
	Spare             int
	Findings          []struct{ Key, Text string }
	Record            struct {
		Missed int
		Gaps   []struct {
			First uint64 `json:"first_slot"`
			Last  uint64 `json:"last_slot"`
		}
	}
	Slots []struct {
		Slot   uint64
		Duties []pageDuty
	}
}

type pageDuty struct {
	Kind, Outcome, Result string
	Done, Missed          int
	Validators            []uint64 `json:"missed_validators"`
	SatOut                bool     `json:"sat_out"`
}

func satOut(d pageDuty) bool { return d.SatOut }

func pageOf(c *clustertest.Cluster, o *clustertest.Operator) (p page) {
	c.Helper()
	_, body := o.Get("/status.json")
	c.Check(json.Unmarshal([]byte(body), &p))
	return p
}

// duties lists those of one kind in the slots from and to.
func (p page) duties(kind string, from, to uint64) (found []pageDuty) {
	for _, slot := range p.Slots {
		for _, duty := range slot.Duties {
			if duty.Kind == kind && from <= slot.Slot && slot.Slot <= to {
				found = append(found, duty)
			}
		}
	}
	return found
}

func statusText(o *clustertest.Operator) string {
	return o.Do(func(cmd clustertest.Command) error {
		return ops.WriteStatus(cmd.Ctx, cmd.Console.Out, cmd.Dir, false)
	})
}

// headlineIs requires the page, the status command and the metric that the alerts read to agree.
func headlineIs(c *clustertest.Cluster, o *clustertest.Operator, level, state, headline string) page {
	c.Helper()
	p := pageOf(c, o)
	if p.HeadlineLevel != level || !strings.HasPrefix(p.Headline, headline) {
		c.Errorf("at %.1f, %s says %s %q, want %s %q:\n%s", c.Now(), o, p.HeadlineLevel, p.Headline, level, headline,
			statusText(o))
	}
	c.Says(strings.ToLower(statusText(o)), strings.ToLower(fmt.Sprintf("%-4s  %s", level, headline)))
	if o.Metric("dvnode_duties_state", `state="`+state+`"`) != 1 {
		c.Errorf("at %.1f, the metrics of %s do not give the state %s", c.Now(), o, state)
	}
	return p
}

// countsAsTheChain requires a node's attestations and blocks to be done and missed just as the chain has them.
func countsAsTheChain(c *clustertest.Cluster, o *clustertest.Operator, from, to uint64) (missed int) {
	c.Helper()
	p, report := pageOf(c, o), c.Peek(from, to)
	for kind, tally := range map[string]chain.Tally{"attestation": report.Attestation, "block": report.Block} {
		done, lost := 0, 0
		for _, duty := range p.duties(kind, from, to) {
			if done, lost = done+duty.Done, lost+duty.Missed; len(duty.Validators) != duty.Missed {
				c.Errorf("%s does not name the validators: %+v", o, duty)
			}
		}
		if missed += *tally.Expected - *tally.Included; done != *tally.Included || done+lost != *tally.Expected {
			c.Errorf("in slots %d to %d, %s has %d of kind %s done and %d missed, and the chain %d of %d:\n%s",
				from, to, o, done, kind, lost, *tally.Included, *tally.Expected, statusText(o))
		}
	}
	return missed
}

func neverSays(c *clustertest.Cluster, text, unwanted string) {
	c.Helper()
	if strings.Contains(text, unwanted) {
		c.Errorf("in slot %d, want no %q in:\n%s", c.Slot(), unwanted, text)
	}
}

// answerInstead has beacon nodes give one answer on the routes that hold a text, until mend is called.
func answerInstead(c *clustertest.Cluster, route string, code int, body string, beacons ...int) (mend func()) {
	var mended atomic.Bool
	for _, number := range beacons {
		c.Beacon(number).Wrap(func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if mended.Load() || !strings.Contains(r.Method+" "+r.URL.Path, route) {
					next.ServeHTTP(w, r)
					return
				}
				w.Header().Set("Content-Type", "application/json")
				w.WriteHeader(code)
				fmt.Fprint(w, body)
			})
		})
	}
	return func() { mended.Store(true) }
}

func TestTheHeadlineSaysAllIsWellAndThenWhoIsMissing(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, shortEpochs, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		c.Until(3)
		c.Says(headlineIs(c, o, "ok", "done", "All is well").Summary, "1 more operator can fail")
		c.Operators[3].Kill()
		c.Play(2)
		p := headlineIs(c, o, "warn", "done", "Duties go on without operator 3 (node3)")
		c.Says(p.Summary, "If one more fails, duties stop")
		c.Operators[2].Kill()
		c.Play(1)
		headlineIs(c, o, "fail", "lost", "No quorum: duties are being missed")
	})
}

func TestRefusedBlocksAreMissedAtOnce(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, shortEpochs, func(c *clustertest.Cluster) {
		o, slot := c.Operators[0], c.NextBlock(2)
		c.Until(float64(slot) - 0.5)
		const refusal = `{"code": 400, "message": "bad state root"}`
		mend := answerInstead(c, "POST /eth/v2/beacon/blocks", 400, refusal, 0, 1, 2, 3)
		c.Until(float64(slot))
		c.Sleep(4 * time.Second)
		for _, o := range c.Operators {
			p := headlineIs(c, o, "fail", "lost", "Blocks are being missed")
			c.Says(fmt.Sprint(p.Findings), "bad state root")
			c.Says(fmt.Sprint(p.Findings), fmt.Sprintf("validator %d)", c.Peek(slot, slot).Block.Missed[0].Validator))
			c.Says(o.NotReady(), "bad state root")
		}
		mend()
		next := c.NextBlock(slot + 1)
		c.Until(float64(next) + 2)
		headlineIs(c, o, "warn", "done", "Duties go on, after recent misses")
		c.Says(o.Log(), fmt.Sprintf(`msg="duty missed" slot=%d duty=block lost=1 of=1`, slot))
		c.Says(statusText(o), fmt.Sprintf("validator %d)", c.Peek(slot, slot).Block.Missed[0].Validator))
		c.Play(1) // The miss is final under three blocks.
		if missed := o.Metric("dvnode_validator_duties_total", `result="missed"`); missed != 1 || o.NotReady() != "" {
			c.Errorf("%v are counted as missed, and /readyz says %q", missed, o.NotReady())
		}
	})
}

func TestNoBeaconNodeIsToldFromTwoThatSync(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, shortEpochs, func(c *clustertest.Cluster) {
		c.Until(1.9)
		c.Beacon(0).Set(chain.Faults{Syncing: true})
		c.Beacon(1).Set(chain.Faults{Syncing: true})
		c.NothingMissed(3, 4)
		for _, o := range c.Operators {
			headlineIs(c, o, "warn", "done", "Duties go on, with trouble at")
			neverSays(c, o.Log(), "duty missed")
		}
		c.Until(6.9)
		c.SetBeacons(chain.Faults{Down: true})
		c.Play(1)
		for _, o := range c.Operators {
			headlineIs(c, o, "fail", "lost", "Nothing is reaching the chain")
			c.Says(o.Log(), "nothing is reaching the chain")
		}
	})
}

func TestWhatNoBeaconNodeTookIsMissed(t *testing.T) {
	t.Parallel()
	setup := shortEpochs
	setup.SyncSeats = 2
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		const route, refusal = "POST /eth/v1/beacon/pool/sync_committees", `{"code": 400, "message": "not now"}`
		o := c.Operators[0]
		c.Until(1)
		answerInstead(c, route, 400, refusal, 0, 1, 2)
		c.Until(2)
		answerInstead(c, route, 400, refusal, 3)
		c.Until(2.9)
		p := headlineIs(c, o, "fail", "lost", "Sync messages are being missed")
		got := p.duties("sync_message", 1, 2)
		if len(got) != 2 || got[0].Result != "done" || got[1].Outcome != "missed" {
			c.Errorf("one beacon node took those of slot 1, and none those of slot 2: %+v", got)
		}
		c.Until(3.5)
		const line = `slot=2 duty=sync_message lost=1 of=1 validators=%d cause="it was signed, but no beacon node took`
		c.Says(o.Log(), fmt.Sprintf(line, c.Peek(2, 2).SyncMessage.Missed[0].Validator))
	})
}

func TestALateAnswerIsNoRefusal(t *testing.T) {
	t.Parallel()
	setup := shortEpochs
	setup.SyncSeats = 2
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		for number := range c.Operators {
			c.Beacon(number).Wrap(func(next http.Handler) http.Handler {
				return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if !strings.HasSuffix(r.URL.Path, "/pool/sync_committees") || c.Slot() != 1 {
						next.ServeHTTP(w, r)
						return
					}
					next.ServeHTTP(httptest.NewRecorder(), r)
					time.Sleep(2 * clustertest.SlotTime)
				})
			})
		}
		c.NothingMissed(1, 1)
		if got := pageOf(c, c.Operators[0]).duties("sync_message", 1, 1); len(got) != 1 || got[0].Result != "pending" {
			c.Errorf("the beacon nodes took them without a word, and the page has %+v", got)
		}
	})
}

func TestWhatBeaconNodesTakeAndDropIsMissed(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, shortEpochs, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		c.Until(1)
		mend := answerInstead(c, "POST /eth/v2/beacon/pool/attestations", 200, "", 0, 1, 2, 3)
		c.Until(7)
		mend()
		headlineIs(c, o, "fail", "lost", "Duties are being missed")
		c.Says(o.NotReady(), "the chain did not include it")
		c.Until(17.9) // The misses are final once the next epoch has been searched twice.
		missed := countsAsTheChain(c, o, 0, 7)
		counted := o.Metric("dvnode_validator_duties_total", `kind="attestation"`, `result="missed"`)
		signed := o.Metric("dvnode_inclusions_total", `result="missed"`)
		if missed == 0 || counted != float64(missed) || signed != counted {
			c.Errorf("the chain lacks %d, and the metrics count %v, of which %v were signed", missed, counted, signed)
		}
	})
}

func TestAnOutageOfAllNodesIsFoundFromTheChain(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, shortEpochs, func(c *clustertest.Cluster) {
		outage := func(until float64) {
			for _, o := range c.Operators {
				o.Kill()
			}
			c.Until(until)
			for _, o := range c.Operators {
				o.Start()
			}
		}
		o := c.Operators[0]
		c.Until(1.9)
		outage(5.5)
		c.Until(10.9)
		o.Restart() // What it had found goes with it, and is found again.
		c.Until(13.5)
		for _, o := range c.Operators {
			if countsAsTheChain(c, o, 0, 7) == 0 {
				c.Error("the outage cost nothing")
			}
			c.Says(o.Log(), `validators=`)
			if slices.ContainsFunc(pageOf(c, o).duties("attestation", 0, 1), satOut) {
				c.Errorf("%s says that it took no part in what its earlier run signed", o)
			}
		}

		outage(40.5) // Beacon nodes no longer tell what was due in most of these slots.
		c.Until(42.5)
		countsAsTheChain(c, o, 32, 37)
		if gaps := pageOf(c, o).Record.Gaps; len(gaps) != 1 || gaps[0].First > 14 || gaps[0].Last != 31 {
			c.Errorf("the gaps are %v", gaps)
		}
		c.Says(statusText(o), "to 31 could not be checked against the chain")
		c.Says(o.Log(), "the record has a gap")
	})
}

func TestTakingNoPartIsNoMiss(t *testing.T) {
	t.Parallel()
	setup := shortEpochs
	setup.SyncSeats = 2
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		neverRed := func(until float64) {
			for ; c.Now() < until; c.Sleep(2 * time.Second) {
				if p := pageOf(c, o); p.HeadlineLevel == "fail" || p.Record.Missed > 0 {
					c.Fatalf("at %.1f:\n%s", c.Now(), statusText(o))
				}
			}
		}
		c.Until(1.9)
		thaw := o.Freeze()
		c.Play(1.3)
		thaw()
		neverRed(5.1)
		o.Restart()
		neverRed(7.9)
		heal := o.Isolate()
		neverRed(12.9)
		headlineIs(c, o, "warn", "done", "Duties go on without this operator")
		heal()
		neverRed(14.9)
		c.NothingMissed(0, 12)
		countsAsTheChain(c, o, 0, 12)
		neverSays(c, o.Log(), "duty missed")
		c.Says(o.Log(), "the others did a duty without this operator")
		if !slices.ContainsFunc(pageOf(c, o).duties("attestation", 8, 9), satOut) ||
			o.Metric("dvnode_validator_duties_sat_out_total") == 0 {
			c.Error("it claims to have taken part while it was cut off")
		}
	})
}

func TestWithoutABlockNoPayloadAttestationIsMissed(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, clustertest.Setup{Preset: chain.Minimal, Validators: 16, House: 1, GloasEpoch: 1, FirstSlot: 7},
		func(c *clustertest.Cluster) {
			c.Until(9.9)
			thaw, thawOther := c.Operators[1].Freeze(), c.Operators[3].Freeze()
			c.Until(11.2)
			thaw()
			thawOther()
			c.Until(14.9)
			for _, o := range c.Operators {
				p := pageOf(c, o)
				if len(p.duties("payload_attestation", 13, 13)) == 0 || len(p.duties("payload_attestation", 10, 10)) > 0 {
					c.Errorf("%s shows %+v from slot 10 on", o, p.duties("payload_attestation", 10, 13))
				}
			}
		})
}

func TestWhatWasDoneJustBeforeAllRestartIsNoMiss(t *testing.T) {
	t.Parallel()
	setup := shortEpochs
	setup.SyncSeats = 2
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		c.Until(1.4)
		if c.Peek(1, 1).SyncMessage.Done == 0 {
			c.Fatal("the sync messages are not out yet")
		}
		for _, o := range c.Operators {
			o.Kill()
		}
		for _, o := range c.Operators {
			o.Start()
		}
		c.Until(4.9)
		if got := pageOf(c, c.Operators[0]).duties("sync_message", 1, 1); len(got) != 1 || got[0].Missed > 0 {
			c.Errorf("the sync messages of slot 1: %+v", got)
		}
	})
}

func TestAnOperatorThatDoesNotSignIsNotCounted(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, shortEpochs, func(c *clustertest.Cluster) {
		o, peer := c.Operators[0], c.Operators[1]
		c.Until(0.9)
		c.Beacon(0).Set(chain.Faults{WrongSource: true})
		c.Until(7)
		c.Says(o.NotReady(), "source")
		c.Says(fmt.Sprint(pageOf(c, o).Findings), "the others have attested without this operator")
		if p := headlineIs(c, peer, "warn", "done", "Duties go on, with trouble at operator 0"); p.Spare != 0 {
			c.Errorf("a peer has %d to spare", p.Spare)
		}
		c.Beacon(0).Set(chain.Faults{})
		c.Until(float64(c.NextAttestation(8)) + 1)
		headlineIs(c, o, "ok", "done", "All is well")
		headlineIs(c, peer, "ok", "done", "All is well")
	})
}

func TestAWrongAnswerAboutThePastMakesNoMiss(t *testing.T) {
	t.Parallel()
	clustertest.Run(t, shortEpochs, func(c *clustertest.Cluster) {
		const notFound = `{"code": 404, "message": "no such block"}`
		c.Until(0.9)
		mends := []func(){
			answerInstead(c, "GET /eth/v2/beacon/blocks/", 404, notFound, 0),
			answerInstead(c, "GET /eth/v1/beacon/blocks/", 404, notFound, 1),
			answerInstead(c, "GET /eth/v1/beacon/headers/", 404, notFound, 1),
			answerInstead(c, "GET /eth/v2/beacon/blocks/", 200, `{"version": "fulu", "data": []}`, 2),
		}
		c.Until(8.9)
		for _, o := range c.Operators[:2] {
			neverSays(c, o.Log(), "duty missed")
			if p := pageOf(c, o); p.Record.Missed > 0 || p.duties("attestation", 1, 5)[0].Result != "pending" {
				c.Errorf("%s takes what it cannot read for done or missed:\n%s", o, statusText(o))
			}
		}
		for _, mend := range mends {
			mend()
		}
		c.Until(17.9) // An empty block looks real, and is put right by the last search.
		for _, o := range c.Operators {
			countsAsTheChain(c, o, 0, 7)
		}
		c.Says(c.Operators[2].Log(), "was done after all")
	})
}

func TestANodeWithoutABeaconNodeClaimsNothing(t *testing.T) {
	t.Parallel()
	setup := shortEpochs
	setup.Manual = true
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		c.Beacon(0).Set(chain.Faults{Down: true})
		o.Start()
		c.Play(0.2)
		headlineIs(c, o, "warn", "unknown", "No quorum: this node is cut off")
		c.Says(statusText(o), "16, whose status and balance are not known yet")
		_, body := o.Get("/status.json")
		for _, want := range []string{`"known":false`, `"proposals_known":false`, `"record":null`} {
			c.Says(body, want)
		}
	})
}

func TestTheDoppelgangerWatchIsACalmWait(t *testing.T) {
	t.Parallel()
	setup := shortEpochs
	setup.Node = func(_ int, config *node.Config) { config.Doppelganger = true }
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		c.Until(2.5)
		p := headlineIs(c, o, "wait", "watching", "Watching for the keys' use elsewhere")
		c.Says(p.Summary, "Duties start in about 3 min. 4 of 4 operators are linked")
		neverSays(c, statusText(o), "in trouble")
		if len(p.Findings) != 1 {
			c.Errorf("findings: %v", p.Findings)
		}
		c.Until(17.4)
		headlineIs(c, o, "wait", "watching", "Watching")
		c.Until(20.5)
		o.Restart() // The slots of the watch are no misses to a node that looks back, either.
		c.Until(24)
		headlineIs(c, o, "ok", "done", "All is well")
		neverSays(c, o.Log(), "duty missed")
	})
}

func TestADiskThatIsFullAtTheStartIsNamed(t *testing.T) {
	t.Parallel()
	setup := shortEpochs
	setup.Manual = true
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		o := c.Operators[0]
		c.Beacon(0).Set(chain.Faults{Down: true})
		o.Start()
		o.FillDisk()
		c.Beacon(0).Set(chain.Faults{})
		why := fmt.Sprint(o.Wait())
		c.Says(why, "until its disk is mended")
		neverSays(c, why+o.Log(), "does not serve")
	})
}
