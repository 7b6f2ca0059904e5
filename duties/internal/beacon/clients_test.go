package beacon

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const (
	syncingRoute  = "GET " + syncingPath
	voteRoute     = "GET /eth/v1/validator/attestation_data"
	payloadRoute  = "GET /eth/v1/validator/payload_attestation_data"
	blockRoute    = "POST /eth/v2/beacon/blocks"
	envelopeRoute = "POST /eth/v1/beacon/execution_payload_envelopes"
	prepareRoute  = "POST /eth/v1/validator/prepare_beacon_proposer"
)

func eachClient(t *testing.T, slot phase0.Slot, test func(*fixture)) {
	for _, client := range chain.Clients() {
		t.Run(fmt.Sprint(client, " in slot ", slot), func(t *testing.T) {
			virtually(t, slot, 1, func(f *fixture) {
				f.endpoints[0].Impersonate(client)
				test(f)
			})
		})
	}
}

func TestUnwellNodeIsAskedLastAndAlwaysPublishes(t *testing.T) {
	for fields, want := range map[string]struct{ usable, publishes bool }{
		`"el_offline":true`:                      {true, true},
		`"is_syncing":true,"sync_distance":"2"`:  {true, true},
		`"is_syncing":true,"sync_distance":"3"`:  {false, false},
		`"is_optimistic":true`:                   {false, true},
		`"is_optimistic":true,"el_offline":true`: {false, true},
	} {
		virtually(t, fuluSlot, 2, func(f *fixture) {
			// It claims the newer head, which would otherwise rank it first.
			f.on(0, syncingRoute, always(http.StatusOK, `{"data":{"head_slot":"1",`+fields+`}}`))
			asked, told := f.count(0, voteRoute), f.count(0, prepareRoute)
			time.Sleep(3 * time.Second)
			_, err := f.AttestationData(f.ctx, f.slot)
			f.check(cmp.Or(err, f.Prepare(f.ctx, preparations(1))))
			synctest.Wait()
			if asked.Load() != 0 || (told.Load() == 1) != want.publishes || f.HeadSlot() != 0 {
				f.t.Errorf("%s beside a sound node: asked %d times, told %d times", fields, asked.Load(), told.Load())
			}

			f.check(f.endpoints[1].SetFaults(chain.Faults{Down: true}))
			time.Sleep(3 * time.Second)
			_, err = f.AttestationData(f.ctx, f.slot)
			if (err == nil) != want.usable || (f.Problem() == nil) != want.usable || f.Health()[0].Problem == nil {
				f.t.Errorf("%s alone: %v, with %+v", fields, err, f.Health()[0])
			}
		})
	}
}

func TestEveryClientTellsWhetherTheSlotHasABlock(t *testing.T) {
	eachClient(t, gloasSlot, func(f *fixture) {
		if vote, err := f.PayloadAttestationData(f.ctx, f.slot); vote != nil || err != nil {
			f.t.Errorf("before the block: %v, %v", vote, err)
		}
		b := f.build(BlockOrder{})
		f.check(cmp.Or(f.publish(b), f.reveal(b)))
		vote, err := f.PayloadAttestationData(f.ctx, f.slot)
		if err != nil || vote == nil || vote.BeaconBlockRoot != b.root || !vote.PayloadPresent {
			f.t.Errorf("after the block: %v, %v", vote, err)
		}
	})
}

func TestMissingRouteIsNotTakenForAMissingBlock(t *testing.T) {
	virtually(t, gloasSlot, 1, func(f *fixture) {
		asked := f.on(0, payloadRoute, always(http.StatusNotFound, ""))
		if _, err := f.PayloadAttestationData(f.ctx, f.slot); err == nil || asked.Load() != 2 {
			f.t.Errorf("%v, after %d requests", err, asked.Load())
		}
	})
}

func TestFormsThatANodeLacksAreTriedOnce(t *testing.T) {
	virtually(t, gloasSlot, 1, func(f *fixture) {
		f.endpoints[0].Impersonate(chain.Prysm)
		posts := f.count(0, "POST /eth/v4/validator/blocks")
		f.build(BlockOrder{})
		b := f.build(BlockOrder{})
		f.check(cmp.Or(f.publish(b), f.reveal(b)))
		votes := f.count(0, payloadRoute)
		must(f.PayloadAttestationData(f.ctx, f.slot))
		must(f.PayloadAttestationData(f.ctx, f.slot))
		if posts.Load() != 1 || votes.Load() != 3 {
			f.t.Errorf("%d blocks were asked for by POST, and two votes took %d requests", posts.Load(), votes.Load())
		}
	})
}

