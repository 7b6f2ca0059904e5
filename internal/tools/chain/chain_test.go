package chain

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	eth2http "github.com/attestantio/go-eth2-client/http"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

func TestPlainClientDoesEveryDuty(t *testing.T) {
	for name, test := range map[string]struct {
		preset    Preset
		faults    Faults
		json      bool
		slots     phase0.Slot
		finalized uint64
	}{
		"minimal":                {preset: Minimal, slots: 32, finalized: 2},
		"mainnet":                {preset: Mainnet, slots: 65},
		"blobs":                  {preset: Minimal, slots: 17, faults: Faults{Blobs: 2}},
		"blobs in JSON":          {preset: Minimal, slots: 17, faults: Faults{Blobs: 1}, json: true},
		"a builder in each fork": {preset: Minimal, slots: 17, faults: Faults{Builder: true}},
	} {
		t.Run(name, func(t *testing.T) {
			config := testConfig(test.preset, 3)
			config.GloasEpoch = 1
			if test.faults != (Faults{}) {
				config.SyncSeats = new(1) // The first two rows fill the committee.
			}
			v := newClient(t, config, eth2http.WithEnforceJSON(test.json))
			v.setFaults(test.faults)
			for range test.slots {
				v.play()
			}
			r := v.chain.Report(0, test.slots-2)
			for kind, tally := range r.Tallies() {
				if *tally.Expected == 0 && !test.faults.Builder || tally.Done != *tally.Expected ||
					tally.Included != nil && *tally.Included != tally.Done {
					t.Errorf("%s: expected %d, and got %+v", kind, *tally.Expected, tally)
				}
			}
			blocks := r.Block.Done
			if r.FinalizedEpoch != test.finalized || r.Rejected+r.Slashable+r.Errors > 0 ||
				r.CorrectHead != r.Attestation.Done ||
				r.FeeRecipients[testPayee] != blocks || r.Blobs != blocks*test.faults.Blobs ||
				(r.Blinded > 0) != test.faults.Builder {
				t.Errorf("report: %+v", r)
			}
		})
	}
}

func TestIdleValidatorsMissAndNothingFinalizes(t *testing.T) {
	v := newClient(t, testConfig(Minimal, 8))
	for range 40 {
		v.advance()
	}
	r := v.chain.Report(0, 39)
	if *r.Attestation.Expected != 40 || r.Attestation.Done != 0 || len(r.Attestation.Missed) != maxMissed ||
		r.JustifiedEpoch != 0 {
		t.Errorf("report: %+v", r)
	}
}

func TestOneBadSignatureCostsOnlyItsOwnVote(t *testing.T) {
	v := newClient(t, testConfig(Minimal, 31))
	var votes []*spec.VersionedAttestation
	for _, d := range v.attesters() {
		votes = append(votes, v.vote(d, v.data()))
	}
	// Swapped signatures would pass a check of the plain sum.
	votes[0].Fulu.Signature, votes[1].Fulu.Signature = votes[1].Fulu.Signature, votes[0].Fulu.Signature
	err := v.submit(votes...)
	if r := v.report(); err == nil || r.Rejected != 2 || r.Attestation.Done != len(votes)-2 || r.Attestation.Done == 0 {
		t.Errorf("%d votes gave %v and %+v", len(votes), err, r)
	}
}

func TestSlasherSeesRefusedVotes(t *testing.T) {
	type span struct{ source, target phase0.Epoch }
	for _, test := range []struct {
		second    span
		slashable int
	}{{span{2, 5}, 0}, {span{3, 5}, 1}, {span{1, 6}, 1}, {span{3, 4}, 1}, {span{2, 6}, 0}, {span{5, 6}, 0}} {
		v := newClient(t, testConfig(Minimal, 15))
		for _, s := range []span{{2, 5}, test.second} {
			data := v.data()
			data.Source.Epoch, data.Target.Epoch = s.source, s.target
			if v.submit(v.vote(v.attesters()[0], data)) == nil {
				t.Error("a vote for another epoch was accepted")
			}
		}
		if r := v.report(); r.Slashable != test.slashable {
			t.Errorf("2 to 5, then %v: %q", test.second, r.SlashableDetails)
		}
	}
}

func (v *client) untilOwnBlock() phase0.ValidatorIndex {
	for {
		if proposer, ok := v.proposer(); ok && v.now() > 2 {
			return proposer
		}
		v.play()
	}
}

func TestSecondBlockIsSlashableAndTheSameOneIsNot(t *testing.T) {
	v := newClient(t, testConfig(Minimal, 2))
	proposer := v.untilOwnBlock()
	first, second := v.build(proposer), v.build(proposer)
	v.ok(first())
	v.ok(first())
	if v.report().Slashable != 0 || second() == nil || v.report().Slashable != 1 {
		t.Errorf("report: %+v", v.report())
	}
}

func TestBlockOnStaleParentIsOrphaned(t *testing.T) {
	v := newClient(t, testConfig(Minimal, 2))
	proposer := v.untilOwnBlock()
	const other = "0x00000000000000000000000000000000000000aa"
	v.setFaults(Faults{StaleParent: true, FeeRecipient: other})
	v.ok(v.build(proposer)())
	if r := v.chain.Report(v.now(), v.now()); r.Block.Done != 1 || *r.Block.Included != 0 ||
		r.FeeRecipients[other] != 1 {
		t.Errorf("report: %+v", r)
	}
}

