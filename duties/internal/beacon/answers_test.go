package beacon

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"testing"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

func everyone() (all []phase0.ValidatorIndex) {
	for i := range phase0.ValidatorIndex(32) {
		all = append(all, i)
	}
	return all
}

func shown[T any](value T, err error) (string, error) { return string(must(json.Marshal(value))), err }

// questions has the pool's questions by their routes.
func questions(f *fixture) map[string]func() (string, error) {
	epoch := f.Spec().EpochOf(f.slot)
	return map[string]func() (string, error){
		"POST /eth/v1/validator/duties/attester": func() (string, error) {
			return shown(f.Attesters(f.ctx, epoch, everyone()))
		},
		"POST /eth/v1/validator/duties/sync": func() (string, error) {
			return shown(f.SyncMembers(f.ctx, epoch, everyone()))
		},
		"POST /eth/v1/validator/duties/ptc": func() (string, error) {
			return shown(f.PayloadAttesters(f.ctx, epoch, everyone()))
		},
		"GET /eth/v2/validator/duties/proposer": func() (string, error) { return shown(f.Proposers(f.ctx, epoch)) },
		"POST /eth/v1/validator/liveness": func() (string, error) {
			return shown(f.Live(f.ctx, epoch, everyone()))
		},
		"GET /eth/v1/beacon/states/head/committees": func() (string, error) {
			return shown(f.Committees(f.ctx, f.slot))
		},
		"GET /eth/v1/beacon/states/head/sync_": func() (string, error) {
			return shown(f.SyncSubcommittees(f.ctx, f.slot))
		},
		"GET /eth/v1/beacon/headers": func() (string, error) {
			return shown(f.BlockRoot(f.ctx, f.slot))
		},
		voteRoute: func() (string, error) {
			return shown(f.AttestationData(f.ctx, f.slot))
		},
		payloadRoute: func() (string, error) {
			return shown(f.PayloadAttestationData(f.ctx, f.slot))
		},
		"POST /eth/v1/beacon/states/head/validators": func() (string, error) {
			var found []*apiv1.Validator
			keys := []phase0.BLSPubKey{chain.InteropValidator(1).PublicKey, chain.InteropValidator(2).PublicKey}
			err := f.Validators(f.ctx, keys, func(v *apiv1.Validator) { found = append(found, v) })
			return shown(found, err)
		},
	}
}

func TestPlainlyWrongAnswerHasTheNextNodeAsked(t *testing.T) {
	slots := regexp.MustCompile(`"slot":"\d+"`)
	for name, spoil := range map[string]func(chain.Answer) chain.Answer{
		"empty list":   func(chain.Answer) chain.Answer { return always(http.StatusOK, `{"data":[]}`)(nil) },
		"empty object": func(chain.Answer) chain.Answer { return always(http.StatusOK, `{"data":{}}`)(nil) },
		"null entry":   func(chain.Answer) chain.Answer { return always(http.StatusOK, `{"data":[null]}`)(nil) },
		"no content":   func(chain.Answer) chain.Answer { return chain.Answer{Status: http.StatusNoContent} },
		"cut":          func(a chain.Answer) chain.Answer { a.Body = a.Body[:len(a.Body)/2]; return a },
		"stale": func(a chain.Answer) chain.Answer {
			a.Body = slots.ReplaceAll(a.Body, []byte(`"slot":"2"`))
			return a
		},
	} {
		virtually(t, gloasSlot, 2, func(f *fixture) {
			b := f.build(BlockOrder{})
			f.check(f.publish(b))
			for route, question := range questions(f) {
				want := must(question())
				asked := f.on(0, route, func(x *chain.Exchange) chain.Answer { return spoil(x.Forward()) })
				if got, err := question(); got != want || err != nil || asked.Load() == 0 {
					f.t.Errorf("%s, %s: %v, %.200s", name, route, err, got)
				}
			}
		})
	}
}

func TestLongestOfShortListsIsTakenWithoutWaitingForANodeThatHangs(t *testing.T) {
	virtually(t, fuluSlot, 3, func(f *fixture) {
		const route = "POST /eth/v1/validator/duties/attester"
		for node, length := range []int{3, 5} {
			f.on(node, route, func(x *chain.Exchange) chain.Answer {
				return chain.WithData(x.Forward(), func(list []json.RawMessage) []json.RawMessage {
					return list[:length]
				})
			})
		}
		f.on(2, route, func(x *chain.Exchange) chain.Answer { <-x.Context().Done(); return x.Forward() })
		if got := must(f.Attesters(f.ctx, 0, everyone())); len(got.Duties) != 5 || f.elapsed() > time.Second {
			f.t.Errorf("%d duties after %v", len(got.Duties), f.elapsed())
		}
	})
}

func TestNoFailureIsRemembered(t *testing.T) {
	virtually(t, gloasSlot, 1, func(f *fixture) {
		f.check(f.publish(f.build(BlockOrder{})))
		for route, question := range questions(f) {
			undo := f.endpoints[0].Intercept(always(http.StatusNotFound, ""))
			_, failure := question()
			undo()
			if _, err := question(); failure == nil || err != nil {
				f.t.Errorf("%s: %v, and then %v", route, failure, err)
			}
		}
	})
}

// Each field of each answer is null in turn. That the pool neither panics nor hangs is the test.
func TestNullInAnyFieldIsSurvived(t *testing.T) {
	field := regexp.MustCompile(`"(\w+)":`)
	virtually(t, gloasSlot, 1, func(f *fixture) {
		f.check(f.publish(f.build(BlockOrder{})))
		all := questions(f)
		for _, route := range []string{syncingRoute, "GET /eth/v1/beacon/genesis", "GET /eth/v1/node/version"} {
			all[route] = func() (string, error) {
				n := newNode(f.nodes[0].address, f.config.Dial)
				defer n.client.CloseIdleConnections()
				return "", f.examine(f.ctx, n).Problem
			}
		}
		for route, question := range all {
			var sound []byte
			var name string
			undo := f.endpoints[0].Intercept(func(x *chain.Exchange) chain.Answer {
				answer := x.Forward()
				if x.Is(route) {
					sound = answer.Body
					answer.Body = bytes.ReplaceAll(sound, fmt.Appendf(nil, "%q:", name),
						fmt.Appendf(nil, `%q:null,"was":`, name))
				}
				return answer
			})
			must(question())
			tried := map[string]bool{}
			for _, match := range field.FindAllSubmatch(sound, -1) {
				if name = string(match[1]); !tried[name] {
					tried[name] = true
					if _, err := question(); name == "data" && err == nil {
						f.t.Errorf("%s: an answer without data was taken", route)
					}
				}
			}
			undo()
		}
	})
}

func FuzzRefusal(f *testing.F) {
	f.Add([]byte(`{"message":"a\nsecret7","stacktraces":[1],"failures":[{"message":"already known"},null]}`))
	f.Fuzz(func(t *testing.T, page []byte) {
		text := newNode(must(parseAddress("me:secret7@box")), nil).refusal(http.StatusBadRequest, page).Error()
		if regexp.MustCompile("\n|secret7").MatchString(text) {
			t.Error(text)
		}
	})
}
