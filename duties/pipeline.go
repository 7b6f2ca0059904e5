package duties

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/mailbox"
	"github.com/alea-dv/dvnode/signer"
)

// job is one kind of duty in one slot. Only its own goroutine writes to it.
type job struct {
	*Engine
	// ctx ends when the duty expires. That is after the job returns, so that slower peers are served.
	ctx   context.Context
	spec  *eth.Spec
	slot  phase0.Slot
	state *slotState
	inbox *mailbox.Inbox

	report Report
	// signed counts the combined signatures.
	signed    int
	submitErr error
}

// duty is what sets one kind apart. V is what the operators agree on, and M a signed message.
type duty[V, M any] struct {
	// ballot is nil if every operator derives the same messages by itself.
	ballot *ballot[V]
	items  func(V) ([]item[M], error)
	// shared, if set, is called once this operator's shares have left, or turn out not to be needed.
	shared func()
	// submit is nil for signatures that only other duties use.
	submit func(context.Context, []M) error
}

// derived stands for V in a duty without a ballot.
type derived struct{}

// item is one signature to make.
type item[M any] struct {
	validator int
	message   *signer.Message
	// finish takes the cluster's signature, once it is verified.
	finish func(phase0.BLSSignature) M
	// known is set if the signature was combined before. The share is then for the others' sake.
	known *phase0.BLSSignature
}

// perform is the way of every duty, and the only way to a signature in this package.
func perform[V, M any](ctx context.Context, j *job, d duty[V, M]) error {
	var value V
	if d.ballot != nil {
		var err error
		if value, err = agree(ctx, j, d.ballot); err != nil { // fetch → propose → decide → check
			return err
		}
	}
	items, err := d.items(value)
	if err != nil || len(items) == 0 {
		return err
	}
	if err := j.waitForRelease(ctx); err != nil {
		return err
	}
	var submissions []<-chan submission
	err = exchange(ctx, j, items, d.shared, func(messages []M) { // record → sign a share → exchange → combine
		j.signed += len(messages)
		if d.submit != nil {
			submissions = append(submissions, submit(ctx, j, messages, d.submit))
		}
	})
	for _, pending := range submissions {
		result := <-pending
		j.submitErr = cmp.Or(j.submitErr, result.err)
		j.report.Stages.Submit = max(j.report.Stages.Submit, result.took)
	}
	return err
}

// hold returns the reason why nothing may be signed at the moment, or nil.
func (e *Engine) hold() error {
	e.mu.Lock()
	err := e.recordErr
	e.mu.Unlock()
	if err == nil && e.config.Hold != nil {
		return e.config.Hold()
	}
	return err
}

func (j *job) waitForRelease(ctx context.Context) error {
	for {
		if err := j.hold(); err == nil || !await.Sleep(ctx, j.spec.SlotDuration/8) {
			return err
		}
	}
}

type submission struct {
	err  error
	took time.Duration
}

// submit tries until a beacon node has accepted or refused the messages, or ctx ends.
func submit[M any](ctx context.Context, j *job, messages []M, send func(context.Context, []M) error) <-chan submission {
	result := make(chan submission, 1)
	go func() {
		began := time.Now()
		for {
			s := submission{err: send(ctx, messages), took: time.Since(began)}
			if s.err == nil || beacon.IsRefusal(s.err) || !await.Sleep(ctx, j.spec.SlotDuration/8) {
				result <- s
				return
			}
		}
	}()
	return result
}

// at is the time at an offset from the start of the job's slot.
func (j *job) at(offset time.Duration) time.Time { return j.spec.Start(j.slot).Add(offset) }

// errNothingToSign ends a duty that turned out not to exist.
var errNothingToSign = errors.New("there is nothing to sign")

func (e *Engine) runJob(engine context.Context, r routine, slot phase0.Slot) {
	spec := e.beacons.Spec()
	expires := spec.Start(slot).Add(r.life)
	if !time.Now().Before(expires) {
		return
	}
	ctx, cancel := context.WithDeadline(engine, expires)
	defer cancel()
	j := e.newJob(ctx, spec, r.kind, slot)
	defer j.inbox.Expire()
	err := r.run(j)
	if engine.Err() != nil || j.report.Due == 0 && j.report.Decision == nil {
		j.inbox.Close()
		return
	}
	e.config.Observer.DutyEnded(j.conclude(err))
	j.inbox.Close()
	<-ctx.Done()
}

func (e *Engine) newJob(ctx context.Context, spec *eth.Spec, kind Kind, slot phase0.Slot) *job {
	expires, _ := ctx.Deadline()
	return &job{
		Engine: e, ctx: ctx, spec: spec, slot: slot, state: e.stateOf(slot),
		inbox:  e.office.Open(mailbox.Key{Slot: slot, Kind: uint8(kind)}, expires),
		report: Report{Slot: slot, Kind: kind},
	}
}

func (j *job) conclude(err error) Report {
	r := j.report
	r.Finished = time.Since(j.at(0))
	r.Due = max(r.Due, j.signed)
	r.Lost = r.Due - j.signed
	switch {
	case r.Due == 0 || errors.Is(err, errNothingToSign):
		r.Outcome, r.Due, r.Lost = Skipped, 0, 0
	case r.Lost > 0:
		r.Outcome, r.Cause = Missed, cmp.Or(err, errors.New("the agreed value left some validators out")).Error()
	case j.submitErr != nil:
		r.Outcome, r.Cause = Signed, j.submitErr.Error()
	}
	// A quorum ends the duty, so the last operators' shares get a moment more to be counted.
	ctx, cancel := context.WithTimeout(j.ctx, j.spec.SlotDuration/8)
	defer cancel()
	j.inbox.Changed.Wait(ctx, func() bool {
		r.Signers = j.signers()
		return j.signed == 0 || !slices.ContainsFunc(j.operatorsWithout(r.Signers), j.linked)
	})
	return r
}

// signers lists the operators whose shares have come.
func (j *job) signers() []int {
	signers := slices.Clone(j.report.Signers)
	for _, letter := range j.inbox.Letters() {
		if len(letter.GetShares()) > 0 && !slices.Contains(signers, letter.From) {
			signers = append(signers, letter.From)
		}
	}
	slices.Sort(signers)
	return signers
}
