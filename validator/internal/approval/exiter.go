package approval

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	// batchSize is the most shares in one message, and the most that are signed in one step.
	batchSize = 128
	// submitBatch is the most exits that are submitted in one step. A block takes 16.
	submitBatch = 32
	// restFactor keeps exits to a quarter of the time, so that they never crowd out a duty.
	restFactor = 3
	// askPause is the time between requests for shares once they have stopped bringing any.
	askPause    = 2 * time.Second
	signerPause = 5 * time.Second
)

// shareMessage gives shares, asks for some, or both.
type shareMessage struct {
	Shares []byte   `json:"shares,omitempty"` // records
	Ask    *request `json:"ask,omitempty"`
}

// request asks one operator, the helper, to publish shares that it holds of another, or its own.
type request struct {
	Helper     int          `json:"helper"`
	Operator   int          `json:"operator"`
	Validators validatorSet `json:"validators"`
}

// exiter turns approvals into exits. A node signs its share of an exit once its own operator, or a
// threshold of operators, has approved. It keeps and hands on the shares of others, so that a
// threshold of them can come together though their makers never run at the same time.
type exiter struct {
	Config
	inbox *inbox
	store *shareStore

	ledger    *Ledger
	approved  []int        // the validators with any approval in ledger
	approvers []quorum.Set // by validator
	outgoing  map[int]*outgoing

	gained, asked, signAfter time.Time
	signErr                  error
}

// outgoing is an exit with its whole signature.
type outgoing struct {
	signature phase0.BLSSignature
	next      time.Time
	pause     time.Duration
	accepted  bool
	refusal   string
}

func newExiter(config Config) (*exiter, error) {
	store, err := openShares(config.Member)
	return &exiter{
		Config: config, inbox: newInbox(len(config.Member.Cluster.Operators), config.Logger), store: store, outgoing: map[int]*outgoing{},
	}, err
}

// step does a bounded part of the work, and says how long to rest after it.
func (e *exiter) step(ctx context.Context, ledger *Ledger, network Network, chain Chain) (report, time.Duration) {
	began := time.Now()
	e.follow(ledger)
	if len(e.approved) == 0 {
		return report{}, tick
	}
	var requests []*request
	readEach(e.inbox, func(m shareMessage) error {
		if m.Ask != nil && m.Ask.Helper == e.Member.Self {
			requests = append(requests, m.Ask)
		}
		return e.take(m.Shares, chain)
	})
	out := shareMessage{Shares: e.sign(ctx, chain), Ask: e.ask(network.Linked(), chain)}
	if out.Shares == nil && requests != nil {
		out.Shares = e.answer(requests[rand.N(len(requests))])
	}
	saveErr := e.store.save()
	if out.Shares != nil || out.Ask != nil {
		_ = network.Publish(encode(kindShares, out)) // Whoever misses it asks again.
	}
	due := e.combine(chain)
	rest := max(tick, restFactor*time.Since(began))
	e.submit(ctx, due, chain)
	return report{e.describe(chain), cmp.Or(saveErr, e.signErr)}, min(rest, signerPause)
}

func (e *exiter) follow(ledger *Ledger) {
	if ledger == e.ledger {
		return
	}
	e.ledger, e.approved, e.approvers = ledger, nil, make([]quorum.Set, len(e.Member.Cluster.Validators))
	for validator := range e.approvers {
		if e.approvers[validator] = ledger.ExitApprovers(validator); e.approvers[validator] != 0 {
			e.approved = append(e.approved, validator)
		}
	}
}

// staying reports whether a validator is on the chain, and has yet to leave it.
func staying(chain Chain, validator int) bool {
	_, state := chain.Validator(validator)
	return state.IsPending() || state == apiv1.ValidatorStateActiveOngoing
}

// lacks reports whether an operator's share of an exit should exist, and is needed here.
func (e *exiter) lacks(validator, operator int, chain Chain) bool {
	held, approvers, threshold := e.store.shares[validator], e.approvers[validator], e.ledger.threshold()
	return (approvers.Has(operator) || approvers.Len() >= threshold) &&
		len(held) < threshold && held[operator] == nil && staying(chain, validator)
}

// take keeps the shares that are lacking and right. No others cost a pairing.
func (e *exiter) take(records []byte, chain Chain) (err error) {
	if len(records) > batchSize*recordSize {
		return errors.New("it sent too many exit shares at once")
	}
	var shares []exitShare
	var claims []tbls.Signed
	seen := map[[2]int]bool{}
	for record := range slices.Chunk(records, recordSize) {
		share, ok := e.store.parse(record)
		if !ok || seen[[2]int{share.validator, share.operator}] {
			return errors.New("it sent malformed exit shares")
		}
		seen[[2]int{share.validator, share.operator}] = true
		if !e.lacks(share.validator, share.operator, chain) {
			continue
		}
		if message, err := chain.ExitMessage(share.validator); err == nil {
			root, key := message.SigningRoot(), e.Member.Cluster.Validators[share.validator].Shares[share.operator]
			shares, claims = append(shares, share), append(claims, tbls.Signed{Key: key, Digest: tbls.Hash(root[:]), Share: share.share})
		}
	}
	for i, valid := range tbls.VerifyShares(claims) {
		if valid {
			e.store.add(shares[i])
			e.gained = time.Now()
		} else {
			err = errors.New("it sent a wrong exit share")
		}
	}
	return err
}

// someOf yields up to a batch of the approved validators that pass a test. It starts anywhere, so
// that neither repeated requests nor validators that keep failing hold up the others.
func (e *exiter) someOf(test func(validator int) bool) (some []int) {
	start := rand.N(len(e.approved))
	for i := 0; i < len(e.approved) && len(some) < batchSize; i++ {
		if validator := e.approved[(start+i)%len(e.approved)]; test(validator) {
			some = append(some, validator)
		}
	}
	return some
}

