package duties

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/consensus"
	"github.com/alea-dv/dvnode/duties/internal/decided"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/partials"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/duties/internal/validatorapi"
	"github.com/alea-dv/dvnode/signer"
)

// duty is one kind of duty in one slot, for all validators. Only its own goroutine writes to it.
type duty struct {
	kind Kind
	slot phase0.Slot
	spec *eth.Spec

	engine   *Engine
	beacons  *beacon.Pool
	schedule *schedule.Schedule
	decided  *decided.Slot
	inbox    *router.Inbox
	partials *partials.Exchange
	client   *validatorapi.Duty

	// due counts the messages to sign. With the rest, it makes the report.
	due         int
	validators  []phase0.ValidatorIndex
	consensus   consensus.Summary
	block       *DecidedBlock
	submissions []<-chan submission
	submitted   submission
}

// runDuty does a duty, reports it, and serves slower peers until it expires.
func (e *Engine) runDuty(running context.Context, r routine, slot phase0.Slot) {
	spec := e.beacons.Spec()
	expires := spec.Start(slot).Add(r.life)
	if !time.Now().Before(expires) {
		return
	}
	ctx, cancel := context.WithDeadline(running, expires)
	defer cancel()
	d := e.newDuty(ctx, spec, r, slot)
	defer d.inbox.Expire()
	err := r.run(d, ctx)
	_ = d.waitForSubmissions() // The report has it.
	if running.Err() != nil || d.due == 0 && d.consensus.Decision == nil {
		d.close()
		return
	}
	e.config.Observer.DutyEnded(d.report(err))
	d.close()
	<-ctx.Done()
}

func (d *duty) close() {
	d.inbox.Close()
	d.client.End()
}

// newDuty takes a context whose deadline is the duty's expiry.
func (e *Engine) newDuty(ctx context.Context, spec *eth.Spec, r routine, slot phase0.Slot) *duty {
	expires, _ := ctx.Deadline()
	inbox := e.router.Open(router.Key{Slot: slot, Kind: uint8(r.kind)}, expires, r.lane)
	d := &duty{
		kind: r.kind, slot: slot, spec: spec,
		engine: e, beacons: e.beacons, schedule: e.schedule, decided: e.decided.Of(slot), inbox: inbox,
		partials: &partials.Exchange{
			Spec: spec, Signer: e.config.Signer, Inbox: inbox, Forgers: &e.forgers, Hold: e.hold,
			Expires: ctx, Tasks: &e.tasks,
		},
	}
	if d.client = e.client.Duty(slot, validatorapi.Kind(r.kind.String())); d.client != nil {
		d.partials.Client = d.client
		if r.kind == Attestation || r.kind == SyncMessage {
			d.partials.ClientDue = d.at(spec.Due(slot).Attestation)
		}
	}
	return d
}

// at is the time at an offset from the start of the duty's slot.
func (d *duty) at(offset time.Duration) time.Time { return d.spec.Start(d.slot).Add(offset) }

// waitFor returns when the beacon nodes have seen something, or else at an offset into the slot.
func (d *duty) waitFor(ctx context.Context, deadline time.Duration, seen func() bool) {
	ctx, cancel := context.WithDeadline(ctx, d.at(deadline))
	defer cancel()
	d.beacons.Changed.Wait(ctx, seen)
}

// instance waits until the duty's consensus opens, at an offset into the slot. Peers' messages wait
// until then too, so that one fast clock cannot have the cluster act early.
func (d *duty) instance(ctx context.Context, opens time.Duration) consensus.Options {
	await.Until(ctx, d.at(opens))
	return consensus.Options{
		Operator: d.engine.config.Consensus, Spec: d.spec, Inbox: d.inbox, Summary: &d.consensus,
		Learner: d.engine.record.earlier.covers(d.slot) || d.engine.record.write(d.slot) != nil,
	}
}