func TestNodeThatTakesOnlyJSONIsRememberedAndItsConnectionKept(t *testing.T) {
	virtually(t, fuluSlot, 1, func(f *fixture) {
		refused := 0
		f.on(0, "", func(x *chain.Exchange) chain.Answer {
			if x.Header.Get("Content-Type") == sszType {
				refused++
				return chain.Failure(http.StatusUnsupportedMediaType, "JSON only")
			} else if strings.Contains(x.Header.Get("Accept"), sszType) {
				refused++
				return chain.Failure(http.StatusNotAcceptable, "JSON only")
			}
			return x.Forward()
		})
		f.build(BlockOrder{})
		dials, b := f.dials.Load(), f.build(BlockOrder{})
		f.check(cmp.Or(f.publish(b), f.publish(b), f.publish(b)))
		if refused != 2 || f.dials.Load() != dials {
			f.t.Errorf("SSZ was tried %d times on two routes, over %d new connections", refused, f.dials.Load()-dials)
		}
	})
}

func TestWhatAClientAlreadyHasCountsAsPublished(t *testing.T) {
	eachClient(t, gloasSlot, func(f *fixture) {
		// Only the words of the answer are left to go by.
		f.on(0, "GET /eth/v1/beacon/headers", always(http.StatusInternalServerError, ""))
		f.check(f.endpoints[0].SetFaults(chain.Faults{NoEvents: true}))
		b := f.build(BlockOrder{})
		f.check(cmp.Or(f.publish(b), f.publish(b), f.reveal(b), f.reveal(b)))
	})
	virtually(t, fuluSlot, 1, func(f *fixture) {
		for failures, done := range map[string]bool{
			`{"message":"ATTESTATION_ERROR_ATTESTATION_ALREADY_KNOWN"},{"message":"already seen"}`: true,
			`{"message":"already seen"},{"message":"bad signature"},{"message":"already seen"}`:    false,
		} {
			f.on(0, prepareRoute, always(http.StatusBadRequest, `{"message":"some","failures":[`+failures+`]}`))
			if err := f.Prepare(f.ctx, preparations(3)); (err == nil) != done || !done && !says(err, "bad signature") {
				f.t.Errorf("%s: %v", failures, err)
			}
		}
	})
}

func TestRefusedEnvelopeIsWorthAnotherTry(t *testing.T) {
	virtually(t, gloasSlot, 1, func(f *fixture) {
		b := f.build(BlockOrder{})
		if err := f.reveal(b); err == nil || IsRefusal(err) {
			f.t.Errorf("before its block: %v", err)
		}
		f.on(0, envelopeRoute, always(http.StatusAccepted, ""))
		if err := f.reveal(b); err == nil || !strings.Contains(err.Error(), "failed validation") {
			f.t.Errorf("with a 202: %v", err)
		}
	})
}

func TestBlockThatIsBroadcastButInvalidIsAFailure(t *testing.T) {
	virtually(t, fuluSlot, 1, func(f *fixture) {
		b, level := f.build(BlockOrder{}), ""
		f.on(0, blockRoute, func(x *chain.Exchange) chain.Answer {
			level = x.URL.Query().Get("broadcast_validation")
			return chain.Failure(http.StatusAccepted, "StateRootMismatch")
		})
		err := f.publish(b)
		if !IsRefusal(err) || !says(err, "failed validation") || !says(err, "StateRootMismatch") || level != "gossip" {
			f.t.Errorf("%v, with validation %q", err, level)
		}
	})
	// Each has a status of its own for a block that it will not pass on.
	eachClient(t, fuluSlot, func(f *fixture) {
		b := f.build(BlockOrder{})
		b.signature = sign(0, f.Spec().RandaoMessage(0))
		if err := f.publish(b); !says(err, "invalid signature") {
			f.t.Errorf("%v", err)
		}
	})
}

func TestBlindedBlockOfAnotherNodeOnTeku(t *testing.T) {
	virtually(t, fuluSlot, 2, func(f *fixture) {
		f.endpoints[0].Impersonate(chain.Teku)
		f.endpoints[1].Impersonate(chain.Teku)
		register(f.t, f.endpoints[1], f.Pool, must(f.Proposers(f.ctx, 0)).Duties[0])
		synctest.Wait()
		f.build(BlockOrder{Boost: 100}) // The first has no builder, and builds a block of its own.
		f.on(0, "GET /eth/v3/validator/blocks", always(http.StatusServiceUnavailable, ""))
		b := f.build(BlockOrder{Boost: 100})
		if err := f.publish(b); err != nil || f.Head().Root != b.root || b.Block.FeeRecipient != nil {
			f.t.Fatalf("%v, with the head at %v", err, f.Head())
		}
		// An operator that has only the first fails to pass it on, but sees that it has arrived.
		f.check(f.endpoints[1].SetFaults(chain.Faults{Down: true}))
		f.check(f.publish(b))
	})
}