func TestFaultsChangeAttestationData(t *testing.T) {
	v := newClient(t, testConfig(Minimal, 15))
	v.play()
	v.play()
	honest := v.data()
	for _, faults := range []Faults{{StaleHead: true}, {FarTarget: true}, {Optimistic: true}, {ExecutionOffline: true},
		{WrongSource: true}} {
		if v.setFaults(faults); reflect.DeepEqual(v.data(), honest) {
			t.Errorf("%+v changes nothing", faults)
		}
	}
	v.ok(v.submit(v.vote(v.attesters()[0], v.data())))
	if r := v.chain.Report(2, 2); r.WrongSource != 1 || r.Attestation.Done != 0 {
		t.Errorf("report: %+v", r)
	}
}

func TestFaultsOnWholeRequests(t *testing.T) {
	v := newClient(t, testConfig(Minimal, 1))
	url := v.chain.endpoints[0].URL
	for order, want := range map[string]string{
		`{"down":true}`: "EOF", `{"hang":true}`: "deadline", `{"syncing":true}`: "503", `{"delay_ms":1}`: "200",
	} {
		ordered, err := http.Post(url+"/referee/fault", "text/plain", strings.NewReader(order))
		v.ok(err)
		v.ok(ordered.Body.Close())
		limit := time.Minute
		if want == "deadline" {
			limit = 100 * time.Millisecond
		}
		ctx, cancel := context.WithTimeout(t.Context(), limit)
		response, err := http.DefaultClient.Do(must(http.NewRequestWithContext(ctx, http.MethodGet,
			url+"/eth/v1/validator/attestation_data?slot=0", nil)))
		got := fmt.Sprint(err)
		if err == nil {
			got = response.Status
			_, _ = io.Copy(io.Discard, response.Body)
			v.ok(response.Body.Close())
		}
		if cancel(); !strings.Contains(got, want) {
			t.Errorf("%s gave %s", order, got)
		}
	}
}

func TestReorgAnnouncesANewDependentRootAndRedraws(t *testing.T) {
	v := newClient(t, testConfig(Minimal, 3))
	for range 10 {
		v.play()
	}
	duties := func(epoch phase0.Epoch) *api.Response[[]*apiv1.AttesterDuty] {
		return must(v.AttesterDuties(v.ctx(), &api.AttesterDutiesOpts{Epoch: epoch, Indices: v.indices}))
	}
	heads := make(chan *apiv1.HeadEvent, 1)
	v.ok(v.Events(v.ctx(), &api.EventsOpts{
		Topics: []string{"head"}, HeadHandler: func(_ context.Context, e *apiv1.HeadEvent) { heads <- e },
	}))
	for subscribed := false; !subscribed; time.Sleep(time.Millisecond) {
		v.chain.whileLocked(func() { subscribed = len(v.chain.endpoints[0].streams) > 0 })
	}
	current, next := duties(1), duties(2)
	v.chain.Reorg()
	after := duties(2)
	if root := after.Metadata["dependent_root"]; root == next.Metadata["dependent_root"] ||
		root != (<-heads).CurrentDutyDependentRoot {
		t.Error("the event does not carry a new dependent root")
	}
	if reflect.DeepEqual(after.Data, next.Data) || !reflect.DeepEqual(duties(1), current) {
		t.Error("the next epoch's duties, and only those, should change")
	}
}

func TestValidatorsComeAndGo(t *testing.T) {
	config := testConfig(Minimal, 4)
	config.Validators[0].Deposit, config.Validators[0].Activation = 1, 2
	v := newClient(t, config)
	statuses := func() (all string) {
		found := must(v.Validators(v.ctx(), &api.ValidatorsOpts{State: "head", Indices: v.indices})).Data
		for _, index := range v.indices {
			if found[index] != nil {
				all += found[index].Status.String() + " "
			}
		}
		return all
	}
	exit := &phase0.VoluntaryExit{ValidatorIndex: v.indices[1]}
	signed := &phase0.SignedVoluntaryExit{Message: exit, Signature: v.sign("VOLUNTARY_EXIT", exit.ValidatorIndex, exit)}
	if v.SubmitVoluntaryExit(v.ctx(), signed) == nil {
		t.Error("an exit under the current fork's domain was accepted")
	}
	forkData := must((&phase0.ForkData{CurrentVersion: phase0.Version{3, 0, 0, 1},
		GenesisValidatorsRoot: v.chain.rules.validatorsRoot}).HashTreeRoot())
	signed.Signature = v.signIn(phase0.Domain(append([]byte{4, 0, 0, 0}, forkData[:28]...)), exit.ValidatorIndex, exit)
	v.ok(v.SubmitVoluntaryExit(v.ctx(), signed))
	v.chain.Slash(2)
	v.chain.RunElsewhere(3, true)
	live := must(v.ValidatorLiveness(v.ctx(), &api.ValidatorLivenessOpts{Indices: v.indices[2:]})).Data
	if live[0].IsLive || !live[1].IsLive {
		t.Errorf("liveness: %v", live)
	}
	for epoch, want := range []string{
		0: "active_ongoing active_slashed active_ongoing ",
		1: "pending_queued active_exiting active_slashed active_ongoing ",
		7: "active_ongoing exited_unslashed exited_slashed active_ongoing ",
	} {
		for v.epoch() < phase0.Epoch(epoch) {
			v.advance()
		}
		if got := statuses(); want != "" && got != want {
			t.Errorf("epoch %d: %s", epoch, got)
		}
	}
}

func TestInteropKeys(t *testing.T) {
	const first = "0xa99a76ed7796f7be22d5b7e85deeb7c5677e88e511e0b337618f8c4eb61349b4bf2d153f649f7b53359fe8b94a38e44c"
	if got := InteropValidator(0).PublicKey.String(); got != first {
		t.Errorf("got %s", got)
	}
}
