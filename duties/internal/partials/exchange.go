// Package partials signs with this operator's key shares, exchanges the partial signatures with the
// other operators, and combines them. It is the only way from a duty to a signature.
package partials

import (
	"cmp"
	"context"
	"errors"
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

// Exchange is one duty's traffic in partial signatures. Only the duty's goroutine calls its methods.
type Exchange struct {
	Spec    *eth.Spec
	Signer  Signer
	Inbox   *router.Inbox
	Forgers *Forgers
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

// ownPartials is the outcome of this operator's signing.
type ownPartials struct {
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
		own <- x.signAndSend(requests, round.subjects)
		round.Sent.Set(struct{}{})
	})
	return round
}

// signAndSend passes slashing protection, which records what it allows before any signature exists.
func (x *Exchange) signAndSend(requests []signer.Request, subjects []router.Subject) ownPartials {
	began := time.Now()
	own := ownPartials{records: make([]byte, 0, len(requests)*router.RecordSize)}
	for i, result := range x.Signer.Sign(x.Expires, requests) {
		if result.Err == nil {
			own.records = router.AppendRecord(own.records, subjects[i], &result.Share)
		} else if errors.Is(result.Err, signer.ErrSlashable) {
			own.refusals++
		}
		own.err = cmp.Or(own.err, result.Err)
	}
	if len(own.records) > 0 {
		x.Inbox.BroadcastPartials(own.records)
	}
	own.took = time.Since(began)
	return own
}

func (x *Exchange) noteOwn(own ownPartials) {
	x.summary.Signing, x.summary.SignErr = own.took, own.err
	x.summary.Refusals += own.refusals
	if len(own.records) > 0 {
		x.summary.Signers.Add(x.Inbox.Peers.Self)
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
	if x.last != nil && x.last.own != nil {
		select {
		case own := <-x.last.own:
			x.noteOwn(own)
		case <-time.After(x.Spec.Scale(timing.OwnPartials)):
			x.summary.SignErr = errors.New("the signer did not answer in time")
		case <-x.Expires.Done():
			if len(x.last.own) > 0 { // With both ready, select picks either.
				x.noteOwn(<-x.last.own)
			}
		}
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