func TestAttestationDataIsAskedForUntilItNamesTheAnnouncedHead(t *testing.T) {
	for lag, within := range map[time.Duration]time.Duration{
		50 * time.Millisecond: 100 * time.Millisecond, time.Hour: 4 * time.Second,
	} {
		virtually(t, fuluSlot, 1, func(f *fixture) {
			var cached *chain.Answer
			asked := f.on(0, voteRoute, func(x *chain.Exchange) chain.Answer {
				if cached == nil || f.elapsed() >= lag {
					cached = new(x.Forward())
				}
				return *cached
			})
			must(f.AttestationData(f.ctx, f.slot))
			b := f.build(BlockOrder{})
			f.check(f.publish(b))
			vote := must(f.AttestationData(f.ctx, f.slot))
			if (vote.BeaconBlockRoot == b.root) != (lag < within) || f.elapsed() > within || asked.Load() > 15 {
				f.t.Errorf("with a lag of %v: %v after %v and %d requests", lag, vote, f.elapsed(), asked.Load())
			}
		})
	}
}

func TestNodeThatLacksTheBlockIsNotAskedForAVoteBeforeItIsDue(t *testing.T) {
	virtually(t, fuluSlot, 2, func(f *fixture) {
		f.endpoints[1].Impersonate(chain.Prysm)
		f.check(f.endpoints[1].SetFaults(chain.Faults{StaleHead: true}))
		b := f.build(BlockOrder{})
		f.check(f.publish(b))
		f.on(0, voteRoute, always(http.StatusInternalServerError, ""))
		time.AfterFunc(time.Second, func() { f.check(f.endpoints[1].SetFaults(chain.Faults{})) })
		if vote := must(f.AttestationData(f.ctx, f.slot)); vote.BeaconBlockRoot != b.root {
			f.t.Errorf("the vote is for %s", vote.BeaconBlockRoot)
		}
	})
}

func TestNodeThatHasTheSlotsBlockIsNotAskedToBuild(t *testing.T) {
	virtually(t, fuluSlot, 1, func(f *fixture) {
		// A head slot that runs ahead of the blocks must not cost one.
		f.on(0, "GET "+syncingPath, always(http.StatusOK, fmt.Sprintf(`{"data":{"head_slot":"%d"}}`, f.slot)))
		if time.Sleep(3 * time.Second); f.HeadSlot() != f.slot {
			f.t.Fatalf("the head is in slot %d", f.HeadSlot())
		}
		f.check(f.publish(f.build(BlockOrder{})))

		asked := f.count(0, "GET /eth/v3/validator/blocks/")
		_, err := f.Block(f.ctx, BlockOrder{Slot: f.slot})
		if asked.Load() > 0 || !strings.Contains(fmt.Sprint(err), "has the slot's block already") {
			f.t.Errorf("asked %d times, with %v", asked.Load(), err)
		}
	})
}

func TestNodeThatWasCatchingUpIsNoWitnessOfALostBlock(t *testing.T) {
	virtually(t, fuluSlot, 1, func(f *fixture) {
		b := f.build(BlockOrder{})
		want := func(lacks bool, slot phase0.Slot, node string) {
			if time.Sleep(3 * time.Second); f.Lacks(f.ctx, slot, b.root, b.Block.Header.ParentRoot) != lacks {
				f.t.Errorf("a node that %s is a witness: %t", node, !lacks)
			}
		}
		want(true, f.slot, "is well")
		var syncing atomic.Bool
		f.on(0, "GET "+syncingPath, func(x *chain.Exchange) chain.Answer {
			const state = `{"data":{"head_slot":"1","sync_distance":"1","is_syncing":%t}}`
			return always(http.StatusOK, fmt.Sprintf(state, syncing.Load()))(x)
		})
		syncing.Store(true)
		want(false, f.slot, "is syncing")
		syncing.Store(false)
		want(false, f.slot, "has caught up in the slot")
		want(true, f.slot+1, "has caught up before the slot")
	})
}

