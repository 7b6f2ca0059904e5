package duties

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
	"github.com/alea-dv/dvnode/oneshot"
)

// voteOn has each operator's beacon node give its data, or fail if that is nil.
func (c *testCluster) voteOn(views ...*phase0.AttestationData) map[int]Report {
	return c.run(func(j *job) error {
		view := views[j.config.Self]
		b := voteBallot(j, func(context.Context, phase0.Slot) (*phase0.AttestationData, error) {
			if view == nil {
				return nil, errors.New("the beacon node is down")
			}
			return view, nil
		})
		return c.attesting(j, nil, b)
	})
}

func TestWhoSignsWhichSource(t *testing.T) {
	right, stale, wrong, far := testVote(1, 1), testVote(2, 1), testVote(1, 9), testVote(1, 1)
	far.Target.Epoch += 1000
	for name, c := range map[string]struct {
		views   []*phase0.AttestationData
		signers []int
	}{
		"heads differ":                   {[]*phase0.AttestationData{right, right, stale, stale}, []int{0, 1, 2, 3}},
		"all heads differ":               {[]*phase0.AttestationData{right, stale, testVote(3, 1), testVote(4, 1)}, []int{0, 1, 2, 3}},
		"one wrong source":               {[]*phase0.AttestationData{right, right, right, wrong}, []int{0, 1, 2}},
		"two without a beacon node":      {[]*phase0.AttestationData{right, right, nil, nil}, []int{0, 1, 2, 3}},
		"only one with a beacon node":    {[]*phase0.AttestationData{wrong, nil, nil, nil}, nil},
		"fewer than a quorum are wrong":  {[]*phase0.AttestationData{right, right, wrong, wrong}, nil},
		"one wrong and one without":      {[]*phase0.AttestationData{right, right, wrong, nil}, []int{0, 1, 3}},
		"all propose a far-future epoch": {[]*phase0.AttestationData{far, far, far, far}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newTestCluster(t).voteOn(c.views...)[0]
				if !slices.Equal(r.Signers, c.signers) || (r.Outcome == Done) != (c.signers != nil) {
					t.Errorf("%s (%s), with shares from %v", r.Outcome, r.Cause, r.Signers)
				}
			})
		})
	}
}

func TestBeaconNodeThatCatchesUpIsAskedAgain(t *testing.T) {
	for _, catchesUp := range []time.Duration{time.Second, 5 * time.Second} { // before and after it has proposed
		synctest.Test(t, func(t *testing.T) {
			c := newTestCluster(t)
			c.down[3] = true
			reports := c.run(func(j *job) error {
				b := voteBallot(j, func(context.Context, phase0.Slot) (*phase0.AttestationData, error) {
					if j.config.Self == 2 && time.Now().Before(j.at(catchesUp)) {
						return testVote(2, 9), nil
					}
					return testVote(1, 1), nil
				})
				if j.config.Self != 2 {
					b.due = nil // They have seen the block.
				}
				return c.attesting(j, nil, b)
			})
			wantOutcome(t, reports[2], Done, "")
		})
	}
}

func TestOneOperatorCannotInventAPayloadAttestation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		newTestCluster(t).run(func(j *job) error {
			if j.config.Self != 0 {
				return nil
			}
			values := ethtest.Values()
			values["GLOAS_FORK_EPOCH"] = uint64(0)
			j.spec = ethtest.Spec(t, j.spec.Genesis, values)
			b := payloadBallot(j)
			present := must(j.spec.Encode(&gloas.PayloadAttestationData{Slot: testSlot, PayloadPresent: true}))
			absent := must(j.spec.Encode(&gloas.PayloadAttestationData{Slot: testSlot}))
			for i, proposer := range []int{1, 1, 2} {
				if _, err := b.check(proposer, present); (err == nil) != (i == 2) {
					t.Errorf("after proposal %d: %v", i, err)
				}
			}
			b.learned.Wait(j.ctx, func() bool { _, err := b.check(3, absent); return err == nil })
			if took := time.Since(j.at(0)); took != 9*time.Second {
				t.Errorf("a lone view of the payload was supported after %v", took)
			}
			return nil
		})
	})
}

