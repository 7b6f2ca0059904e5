package beacon

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/signer"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sign(index phase0.ValidatorIndex, message *signer.Message) phase0.BLSSignature {
	root, key := message.SigningRoot(), chain.InteropValidator(int(index)).Secret
	return phase0.BLSSignature(new(blst.P2Affine).Sign(key, root[:],
		[]byte("BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_")).Compress())
}

// preparing fronts the endpoint with a handler of the lists that Prepare sends.
func preparing(t *testing.T, e *chain.Endpoint,
	handle func(http.ResponseWriter, *http.Request, []apiv1.ProposalPreparation),
) string {
	return front(t, e, func(w http.ResponseWriter, r *http.Request) bool {
		var list []apiv1.ProposalPreparation
		if !strings.HasSuffix(r.URL.Path, "prepare_beacon_proposer") {
			return false
		} else if json.Unmarshal(must(io.ReadAll(r.Body)), &list) == nil {
			handle(w, r, list)
		}
		return true
	})
}

func preparations(count int) (all []*apiv1.ProposalPreparation) {
	for i := range count {
		all = append(all, &apiv1.ProposalPreparation{ValidatorIndex: phase0.ValidatorIndex(i)})
	}
	return all
}

func TestEveryBatchReachesEveryNodeThoughOneRefusesAndOneHangs(t *testing.T) {
	e := endpoint(t)
	var refused, together atomic.Int32
	var waiting sync.WaitGroup
	waiting.Add(3)
	refuse := func(w http.ResponseWriter, _ *http.Request, _ []apiv1.ProposalPreparation) {
		refused.Add(1)
		http.Error(w, `{"message":"some","failures":[{"index":0,"message":"the reason"}]}`, http.StatusBadRequest)
	}
	hangUntilAllHaveCome := func(w http.ResponseWriter, r *http.Request, _ []apiv1.ProposalPreparation) {
		waiting.Done()
		if waiting.Wait(); r.Context().Err() == nil {
			together.Add(1)
		}
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	err := running(t, preparing(t, e, refuse), preparing(t, e, hangUntilAllHaveCome)).Prepare(t.Context(),
		preparations(2*batchSize+1))
	if !IsRefusal(err) || !strings.Contains(err.Error(), "the reason") || refused.Load() != 3 || together.Load() != 3 {
		t.Errorf("%v, after %d requests, of which %d went side by side", err, refused.Load(), together.Load())
	}
}

func TestListThatIsRefusedWholeIsHalved(t *testing.T) {
	e := endpoint(t)
	type list = []apiv1.ProposalPreparation
	for name, c := range map[string]struct {
		status  int
		refuses func(list) bool
		taken   int32
	}{
		"one is bad": {
			http.StatusBadRequest, func(l list) bool {
				return slices.Contains(l,
					apiv1.ProposalPreparation{ValidatorIndex: 7})
			}, batchSize - 1,
		},
		"too large": {http.StatusRequestEntityTooLarge, func(l list) bool { return len(l) > 100 }, batchSize},
		"all bad":   {http.StatusBadRequest, func(list) bool { return true }, 0},
	} {
		var taken, tries atomic.Int32
		err := running(t, preparing(t, e, func(w http.ResponseWriter, _ *http.Request, l list) {
			if tries.Add(1); c.refuses(l) {
				w.WriteHeader(c.status)
			} else {
				taken.Add(int32(len(l)))
			}
		})).Prepare(t.Context(), preparations(batchSize))
		if taken.Load() != c.taken || tries.Load() > maxTries || IsRefusal(err) != (c.taken < batchSize) {
			t.Errorf("%s: %d taken in %d requests, and %v", name, taken.Load(), tries.Load(), err)
		}
	}
}

func TestSubmissionIsRepeatedIfAnIdleConnectionWasClosed(t *testing.T) {
	var mu sync.Mutex
	used, dropped := map[string]bool{}, false
	p := newPool(t, preparing(t, endpoint(t),
		func(_ http.ResponseWriter, r *http.Request, _ []apiv1.ProposalPreparation) {
			mu.Lock()
			defer mu.Unlock()
			if used[r.RemoteAddr] && !dropped {
				dropped = true
				panic(http.ErrAbortHandler)
			}
			used[r.RemoteAddr] = true
		}))
	p.Probe(t.Context())
	for done := false; !done; {
		if err := p.Prepare(t.Context(), preparations(1)); err != nil {
			t.Fatal(err)
		}
		mu.Lock()
		done = dropped
		mu.Unlock()
	}
}

func TestPreparationsAreOptionalFromGloasOn(t *testing.T) {
	for slot, optional := range map[phase0.Slot]bool{7: false, 8: true} {
		p := running(t, preparing(t, chainIn(t, slot, 1),
			func(w http.ResponseWriter, _ *http.Request, _ []apiv1.ProposalPreparation) {
				w.WriteHeader(http.StatusNotFound)
			}))
		if err := p.Prepare(t.Context(), preparations(1)); (err == nil) != optional {
			t.Errorf("in slot %d: %v", slot, err)
		}
	}
}

// The chain is on the minimal preset, where the library's own hashing and encoding would be wrong.
func TestBlockIsBuiltAndPublished(t *testing.T) {
	for name, c := range map[string]struct {
		slot              phase0.Slot
		builder, onlyJSON bool
	}{
		"fulu": {slot: 1}, "blinded": {slot: 1, builder: true}, "gloas": {slot: 9},
		"fulu as JSON": {slot: 1, onlyJSON: true}, "gloas as JSON": {slot: 9, onlyJSON: true},
	} {
		t.Run(name, func(t *testing.T) {
			e, ctx := chainIn(t, c.slot, 1), t.Context()
			p := running(t, front(t, e, func(w http.ResponseWriter, r *http.Request) bool {
				body := must(io.ReadAll(r.Body))
				r.Body = io.NopCloser(bytes.NewReader(body))
				switch isJSON := json.Valid(body); {
				case c.onlyJSON && len(body) > 0 && !isJSON:
					w.WriteHeader(http.StatusUnsupportedMediaType)
				case isJSON && bytes.Contains(body, []byte("null")):
					http.Error(w, `{"message":"null is no list"}`, http.StatusBadRequest)
				default:
					return false
				}
				return true
			}))
			s := p.Spec()
			proposer := must(p.Proposers(ctx, s.EpochOf(c.slot))).Duties[1]
			if c.builder {
				register(t, e, p, proposer)
			}
			proposal := must(p.Block(ctx, BlockOrder{
				Slot: c.slot, Boost: 100, Randao: sign(proposer.ValidatorIndex, s.RandaoMessage(c.slot)),
				Check: func(*eth.Block) error { return nil },
			}))
			block := proposal.Block
			message := must(s.BlockMessage(block))
			err := p.SubmitBlock(ctx, block, sign(proposer.ValidatorIndex, message), proposal.Blobs)
			if err == nil && s.IsGloas(c.slot) {
				err = p.SubmitEnvelope(ctx, block, sign(proposer.ValidatorIndex, must(s.EnvelopeMessage(block))),
					proposal.Blobs)
			}
			if err != nil || *must(p.BlockRoot(ctx, c.slot)) != message.ObjectRoot ||
				(block.FeeRecipient == nil) != c.builder {
				t.Errorf("%v, for %+v", err, block)
			}
		})
	}
}

func register(t *testing.T, e *chain.Endpoint, p *Pool, v *apiv1.ProposerDuty) {
	registration, message, err := p.Spec().Registration(v.PubKey, bellatrix.ExecutionAddress{1}, 1, p.Spec().Genesis)
	if err != nil {
		t.Fatal(err)
	}
	signed := &apiv1.SignedValidatorRegistration{Message: registration, Signature: sign(v.ValidatorIndex, message)}
	if err := errors.Join(e.SetFaults(chain.Faults{Builder: true}),
		p.SubmitRegistrations(t.Context(), []*api.VersionedSignedValidatorRegistration{{V1: signed}})); err != nil {
		t.Fatal(err)
	}
}

func TestGoodVoteArrivesBesideABadOne(t *testing.T) {
	for _, slot := range []phase0.Slot{1, 9} {
		p, ctx := running(t, chainIn(t, slot, 1).URL), t.Context()
		s, data := p.Spec(), must(p.AttestationData(ctx, slot))
		voters := must(p.Committees(ctx, slot))[0]
		good := slices.Max(voters)
		signature := sign(good, must(s.AttestationMessage(data)))
		err := p.SubmitAttestations(ctx, []*spec.VersionedAttestation{
			s.Attestation(data, slices.Min(voters), 0, signature), s.Attestation(data, good, 0, signature),
		})
		if live := must(p.Live(ctx, s.EpochOf(slot), voters)); !IsRefusal(err) ||
			!slices.Equal(live, []phase0.ValidatorIndex{good}) {
			t.Errorf("slot %d: %v, and the chain has heard from %v", slot, err, live)
		}
	}
}

func TestPreferencesAreTaken(t *testing.T) {
	const slot = 20
	p := running(t, chainIn(t, slot, 1).URL)
	proposers := must(p.Proposers(t.Context(), p.Spec().EpochOf(slot)))
	duty := proposers.Duties[len(proposers.Duties)-1]
	preferences := &gloas.ProposerPreferences{
		DependentRoot: proposers.Dependent, ProposalSlot: duty.Slot, ValidatorIndex: duty.ValidatorIndex,
	}
	signature := sign(duty.ValidatorIndex, must(p.Spec().PreferencesMessage(preferences)))
	if err := p.SubmitPreferences(t.Context(),
		[]*gloas.SignedProposerPreferences{{Message: preferences, Signature: signature}}); err != nil {
		t.Error(err)
	}
}
