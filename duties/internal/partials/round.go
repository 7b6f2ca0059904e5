package partials

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/signer"
)

// Signed is the cluster's verified signature for one of a round's requests.
type Signed struct {
	// Request is a position in the list that was given to Sign.
	Request   int
	Signature phase0.BLSSignature
}

// Round collects the partial signatures for one list of requests.
type Round struct {
	// Sent is set once this operator's partial signatures have left, or have turned out not to be needed.
	Sent await.Future[struct{}]

	ctx      context.Context
	exchange *Exchange
	began    time.Time
	subjects []router.Subject
	// own is nil once all of this operator's partial signatures have been taken from it.
	own      <-chan ownPartials
	refusals int
	open     map[router.Subject]*collection
	// ready have a quorum, and a partial signature that has not been tried.
	ready []router.Subject
	// read is a position in the inbox.
	read int
	// The messages of suspects are set aside until the others turn out not to be enough.
	suspects quorum.Set
	setAside []router.Received
	err      error
}

// collection is the partial signatures for one request, by operator.
type collection struct {
	request  int
	partials map[int]*signer.Share
	ready    bool
}

func newRound(ctx context.Context, x *Exchange, requests []signer.Request, own <-chan ownPartials) *Round {
	r := &Round{
		ctx: ctx, exchange: x, began: time.Now(), own: own,
		suspects: x.Forgers.suspects(x.Inbox.Peers, x.Spec.CurrentSlot()),
		subjects: make([]router.Subject, len(requests)), open: make(map[router.Subject]*collection, len(requests)),
	}
	var root phase0.Root
	for i, request := range requests {
		if i == 0 || request.Message != requests[i-1].Message {
			root = request.Message.SigningRoot()
		}
		r.subjects[i] = router.Subject{Validator: request.Validator, Root: root}
		r.open[r.subjects[i]] = &collection{request: i, partials: make(map[int]*signer.Share, x.Inbox.Peers.Group)}
	}
	return r
}

// Have says that a request's signature is known from before. Peers may still need our partial
// signature, so it is sent anyway.
func (r *Round) Have(request int) {
	if r.open != nil {
		delete(r.open, r.subjects[request])
		r.exchange.summary.Combined++
	}
}

// Batches yields signatures as soon as they have a quorum, so that one validator's trouble delays no
// other. It ends when all are made, or with the round's context: then Err says why.
func (r *Round) Batches() iter.Seq[[]Signed] {
	return func(yield func([]Signed) bool) {
		if len(r.open) == 0 {
			return
		}
		x := r.exchange
		ask := time.NewTimer(x.Spec.Scale(timing.AskForPartials))
		defer ask.Stop()
		for {
			changed := x.Inbox.Changed.Next()
			r.readInbox()
			if batch := r.combine(); len(batch) > 0 {
				x.summary.Combined += len(batch)
				x.summary.Waiting = time.Since(r.began) - x.summary.Signing
				if r.Sent.Set(struct{}{}); !yield(batch) || len(r.open) == 0 {
					return
				}
			}
			select {
			case <-changed:
			case own := <-r.own:
				x.noteOwn(r, own)
				r.add(x.Inbox.Peers.Self, own.records)
			case <-ask.C:
				r.suspects = 0
				for operator := range (x.Inbox.Peers.Linked() &^ x.signers()).Members() {
					x.Inbox.Send(operator, &router.Message_Ask{Ask: true})
				}
				ask.Reset(x.Spec.Scale(timing.AskForPartialsAgain))
			case <-r.ctx.Done():
				r.err = r.explain()
				return
			}
		}
	}
}

// Err says why some signature was not made, or is nil.
func (r *Round) Err() error { return r.err }

// One waits for the signature of a round with a single request.
func (r *Round) One() (phase0.BLSSignature, error) {
	for batch := range r.Batches() {
		return batch[0].Signature, nil
	}
	return phase0.BLSSignature{}, r.err
}

func (r *Round) readInbox() {
	messages := r.exchange.Inbox.Messages()
	unread := slices.Concat(r.setAside, messages[min(r.read, len(messages)):])
	r.read, r.setAside = len(messages), nil
	for _, m := range unread {
		if r.suspects.Has(m.From) {
			r.setAside = append(r.setAside, m)
		} else {
			r.add(m.From, m.GetPartials())
		}
	}
}

func (r *Round) add(operator int, records []byte) {
	if r.exchange.summary.Forgers.Has(operator) {
		return // A wrong partial signature costs a pairing to find, so each operator gets one chance.
	}
	for subject, partial := range router.Records(records) {
		c := r.open[subject]
		if c == nil || c.partials[operator] != nil {
			continue
		}
		c.partials[operator] = partial
		if len(c.partials) >= r.exchange.Inbox.Peers.Group.Quorum() && !c.ready {
			c.ready, r.ready = true, append(r.ready, subject)
		}
	}
}

func (r *Round) combine() (batch []Signed) {
	if len(r.ready) == 0 {
		return nil
	}
	x := r.exchange
	partials := make([]signer.Partial, len(r.ready))
	for i, subject := range r.ready {
		partials[i] = signer.Partial{Validator: subject.Validator, Root: subject.Root, Shares: r.open[subject].partials}
	}
	for i, combined := range x.Signer.Combine(partials) {
		c := r.open[r.ready[i]]
		c.ready = false
		for _, forger := range combined.Bad {
			if delete(c.partials, forger); x.summary.Forgers.Add(forger) {
				x.Forgers.remember(forger, x.Spec.CurrentSlot()+phase0.Slot(x.Spec.SlotsPerEpoch))
			}
		}
		if combined.OK {
			delete(r.open, r.ready[i])
			batch = append(batch, Signed{c.request, combined.Signature})
		}
	}
	r.ready = r.ready[:0]
	return batch
}

// explain says why one of the open signatures lacks a quorum.
func (r *Round) explain() error {
	x, peers := r.exchange, r.exchange.Inbox.Peers
	var gave quorum.Set
	for _, c := range r.open {
		for operator := range c.partials {
			gave.Add(operator)
		}
		break
	}
	var reasons []string
	if err := x.summary.SignErr; err != nil && !gave.Has(peers.Self) {
		reasons = append(reasons, fmt.Sprintf("this operator gave none: %v", err))
	}
	blame := func(reason string, operators quorum.Set) {
		if operators != 0 {
			reasons = append(reasons, reason+" came from "+router.Name(operators))
		}
	}
	heard := x.signers() & peers.Others()
	blame("none", peers.Others()&^heard)
	blame("wrong ones", x.summary.Forgers)
	blame("only ones for other validators or messages", heard&^gave&^x.summary.Forgers)
	return fmt.Errorf("%d of the %d partial signatures needed: %s",
		gave.Len(), peers.Group.Quorum(), strings.Join(reasons, "; "))
}
