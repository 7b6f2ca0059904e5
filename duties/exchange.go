package duties

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/mailbox"
	"github.com/alea-dv/dvnode/signer"
)

// ownShares is the outcome of signing.
type ownShares struct {
	records  []byte
	refusals int
	err      error
	took     time.Duration
}

// exchange signs this operator's shares, swaps them with the others, and passes on each batch of
// finished messages as soon as it has a quorum. The others' shares may be enough by themselves, so
// it never waits for a slow signer.
func exchange[M any](ctx context.Context, j *job, items []item[M], shared func(), finished func([]M)) error {
	began := time.Now()
	if shared == nil {
		shared = func() {}
	}
	shared = sync.OnceFunc(shared)

	c := &collector{job: j, open: make(map[mailbox.Subject]*gathering, len(items)), suspects: j.suspects()}
	requests := make([]signer.Request, len(items))
	subjects := make([]mailbox.Subject, len(items))
	var messages []M
	for i, it := range items {
		if i == 0 || it.message != items[i-1].message {
			subjects[i].Root = it.message.SigningRoot()
		} else {
			subjects[i].Root = subjects[i-1].Root
		}
		subjects[i].Validator = it.validator
		requests[i] = signer.Request{Validator: it.validator, Message: it.message}
		if it.known != nil {
			messages = append(messages, it.finish(*it.known))
		} else {
			c.open[subjects[i]] = &gathering{position: i, shares: make(map[int]*signer.Share, j.config.Operators)}
		}
	}
	own := make(chan ownShares, 1)
	j.running.Go(func() {
		own <- j.signShares(requests, subjects)
		shared()
	})

	reminder := time.NewTimer(j.spec.SlotDuration / 8)
	defer reminder.Stop()
	for {
		changed := j.inbox.Changed.Next()
		c.read()
		c.combine(func(position int, signature phase0.BLSSignature) {
			messages = append(messages, items[position].finish(signature))
		})
		if len(messages) > 0 {
			j.report.Stages.Exchange = time.Since(began) - j.report.Stages.Sign
			finished(messages)
			messages = nil
			shared()
		}
		if len(c.open) == 0 {
			c.waitForOwn(ctx, own)
			return nil
		}
		select {
		case <-changed:
		case result := <-own:
			c.takeOwn(result)
			own = nil
		case <-reminder.C:
			c.suspects = 0
			c.remind()
			reminder.Reset(j.spec.SlotDuration / 2)
		case <-ctx.Done():
			return j.explainUnsigned(c.gaveForSome())
		}
	}
}

// signShares passes slashing protection, which records what it allows before any share exists.
func (j *job) signShares(requests []signer.Request, subjects []mailbox.Subject) ownShares {
	began := time.Now()
	own := ownShares{records: make([]byte, 0, len(requests)*mailbox.RecordSize)}
	for i, result := range j.config.Signer.Sign(j.ctx, requests) {
		if result.Err == nil {
			own.records = mailbox.AppendRecord(own.records, subjects[i], &result.Share)
		} else if errors.Is(result.Err, signer.ErrSlashable) {
			own.refusals++
		}
		own.err = cmp.Or(own.err, result.Err)
	}
	if len(own.records) > 0 {
		j.inbox.BroadcastShares(own.records)
	}
	own.took = time.Since(began)
	return own
}
