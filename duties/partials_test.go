package duties

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

func (c *testCluster) signSameVote() map[int]Report {
	return c.run(Attestation, func(ctx context.Context, d *duty) error { return c.sign(ctx, d, testVote(1, 1)) })
}

func wantOutcome(t *testing.T, r Report, outcome Outcome, cause string) {
	t.Helper()
	if r.Outcome != outcome || !strings.Contains(r.Cause, cause) {
		t.Errorf("got %s (%s), want %s (%s)", r.Outcome, r.Cause, outcome, cause)
	}
}

func TestBadPartialCostsNoDutyAndNamesItsSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		c.changePartials(1, func(_ context.Context, r []signer.Result) { r[0].Share = r[1].Share })
		c.delayPartials(3, time.Second)
		r := c.signSameVote()[0]
		wantOutcome(t, r, Done, "")
		if !slices.Equal(r.BadShares, []int{1}) || !slices.Equal(r.Signers, []int{0, 1, 2, 3}) {
			t.Errorf("wrong partial signatures from %v, and any from %v", r.BadShares, r.Signers)
		}
	})
}

func TestForgersPartialsAreTriedLast(t *testing.T) {
	for name, c := range map[string]struct {
		third   time.Duration // how long operator 3 takes, or 0 if it is down
		forges  bool
		took    time.Duration
		culprit []int
	}{
		"the others are enough": {time.Second, true, 1010 * time.Millisecond, nil},
		"another is down":       {0, false, 10 * time.Millisecond, nil},
		"another is slow":       {3 * time.Second, false, 1500 * time.Millisecond, nil},
		"it forges again":       {3 * time.Second, true, 3010 * time.Millisecond, []int{1}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				cluster := newTestCluster(t)
				forging := true
				cluster.changePartials(1, func(_ context.Context, r []signer.Result) {
					if forging {
						r[0].Share = r[1].Share
					}
				})
				cluster.down[3] = true // so that operator 0 must try the forger's
				cluster.run(SyncMessage, func(ctx context.Context, d *duty) error {
					return cluster.sign(ctx, d, testVote(1, 1))
				})
				cluster.down[3], forging = c.third == 0, c.forges
				cluster.delayPartials(3, c.third)
				r := cluster.signSameVote()[0]
				if r.Outcome != Done || r.Stages.Exchange != c.took || !slices.Equal(r.BadShares, c.culprit) {
					t.Errorf("%s after %v, with wrong partial signatures from %v",
						r.Outcome, r.Stages.Exchange, r.BadShares)
				}
			})
		})
	}
}

func (c *testCluster) delayPartials(operator int, by time.Duration) {
	c.changePartials(operator, func(context.Context, []signer.Result) { time.Sleep(by) })
}

func TestHangingSignerDelaysNoSubmission(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		c.changePartials(0, func(ctx context.Context, _ []signer.Result) { <-ctx.Done() })
		r := c.signSameVote()[0]
		wantOutcome(t, r, Done, "")
		if r.Stages.Exchange != 10*time.Millisecond || r.SignError == nil {
			t.Errorf("combined after %v, with %v", r.Stages.Exchange, r.SignError)
		}
	})
}

func TestOneRefusedValidatorCostsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		c.down[3] = true
		other := must(c.spec.AttestationMessage(testVote(2, 1)))
		c.engines[0].config.Signer.Sign(t.Context(), []signer.Request{{Validator: 1, Message: other}})
		reports := c.signSameVote()
		wantOutcome(t, reports[0], Missed, "2 of the 3 partial signatures needed: this operator gave none")
		wantOutcome(t, reports[1], Missed,
			"none came from operator 3; only ones for other validators or messages came from operator 0")
		if r := reports[0]; r.Lost != 1 || r.Due != 2 || r.Refusals != 1 {
			t.Errorf("%+v", r)
		}
	})
}

func TestPartialsLostInARestartAreAskedForAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		back := time.Now().Add(time.Second)
		c.lose = func(_, to int, _ []byte) bool { return to == 0 && time.Now().Before(back) }
		wantOutcome(t, c.signSameVote()[0], Done, "")
	})
}

func TestHeldOperatorsSignNothing(t *testing.T) {
	for cause, hold := range map[string]func(*Engine){
		"watching": func(e *Engine) { e.config.Hold = func() error { return errors.New("watching") } },
		"no space": func(e *Engine) {
			e.record.signer = fullDisk{e.config.Signer}
			_ = e.record.write(testSlot)
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			c := newTestCluster(t)
			hold(c.engines[0])
			reports := c.signSameVote()
			wantOutcome(t, reports[0], Missed, cause)
			if signers := reports[1].Signers; !slices.Equal(signers, []int{1, 2, 3}) {
				t.Errorf("partial signatures came from %v", signers)
			}
		})
	}
}

type fullDisk struct{ Signer }

func (fullDisk) RecordSlot(phase0.Slot) error { return errors.New("no space") }

// An operator without a beacon node tries to publish until the duty expires, and only then reports.
func TestOwnPartialsCountInAReportAfterExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newTestCluster(t)
		c.delayPartials(0, time.Second)
		for kind := Attestation; kind < kindCount; kind++ {
			r := c.run(kind, func(ctx context.Context, d *duty) error {
				defer func() { <-ctx.Done() }()
				return c.sign(ctx, d, testVote(1, 1))
			})[0]
			if !slices.Contains(r.Signers, 0) {
				t.Errorf("%s: partial signatures came from %v", kind, r.Signers)
			}
		}
	})
}