func TestGraffitiIsSentOnlyIfItIsSet(t *testing.T) {
	for _, slot := range []phase0.Slot{fuluSlot, gloasSlot} {
		virtually(t, slot, 1, func(f *fixture) {
			var sent [][]string
			f.on(0, "", func(x *chain.Exchange) chain.Answer {
				if strings.Contains(x.URL.Path, "/validator/blocks/") {
					sent = append(sent, x.URL.Query()["graffiti"])
				}
				return x.Forward()
			})
			f.build(BlockOrder{})
			f.build(BlockOrder{Graffiti: [32]byte{'a'}})
			if len(sent) != 2 || sent[0] != nil || !slices.Equal(sent[1], []string{"0x61" + strings.Repeat("00", 31)}) {
				f.t.Errorf("slot %d: %q", slot, sent)
			}
		})
	}
}

func TestCompressedAnswerIsReadWithinTheSameLimit(t *testing.T) {
	for padding, want := range map[int]string{1 << 10: "<nil>", maxAnswer: "larger than 64 MiB"} {
		virtually(t, fuluSlot, 1, func(f *fixture) {
			compressed := false
			f.on(0, voteRoute, func(x *chain.Exchange) chain.Answer {
				answer := x.Forward()
				answer.Body = append(answer.Body, bytes.Repeat([]byte{' '}, padding)...)
				answer = x.Compressed(answer)
				compressed = len(answer.Body) < padding
				return answer
			})
			if _, err := f.AttestationData(f.ctx, f.slot); !compressed || !strings.Contains(fmt.Sprint(err), want) {
				f.t.Errorf("with %d bytes more: %v", padding, err)
			}
		})
	}
}

func TestTekusRefusalsNameItsFlags(t *testing.T) {
	virtually(t, fuluSlot, 1, func(f *fixture) {
		f.endpoints[0].Impersonate(chain.Teku)
		f.on(0, "POST /eth/v1/validator/liveness", always(http.StatusBadRequest,
			`{"code":400,"message":"Validator liveness tracking is not enabled on this beacon node"}`))
		if _, err := f.Live(f.ctx, 0, []phase0.ValidatorIndex{1}); !says(err, "--beacon-liveness-tracking-enabled") {
			f.t.Error(err)
		}
		f.on(0, "", func(x *chain.Exchange) chain.Answer {
			x.Host = "teku:5051"
			return x.Forward()
		})
		time.Sleep(3 * time.Second)
		if err := f.Problem(); !says(err, "--rest-api-host-allowlist") {
			f.t.Error(err)
		}
	})
}

func TestRestartBetweenTwoExaminationsIsARecovery(t *testing.T) {
	virtually(t, fuluSlot, 1, func(f *fixture) {
		before := f.Recoveries()
		time.Sleep(2*time.Minute + 500*time.Millisecond) // A stream that is merely silent is opened again meanwhile.
		if f.Recoveries() != before {
			f.t.Fatal("a node that has been up all along has recovered")
		}
		f.endpoints[0].Impersonate(chain.Teku)
		f.endpoints[0].Restart(100 * time.Millisecond)
		time.Sleep(500 * time.Millisecond)
		if f.Recoveries() != before+1 {
			f.t.Errorf("%d recoveries, after %d", f.Recoveries(), before)
		}
		if time.Sleep(2 * time.Second); !strings.HasPrefix(f.Health()[0].Version, "teku") {
			f.t.Errorf("it came back as Teku, and is taken for %s", f.Health()[0].Version)
		}
	})
}

func TestEveryClientTellsTheSyncCommitteeAndAnEmptySlot(t *testing.T) {
	eachClient(t, 2, func(f *fixture) {
		if seats := must(f.SyncSubcommittees(f.ctx, f.slot)); len(seats) != 4 || len(seats[3]) != 8 {
			f.t.Errorf("the subcommittees are %v", seats)
		}
		f.check(f.publish(f.build(BlockOrder{})))
		if root, err := f.BlockRoot(f.ctx, 1); !IsNotFound(err) {
			f.t.Errorf("the empty slot has %v, %v", root, err)
		}
	})
}

func TestSubscriptionThatIsOverDoesNotSpoilTheRestOnNimbus(t *testing.T) {
	virtually(t, gloasSlot, 1, func(f *fixture) {
		f.endpoints[0].Impersonate(chain.Nimbus)
		f.check(f.Subscribe(f.ctx, []*apiv1.BeaconCommitteeSubscription{
			{ValidatorIndex: 1, Slot: f.slot - 2}, {ValidatorIndex: 2, Slot: f.slot},
		}))
		if got := f.chain.Report(0, 0).AttestationSubscriptions; got != 1 {
			f.t.Errorf("%d validators are subscribed", got)
		}
	})
}
