package duties

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/consensus"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/oneshot"
)

type vote = *phase0.AttestationData

// decide agrees on attestation data, which this operator's beacon node is asked for at an offset into the slot.
func decide(ctx context.Context, d *duty, due time.Duration, fetch func(context.Context) (vote, error)) (vote, error) {
	d.due = 2
	rule := rules.Attestation{Spec: d.spec, Slot: d.slot, Earlier: d.engine.lastVote.Load()}
	instance := consensus.Start(ctx, d.instance(ctx, 0), rule, fetch)
	await.Until(instance.Undecided, d.at(due))
	return instance.Decide()
}

func (c *testCluster) attest(ctx context.Context, d *duty, due time.Duration, fetch func(context.Context) (vote, error),
) error {
	data, err := decide(ctx, d, due, fetch)
	if err != nil {
		return err
	}
	return c.sign(ctx, d, data)
}

func giving(view vote) func(context.Context) (vote, error) {
	return func(context.Context) (vote, error) {
		if view == nil {
			return nil, errors.New("the beacon node is down")
		}
		return view, nil
	}
}

// voteOn has each operator's beacon node give its data, or fail if that is nil.
func (c *testCluster) voteOn(views ...vote) map[int]Report {
	return c.run(Attestation, func(ctx context.Context, d *duty) error {
		return c.attest(ctx, d, 4*time.Second, giving(views[d.self()]))
	})
}

func TestWhoSignsWhichSource(t *testing.T) {
	right, stale, wrong, far := testVote(1, 1), testVote(2, 1), testVote(1, 9), testVote(1, 1)
	far.Target.Epoch += 1000
	all := []int{0, 1, 2, 3}
	for name, c := range map[string]struct {
		views   []vote
		earlier vote
		signers []int
	}{
		"heads differ":                    {[]vote{right, right, stale, stale}, nil, all},
		"all heads differ":                {[]vote{right, stale, testVote(3, 1), testVote(4, 1)}, nil, all},
		"one wrong source":                {[]vote{right, right, right, wrong}, nil, []int{0, 1, 2}},
		"one without a beacon node":       {[]vote{right, right, right, nil}, nil, all},
		"two have lost theirs":            {[]vote{right, right, nil, nil}, stale, all},
		"two never had one":               {[]vote{right, right, nil, nil}, nil, nil},
		"two wrong, two have lost theirs": {[]vote{wrong, wrong, nil, nil}, stale, nil},
		"only one with a beacon node":     {[]vote{right, nil, nil, nil}, stale, nil},
		"fewer than a quorum are wrong":   {[]vote{right, right, wrong, wrong}, stale, nil},
		"one wrong, and one has lost its": {[]vote{right, right, wrong, nil}, stale, []int{0, 1, 3}},
		"all propose a far-future epoch":  {[]vote{far, far, far, far}, nil, nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cluster := newTestCluster(t)
				for self, e := range cluster.engines {
					if c.views[self] == nil {
						e.lastVote.Store(c.earlier)
					}
				}
				r := cluster.voteOn(c.views...)[0]
				if !slices.Equal(r.Signers, c.signers) || (r.Outcome == Done) != (c.signers != nil) {
					t.Errorf("%s (%s), with partial signatures from %v", r.Outcome, r.Cause, r.Signers)
				}
			})
		})
	}
}

func TestBeaconNodeThatCatchesUpIsAskedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		c.down[3] = true
		reports := c.run(Attestation, func(ctx context.Context, d *duty) error {
			return c.attest(ctx, d, 0, func(context.Context) (vote, error) {
				if d.self() == 2 && time.Now().Before(d.at(5*time.Second)) {
					return testVote(2, 9), nil
				}
				return testVote(1, 1), nil
			})
		})
		wantOutcome(t, reports[2], Done, "")
	})
}

// Prysm would keep an answer from before the block for the whole slot.
func TestBeaconNodeIsNotAskedBeforeItsVoteIsDue(t *testing.T) {
	for _, earlier := range []vote{nil, testVote(2, 1)} {
		synctest.Test(t, func(t *testing.T) {
			c := newTestCluster(t)
			c.down[3] = true
			c.engines[2].lastVote.Store(earlier)
			var early atomic.Bool
			reports := c.run(Attestation, func(ctx context.Context, d *duty) error {
				due := map[int]time.Duration{2: time.Second}[d.self()]
				return c.attest(ctx, d, due, func(context.Context) (vote, error) {
					early.CompareAndSwap(false, time.Now().Before(d.at(due)))
					return testVote(1, 1), nil
				})
			})
			// A source that the beacon node has named in this epoch needs no new answer.
			if r := reports[2]; r.Outcome != Done || early.Load() || (r.Finished < time.Second) != (earlier != nil) {
				t.Errorf("%s after %v; asked early: %t", r.Outcome, r.Finished, early.Load())
			}
		})
	}
}

// Operator 3 is quick and makes up a head. Over the leaders' orders of a few kinds, it leads some.
func TestMadeUpHeadLosesWhenCorrectOperatorsDiffer(t *testing.T) {
	for kind := Attestation; kind < kindCount; kind++ {
		synctest.Test(t, func(t *testing.T) {
			views := []vote{testVote(1, 1), testVote(1, 1), testVote(2, 1), testVote(99, 1)}
			newTestCluster(t).run(kind, func(ctx context.Context, d *duty) error {
				decided, err := decide(ctx, d, 4*time.Second, giving(views[d.self()]))
				took := time.Since(d.at(0))
				if d.self() != 3 && (err != nil || decided.BeaconBlockRoot[0] != 1 || took > 5*time.Second) {
					t.Errorf("operator %d decided %v after %v (%v)", d.self(), decided, took, err)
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
		err := errors.Join(c.engines[0].config.Signer.RecordSlot(testSlot), c.engines[0].bind(c.spec))
		if err != nil {
			t.Fatal(err)
		}
		v := testVote(1, 1)
		reports := c.voteOn(v, v, v, v)
		own, other := reports[0], reports[1]
		if own.Decision.Path != oneshot.Learned || other.Decision.Path == oneshot.OneStep || len(other.Signers) != 4 {
			t.Errorf("it decided by %s, another by %s with partial signatures from %v",
				own.Decision.Path, other.Decision.Path, other.Signers)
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
			testSlot - 1: nil, testSlot + 1: {64, 65}, testSlot + 5: {64, 65, 66, 67, 68, 69},
			900: {64, 65, 897, 898, 899, 900},
		} {
			earlier := newEarlierRun(spec, recorded)
			var silent []phase0.Slot
			for slot := testSlot; slot < 1000; slot++ {
				if earlier.covers(slot) {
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
		const due = 8 * time.Second
		newTestCluster(t).run(Aggregate, func(ctx context.Context, d *duty) error {
			opens := due
			if d.self() == 3 {
				opens = 0
			}
			rule := rules.Attestation{Spec: d.spec, Slot: d.slot}
			_, err := consensus.Start(ctx, d.instance(ctx, opens), rule, giving(testVote(1, 1))).Decide()
			if took := time.Since(d.at(0)); err != nil || took < due {
				t.Errorf("operator %d decided after %v (%v)", d.self(), took, err)
			}
			return nil
		})
	})
}