// sign makes some of the own shares that are lacking, and returns their records.
func (e *exiter) sign(ctx context.Context, chain Chain) (records []byte) {
	if time.Now().Before(e.signAfter) {
		return nil
	}
	var requests []signer.Request
	for _, validator := range e.someOf(func(validator int) bool { return e.lacks(validator, e.Member.Self, chain) }) {
		if message, err := chain.ExitMessage(validator); err == nil {
			requests = append(requests, signer.Request{Validator: validator, Message: message})
		}
	}
	if e.signErr = nil; requests == nil {
		return nil
	}
	for i, result := range e.Signer.Sign(ctx, requests) {
		if result.Err != nil {
			e.signErr, e.signAfter = fmt.Errorf("cannot sign an exit: %w", result.Err), time.Now().Add(signerPause)
			continue
		}
		share := exitShare{requests[i].Validator, e.Member.Self, &result.Share}
		e.store.add(share)
		records = share.appendTo(records)
	}
	return records
}

// ask picks one operator whose shares are lacking, and one peer to publish them.
func (e *exiter) ask(peers []Peer, chain Chain) *request {
	if len(peers) == 0 || time.Since(e.gained) > askPause && time.Since(e.asked) < askPause {
		return nil
	}
	e.asked = time.Now()
	for _, operator := range rand.Perm(len(e.Member.Cluster.Operators)) {
		r := &request{peers[rand.N(len(peers))].Operator, operator, newValidatorSet(len(e.approvers))}
		for _, validator := range e.approved {
			if operator != e.Member.Self && e.lacks(validator, operator, chain) {
				r.Validators.add(validator)
			}
		}
		if r.Validators.len() == 0 {
			continue
		}
		// Its maker is sure to have a share, but may be the one who keeps it from this node.
		if rand.N(4) > 0 && slices.ContainsFunc(peers, func(p Peer) bool { return p.Operator == operator }) {
			r.Helper = operator
		}
		return r
	}
	return nil
}

func (e *exiter) answer(r *request) (records []byte) {
	held := func(validator int) *signer.Share { return e.store.shares[validator][r.Operator] }
	for _, validator := range e.someOf(func(validator int) bool { return r.Validators.has(validator) && held(validator) != nil }) {
		records = exitShare{validator, r.Operator, held(validator)}.appendTo(records)
	}
	return records
}

// combine returns some exits that are due to be submitted, each with its signature made.
func (e *exiter) combine(chain Chain) []int {
	now := time.Now()
	due := e.someOf(func(validator int) bool {
		_, state := chain.Validator(validator)
		out := e.outgoing[validator]
		return state == apiv1.ValidatorStateActiveOngoing && len(e.store.shares[validator]) >= e.ledger.threshold() && (out == nil || now.After(out.next))
	})
	due = due[:min(len(due), submitBatch)]
	var partials []signer.Partial
	for _, validator := range due {
		if message, err := chain.ExitMessage(validator); err == nil && e.outgoing[validator] == nil {
			partials = append(partials, signer.Partial{Validator: validator, Root: message.SigningRoot(), Shares: e.store.shares[validator]})
		}
	}
	for i, combined := range e.Signer.Combine(partials) {
		for _, operator := range combined.Bad { // It was checked against another index than the validator has now.
			delete(partials[i].Shares, operator)
		}
		if combined.OK {
			e.outgoing[partials[i].Validator] = &outgoing{signature: combined.Signature}
		}
	}
	return slices.DeleteFunc(due, func(validator int) bool { return e.outgoing[validator] == nil })
}

// submit repeats an exit until the chain shows it, since a pool may lose it, and since the chain
// takes none from a validator that is too young. The pauses grow from a slot to two epochs.
func (e *exiter) submit(ctx context.Context, due []int, chain Chain) {
	clock := e.Clock()
	if len(due) == 0 || clock == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, clock.SlotDuration)
	defer cancel()
	longest := 2 * clock.SlotDuration * time.Duration(clock.SlotsPerEpoch)
	for _, validator := range due {
		out := e.outgoing[validator]
		err := chain.SubmitExit(ctx, validator, out.signature)
		out.accepted, out.refusal = out.accepted || err == nil, status.Sentence(err)
		out.pause = min(cmp.Or(2*out.pause, clock.SlotDuration), longest)
		if out.accepted {
			out.pause = longest
		}
		if out.next = time.Now().Add(out.pause); ctx.Err() != nil {
			return
		}
	}
}

// describe tells of the exits that the chain does not show yet.
func (e *exiter) describe(chain Chain) []string {
	type stage struct {
		approvers quorum.Set
		progress  string
	}
	var refusal string // Each may name its validator, so one stands for all.
	return shorten(describeEach(e.ledger, e.approved, func(validator int) stage {
		s := stage{approvers: e.approvers[validator]}
		_, state := chain.Validator(validator)
		switch out := e.outgoing[validator]; {
		case state != apiv1.ValidatorStateUnknown && !staying(chain, validator):
			return stage{}
		case s.approvers.Len() < e.ledger.threshold():
		case state != apiv1.ValidatorStateActiveOngoing:
			s.progress = "; it goes out once the chain shows the validator as active"
		case out == nil || !out.accepted && out.refusal == "":
			s.progress = "; its signature is being put together"
		case out.accepted:
			s.progress = "; it has gone out"
		default:
			refusal = cmp.Or(refusal, out.refusal)
			s.progress = "; it is tried again until the chain takes it (" + refusal + ")"
		}
		return s
	}, func(whom string, s stage) string {
		return "exit of " + whom + ": " + e.ledger.describeApprovers(s.approvers) + s.progress
	}))
}