// Operator 3 is quick and makes up a head. Over the leaders' orders of a few kinds, it leads some.
func TestMadeUpHeadLosesWhenCorrectOperatorsDiffer(t *testing.T) {
	for kind := Attestation; kind < kindCount; kind++ {
		synctest.Test(t, func(t *testing.T) {
			views := []*phase0.AttestationData{testVote(1, 1), testVote(1, 1), testVote(2, 1), testVote(99, 1)}
			newTestCluster(t).run(func(j *job) error {
				j.report.Kind = kind
				b := voteBallot(j, func(context.Context, phase0.Slot) (*phase0.AttestationData, error) { return views[j.config.Self], nil })
				decided, err := agree(j.ctx, j, b)
				if j.config.Self != 3 && (err != nil || decided.BeaconBlockRoot[0] != 1 || time.Since(j.at(0)) > 5*time.Second) {
					t.Errorf("operator %d decided %v after %v (%v)", j.config.Self, decided, time.Since(j.at(0)), err)
				}
				return err
			})
		})
	}
}

func TestLostQuorumIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		c.down[1], c.down[3] = true, true
		v := testVote(1, 1)
		wantOutcome(t, c.voteOn(v, v, v, v)[0], Missed, "no quorum: there is no link to operators 1 and 3")
	})
}

func TestRestartedOperatorOnlyLearnsAndThenSigns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		if err := errors.Join(c.engines[0].config.Signer.RecordSlot(testSlot), c.engines[0].bind(c.spec)); err != nil {
			t.Fatal(err)
		}
		v := testVote(1, 1)
		reports := c.voteOn(v, v, v, v)
		if own, other := reports[0], reports[1]; own.Decision.Path != oneshot.Learned || other.Decision.Path == oneshot.OneStep || len(other.Signers) != 4 {
			t.Errorf("it decided by %s, another by %s with shares from %v", own.Decision.Path, other.Decision.Path, other.Signers)
		}
		if last, _ := c.engines[1].config.Signer.LastRecordedSlot(); last != testSlot {
			t.Errorf("an operator spoke in slot %d having recorded %d", testSlot, last)
		}
	})
}

func TestRecordFromAWrongClockDoesNotSilenceTheOperator(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		spec := newTestCluster(t).spec
		for recorded, want := range map[phase0.Slot][]phase0.Slot{
			testSlot - 1: nil, testSlot + 1: {64, 65}, testSlot + 5: {64, 65, 66, 67, 68, 69}, 900: {64, 65, 897, 898, 899, 900},
		} {
			e := &Engine{earlier: newEarlierRun(spec, recorded)}
			var silent []phase0.Slot
			for slot := testSlot; slot < 1000; slot++ {
				if e.restarted(slot) {
					silent = append(silent, slot)
				}
			}
			if !slices.Equal(silent, want) {
				t.Errorf("having recorded %d, it is silent in %v", recorded, silent)
			}
		}
	})
}

func TestFastClockCannotHurryTheCluster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		const due = 8 * time.Second
		reports := c.run(func(j *job) error {
			b := &ballot[*phase0.AttestationData]{
				opens: due,
				fetch: func(context.Context) ([]byte, error) { return []byte{byte(j.config.Self)}, nil },
				check: func(_ int, value []byte) (*phase0.AttestationData, error) { return testVote(value[0], 1), nil },
			}
			if j.config.Self == 3 {
				b.opens = 0
			}
			return c.attesting(j, nil, b)
		})
		if r := reports[0]; r.Outcome != Done || r.Finished < due {
			t.Errorf("%s at %v", r.Outcome, r.Finished)
		}
	})
}
