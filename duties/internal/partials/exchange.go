// Package partials signs with this operator's key shares, exchanges the partial signatures with the
// other operators, and combines them. It is the only way from a duty to a signature.
package partials

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/signer"
)

// Signer holds this operator's key shares behind slashing protection.
type Signer interface {
	Sign(context.Context, []signer.Request) []signer.Result
	Combine([]signer.Partial) []signer.Combined
}

// Client is the operator's validator client. It signs what the Signer has approved and left to it.
type Client interface {
	// Collect yields verified partial signatures as they come, by their request's position.
	Collect(context.Context, []signer.Request) iter.Seq[map[int]*signer.Share]
}

// Exchange is one duty's traffic in partial signatures. Only the duty's goroutine calls its methods.
type Exchange struct {
	Spec    *eth.Spec
	Signer  Signer
	Inbox   *router.Inbox
	Forgers *Forgers
	// Client is optional. It may not sign before ClientDue, however early the others do.
	Client    Client
	ClientDue time.Time
	// Hold returns the reason why nothing may be signed at the moment, or nil.
	Hold func() error
	// Expires ends this operator's signing. Peers may need it after a round has ended here.
	Expires context.Context
	// Tasks counts the goroutines that sign.
	Tasks *sync.WaitGroup

	summary Summary
	last    *Round
}

// Summary tells how an Exchange went.
type Summary struct {
	// Combined counts the finished signatures.
	Combined int
	// Signers gave partial signatures, and Forgers wrong ones.
	Signers, Forgers quorum.Set
	// Refusals counts the messages that slashing protection refused here.
	Refusals int
	// SignErr is why this operator gave no partial signature for some message.
	SignErr error
	// Signing is the time that this operator's signer took, and Waiting the time for the others.
	Signing, Waiting time.Duration
}

// ownPartials is the outcome of this operator's signing so far.
type ownPartials struct {
	// more is set while the validator client may add to it.
	more     bool
	records  []byte
	refusals int
	err      error
	took     time.Duration
}

// Sign starts a round, which ends with ctx. This operator signs in the background: the others'
// partial signatures may be enough, so nothing waits for a slow signer.
func (x *Exchange) Sign(ctx context.Context, requests []signer.Request) *Round {
	if len(requests) == 0 {
		return &Round{}
	}
	for err := x.Hold(); err != nil; err = x.Hold() {
		if !await.Sleep(ctx, x.Spec.Scale(timing.Retry)) {
			return &Round{err: err}
		}
	}
	own := make(chan ownPartials, 1)
	round := newRound(ctx, x, requests, own)
	x.last = round
	x.Tasks.Go(func() {
		x.signAndSend(requests, round.subjects, own)
		round.Sent.Set(struct{}{})
	})
	return round
}

// signAndSend passes slashing protection, which records what it allows before any signature exists. It keeps
// the latest outcome in the channel.
func (x *Exchange) signAndSend(requests []signer.Request, subjects []router.Subject, latest chan ownPartials) {
	began, sent := time.Now(), 0
	own := ownPartials{records: make([]byte, 0, len(requests)*router.RecordSize)}
	send := func(awaited int) {
		if len(own.records) > sent {
			x.Inbox.BroadcastPartials(own.records[sent:])
		}
		sent, own.more, own.took = len(own.records), awaited > 0, time.Since(began)
		select {
		case <-latest:
		default:
		}
		latest <- own
	}

	var left []signer.Request
	var leftSubjects []router.Subject
	for i, result := range x.Signer.Sign(x.Expires, requests) {
		switch {
		case result.Err == nil:
			own.records = router.AppendRecord(own.records, subjects[i], &result.Share)
		case errors.Is(result.Err, signer.ErrLeftToClient) && x.Client != nil:
			left, leftSubjects = append(left, requests[i]), append(leftSubjects, subjects[i])
			continue
		case errors.Is(result.Err, signer.ErrSlashable):
			own.refusals++
		}
		own.err = cmp.Or(own.err, result.Err)
	}
	awaited := len(left)
	if send(awaited); awaited == 0 {
		return
	}
	for batch := range x.Client.Collect(x.Expires, left) {
		for i, partial := range batch {
			own.records = router.AppendRecord(own.records, leftSubjects[i], partial)
		}
		awaited -= len(batch)
		send(awaited)
	}
}

// noteOwn takes the latest outcome of a round's own signing.
func (x *Exchange) noteOwn(r *Round, own ownPartials) {
	x.summary.Signing, x.summary.SignErr = own.took, own.err
	x.summary.Refusals, r.refusals = x.summary.Refusals+own.refusals-r.refusals, own.refusals
	if len(own.records) > 0 {
		x.summary.Signers.Add(x.Inbox.Peers.Self)
	}
	if own.more {
		x.summary.SignErr = cmp.Or(own.err, signer.ErrLeftToClient)
	} else {
		r.own = nil
	}
}

// awaitOwn gives this operator's signer a moment more.
func (x *Exchange) awaitOwn(r *Round) {
	timeUp := time.After(max(0, time.Until(x.ClientDue)) + x.Spec.Scale(timing.OwnPartials))
	for r.own != nil {
		select {
		case own := <-r.own:
			x.noteOwn(r, own)
		case <-timeUp:
			x.summary.SignErr = cmp.Or(x.summary.SignErr, errors.New("the signer did not answer in time"))
			return
		case <-x.Expires.Done():
			select { // With both ready, the outer one picks either.
			case own := <-r.own:
				x.noteOwn(r, own)
			default:
			}
			return
		}
	}
}

// signers is the operators whose partial signatures have come.
func (x *Exchange) signers() quorum.Set {
	for _, m := range x.Inbox.Messages() {
		if len(m.GetPartials()) > 0 {
			x.summary.Signers.Add(m.From)
		}
	}
	return x.summary.Signers
}

// Summary ends the exchange. A quorum was enough for the duty, so the last operators get a moment
// more to be counted.
func (x *Exchange) Summary() Summary {
	if x.last != nil {
		x.awaitOwn(x.last)
	}
	ctx, cancel := context.WithTimeout(x.Expires, x.Spec.Scale(timing.LastPartials))
	defer cancel()
	x.Inbox.Changed.Wait(ctx, func() bool {
		return x.Inbox.Peers.Linked()&^x.signers() == 0 || x.summary.Combined == 0
	})
	return x.summary
}

// Restart leaves the signatures made so far out of the Summary, because new ones replace them.
func (x *Exchange) Restart() { x.summary.Combined = 0 }