// expect notes that each of the members has one message to sign.
func expect[M interface{ ChainIndex() phase0.ValidatorIndex }](d *duty, members ...M) {
	d.due, d.validators = len(members), make([]phase0.ValidatorIndex, len(members))
	for i, member := range members {
		d.validators[i] = member.ChainIndex()
	}
}

// requests asks each of the validators for its signature on one message.
func requests[M interface{ Position() int }](validators []M, message *signer.Message) []signer.Request {
	all := make([]signer.Request, len(validators))
	for i, validator := range validators {
		all[i] = signer.Request{Validator: validator.Position(), Message: message}
	}
	return all
}

// aheadAndAgain yields a round for work ahead of the slot, and another in the slot for what a reorg
// has added or the first has not finished.
func (d *duty) aheadAndAgain(ctx context.Context, deadline time.Duration) iter.Seq[context.Context] {
	return func(yield func(context.Context) bool) {
		if time.Now().Before(d.at(0)) {
			ahead, cancel := context.WithDeadline(ctx, d.at(0))
			defer cancel()
			if !yield(ahead) {
				return
			}
			<-ahead.Done()
		}
		again, cancel := context.WithTimeout(ctx, max(time.Until(d.at(deadline)), d.spec.Scale(timing.SecondRound)))
		defer cancel()
		yield(again)
	}
}

type submission struct {
	err  error
	took time.Duration
}

// submit sends signed messages in the background, so that a slow beacon node delays no later batch. It
// tries until a beacon node has accepted or refused them, or ctx ends.
func submit[M any](ctx context.Context, d *duty, messages M, send func(context.Context, M) error) {
	result := make(chan submission, 1)
	d.submissions = append(d.submissions, result)
	go func() {
		for began := time.Now(); ; {
			s := submission{err: send(ctx, messages), took: time.Since(began)}
			// A beacon node also refuses an envelope whose block it has not imported yet.
			refused := beacon.IsRefusal(s.err) && d.kind != Envelope
			if s.err == nil || refused || !await.Sleep(ctx, d.spec.Scale(timing.Retry)) {
				result <- s
				return
			}
		}
	}()
}

// waitForSubmissions returns the first failure of any of the duty's submissions.
func (d *duty) waitForSubmissions() error {
	for _, pending := range d.submissions {
		s := <-pending
		d.submitted = submission{cmp.Or(d.submitted.err, s.err), max(d.submitted.took, s.took)}
	}
	d.submissions = nil
	return d.submitted.err
}

// report tells how the duty went, given the error with which its function ended.
func (d *duty) report(err error) Report {
	finished := time.Since(d.at(0))
	signing := d.partials.Summary()
	r := Report{
		Slot: d.slot, Kind: d.kind, Due: max(d.due, signing.Combined), Validators: d.validators, Finished: finished,
		Decision: d.consensus.Decision, Block: d.block, FetchError: d.consensus.FetchErr,
		Signers: slices.Collect(signing.Signers.Members()), BadShares: slices.Collect(signing.Forgers.Members()),
		Refusals: signing.Refusals, SignError: signing.SignErr,
		Stages: Stages{
			Fetch: d.consensus.Fetching, Decide: d.consensus.Deciding,
			Sign: signing.Signing, Exchange: signing.Waiting, Submit: d.submitted.took,
		},
	}
	r.Lost = r.Due - signing.Combined
	switch {
	case r.Due == 0 || errors.Is(err, consensus.ErrNoValue):
		r.Outcome, r.Due, r.Lost = Skipped, 0, 0
	case r.Lost > 0:
		r.Outcome, r.Cause = Missed, cmp.Or(err, errors.New("the agreed value left some validators out")).Error()
	case d.submitted.err != nil:
		r.Outcome, r.Cause = Signed, d.submitted.err.Error()
		r.Unanswered = errors.Is(d.submitted.err, beacon.ErrNoAnswer)
	}
	return r
}
