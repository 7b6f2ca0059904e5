package approval

import (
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
)

const (
	// batchSize is the most signatures in one message, and the most that are made or combined in one step.
	batchSize = 128
	// askPause is the time between requests for signatures once they have stopped bringing any.
	askPause    = 2 * time.Second
	signerPause = 5 * time.Second
)

// signatureMessage gives signatures, asks for some, or both.
type signatureMessage struct {
	Records []byte   `json:"shares,omitempty"`
	Ask     *request `json:"ask,omitempty"`
}

// request asks one operator, the helper, to publish the partial signatures that it holds of an operator, which may be
// itself. Where it has the whole signature, it publishes that.
type request struct {
	Helper     int          `json:"helper"`
	Operator   int          `json:"operator"`
	Validators validatorSet `json:"validators"`
}

// collector turns the approvals of one purpose into signatures. A node makes its partial signature once its own
// operator, or a threshold of operators, has approved. It keeps and passes on those of others, so that a threshold of
// them can come together though their makers never run at the same time.
type collector struct {
	Config
	purpose Purpose
	inbox   *inbox
	store   *signatureStore

	approved  []int // the validators with any approval
	approvers map[int]quorum.Set
	// wanted has the subject for each approved validator that can be signed for now, and lacks a whole signature.
	wanted map[int]subject
	// An exit is of use if its epoch is from oldest to newest.
	oldest, newest phase0.Epoch

	gained, asked, signAfter time.Time
	signErr                  error
}

func newCollector(config Config, purpose Purpose) (*collector, error) {
	store, err := openSignatures(config.Member, purpose, folder(config.Member))
	inbox := newInbox(len(config.Member.Cluster.Operators), config.Logger)
	return &collector{Config: config, purpose: purpose, inbox: inbox, store: store}, err
}

func (c *collector) threshold() int { return c.Member.Cluster.Threshold() }

func (c *collector) hasThreshold(validator int) bool {
	return c.approvers[validator].Len() >= c.threshold()
}

// follow takes the approvals from a ledger.
func (c *collector) follow(l *Ledger) {
	c.approved, c.approvers = nil, map[int]quorum.Set{}
	if c.purpose == Deposit {
		if r, ok := l.agreedDeposit(); ok {
			approvers := l.DepositApprovers(r)
			for _, validator := range r.Validators {
				c.approved, c.approvers[validator] = append(c.approved, validator), approvers
			}
		}
		return
	}
	if c.purpose == capellaExit && l.strict {
		return
	}
	for validator := range c.Member.Cluster.Validators {
		if approvers := l.Approvers(c.purpose, validator); approvers != 0 {
			c.approved, c.approvers[validator] = append(c.approved, validator), approvers
		}
	}
}

// plan works out what is to be signed, from the ledger that was followed last and the chain as it is now.
func (c *collector) plan(l *Ledger, chain Chain) {
	c.wanted = map[int]subject{}
	if len(c.approved) == 0 {
		return
	}
	var err error
	clock, now := c.Clock(), time.Now()
	if c.oldest, c.newest, err = chain.ExitEpochs(); err != nil || clock == nil {
		return // Nothing is signed before the chain is known.
	}
	deposit, _ := l.agreedDeposit()
	for _, validator := range c.approved {
		var s subject
		switch index, state := chain.Validator(validator); {
		case c.purpose == Deposit:
			s = depositSubject(deposit.Terms)
		case !staying(state):
			continue
		case c.purpose != capellaExit:
			date, ok := l.namedDate(c.purpose, validator, now)
			if !ok {
				continue
			}
			s = exitSubject(min(max(epochAt(clock, date), c.oldest), c.newest), index)
			if begun, ok := c.store.partial[validator]; ok && c.supersedes(begun.subject, s) {
				s = begun.subject
			}
		}
		if whole, ok := c.store.whole[validator]; !ok || !c.serves(whole.subject, s) {
			c.wanted[validator] = s
		}
	}
}

// staying reports whether a validator is on the chain, and has yet to leave it.
func staying(state apiv1.ValidatorState) bool {
	return state.IsPending() || state == apiv1.ValidatorStateActiveOngoing
}

func epochAt(clock *signer.Chain, t time.Time) phase0.Epoch {
	return phase0.Epoch(max(0, t.Sub(clock.Genesis)) / clock.SlotDuration / time.Duration(clock.SlotsPerEpoch))
}

// serves reports whether a whole signature on one subject will do where another is wanted.
func (c *collector) serves(signed, wanted subject) bool {
	if c.purpose == Deposit || c.purpose == capellaExit {
		return signed == wanted
	}
	epoch := signed.exit().Epoch
	return epoch >= c.oldest && epoch <= c.newest && signed == exitSubject(epoch, wanted.exit().ValidatorIndex)
}

// supersedes reports whether an exit has a later epoch than the one that is wanted. Nodes move up to the latest that
// any of them has signed and never move back, so a faulty operator that keeps changing its approval cannot keep them
// apart.
func (c *collector) supersedes(signed, wanted subject) bool {
	return c.serves(signed, wanted) && signed.exit().Epoch > wanted.exit().Epoch
}

// finished returns a validator's whole signature, unless it has none or a new one is wanted.
func (c *collector) finished(validator int) (whole wholeSignature, ok bool) {
	_, wanted := c.wanted[validator]
	whole, ok = c.store.whole[validator]
	return whole, ok && !wanted
}

func (c *collector) message(validator int, s subject, chain Chain) (*signer.Message, error) {
	switch c.purpose {
	case capellaExit:
		return chain.ExitMessage(validator)
	case Deposit:
		return s.deposit().Message(c.Member.Cluster.Network, c.Member.Cluster.Validators[validator].PublicKey)
	}
	return chain.DatedExitMessage(s.exit())
}

// step does a bounded part of the work. A collector that is not active only listens and answers.
func (c *collector) step(ctx context.Context, network Network, chain Chain, active bool) error {
	if len(c.approved) == 0 {
		return nil
	}
	var requests []*request
	readEach(c.inbox, func(m signatureMessage) error {
		if m.Ask != nil && m.Ask.Helper == c.Member.Self {
			requests = append(requests, m.Ask)
		}
		return c.take(m.Records, chain)
	})
	var out signatureMessage
	if c.signErr != nil && len(c.wanted) == 0 {
		c.signErr = nil
	}
	if active && len(c.wanted) > 0 {
		out = signatureMessage{Records: c.sign(ctx, chain), Ask: c.ask(network.Linked())}
		c.combine(chain)
	}
	if out.Records == nil && requests != nil {
		out.Records = c.answer(requests[rand.N(len(requests))])
	}
	err := c.store.save()
	if out.Records != nil || out.Ask != nil {
		_ = network.Publish(encode(kindOf(c.purpose), out)) // Whoever misses it asks again.
	}
	return errors.Join(err, c.signErr)
}

// lacks reports whether an operator's partial signature should exist, and is needed here.
func (c *collector) lacks(validator, operator int) bool {
	s, wanted := c.wanted[validator]
	held := c.store.partials(validator, s)
	return wanted && len(held) < c.threshold() && held[operator] == nil && c.maySign(validator, operator)
}

func (c *collector) maySign(validator, operator int) bool {
	return c.approvers[validator].Has(operator) || c.hasThreshold(validator)
}

// needs reports whether a record would be of use, if it is right.
func (c *collector) needs(r record) bool {
	switch s, wanted := c.wanted[r.validator]; {
	case !wanted:
		return false
	case r.operator == combined:
		return c.hasThreshold(r.validator) && c.serves(r.subject, s)
	case r.subject == s:
		return c.lacks(r.validator, r.operator)
	default:
		return c.maySign(r.validator, r.operator) && c.supersedes(r.subject, s)
	}
}

// claim returns what must be verified before a record is kept.
func (c *collector) claim(r record, chain Chain) (tbls.Signed, error) {
	message, err := c.message(r.validator, r.subject, chain)
	if err != nil {
		return tbls.Signed{}, err
	}
	root, keys := message.SigningRoot(), c.Member.Cluster.Validators[r.validator]
	if r.operator != combined {
		return tbls.Signed{Key: keys.Shares[r.operator], Digest: tbls.Hash(root[:]), Share: r.signature}, nil
	}
	signature, _ := r.whole().signature.Share() // One that is no point fails to verify.
	return tbls.Signed{Key: keys.PublicKey, Digest: tbls.Hash(root[:]), Share: &signature}, nil
}

// take keeps the signatures that are lacking and right. No others cost a pairing.
func (c *collector) take(data []byte, chain Chain) (err error) {
	if len(data) > batchSize*c.store.recordSize() {
		return errors.New("it sent too many signatures at once")
	}
	var records []record
	var claims []tbls.Signed
	seen := map[[2]int]bool{}
	for data := range slices.Chunk(data, c.store.recordSize()) {
		r, ok := c.store.decode(data)
		if !ok || seen[[2]int{r.validator, r.operator}] {
			return errors.New("it sent malformed signatures")
		}
		seen[[2]int{r.validator, r.operator}] = true
		if !c.needs(r) {
			continue
		}
		if claim, err := c.claim(r, chain); err == nil {
			records, claims = append(records, r), append(claims, claim)
		}
	}
	for i, valid := range tbls.VerifyShares(claims) {
		if !valid {
			err = fmt.Errorf("it sent a wrong signature of a %s", c.purpose)
		} else if c.needs(records[i]) { // An earlier one of this batch may have changed that.
			c.keep(records[i])
			c.gained = time.Now()
		}
	}
	return err
}

func (c *collector) keep(r record) {
	if c.store.add(r); r.operator == combined {
		delete(c.wanted, r.validator)
	} else {
		c.wanted[r.validator] = r.subject
	}
}

// someOf returns up to a batch of the approved validators that pass a test. It starts anywhere, so
// that neither repeated requests nor validators that keep failing hold up the others.
func (c *collector) someOf(test func(validator int) bool) (some []int) {
	start := rand.N(len(c.approved))
	for i := 0; i < len(c.approved) && len(some) < batchSize; i++ {
		if validator := c.approved[(start+i)%len(c.approved)]; test(validator) {
			some = append(some, validator)
		}
	}
	return some
}

// sign makes some of this operator's partial signatures that are lacking, and returns their records.
func (c *collector) sign(ctx context.Context, chain Chain) (data []byte) {
	if time.Now().Before(c.signAfter) {
		return nil
	}
	var requests []signer.Request
	for _, validator := range c.someOf(func(validator int) bool { return c.lacks(validator, c.Member.Self) }) {
		if message, err := c.message(validator, c.wanted[validator], chain); err == nil {
			requests = append(requests, signer.Request{Validator: validator, Message: message})
		}
	}
	if c.signErr = nil; requests == nil {
		return nil
	}
	for i, result := range c.Signer.Sign(ctx, requests) {
		if result.Err != nil {
			c.signErr = fmt.Errorf("cannot sign the %s: %w", c.purpose, result.Err)
			c.signAfter = time.Now().Add(signerPause)
			continue
		}
		validator := requests[i].Validator
		r := record{validator, c.Member.Self, c.wanted[validator], &result.Share}
		c.keep(r)
		data = c.store.encode(data, r)
	}
	return data
}

// ask picks one operator whose partial signatures are lacking, and one peer to publish them.
func (c *collector) ask(peers []Peer) *request {
	if len(peers) == 0 || time.Since(c.gained) > askPause && time.Since(c.asked) < askPause {
		return nil
	}
	c.asked = time.Now()
	for _, operator := range rand.Perm(len(c.Member.Cluster.Operators)) {
		r := &request{peers[rand.N(len(peers))].Operator, operator, newValidatorSet(len(c.Member.Cluster.Validators))}
		for validator := range c.wanted {
			if operator != c.Member.Self && c.lacks(validator, operator) {
				r.Validators.add(validator)
			}
		}
		if r.Validators.len() == 0 {
			continue
		}
		// Its maker is sure to have a partial signature, but may be the one who keeps it from this node.
		if rand.N(4) > 0 && slices.ContainsFunc(peers, func(p Peer) bool { return p.Operator == operator }) {
			r.Helper = operator
		}
		return r
	}
	return nil
}

func (c *collector) answer(r *request) (data []byte) {
	held := func(validator int) (record, bool) {
		if whole, ok := c.finished(validator); ok && c.purpose != capellaExit {
			return whole.record(validator), true
		}
		set := c.store.partial[validator]
		return record{validator, r.Operator, set.subject, set.byOperator[r.Operator]}, set.byOperator[r.Operator] != nil
	}
	for _, validator := range c.someOf(func(validator int) (ok bool) {
		if r.Validators.has(validator) {
			_, ok = held(validator)
		}
		return ok
	}) {
		answer, _ := held(validator)
		data = c.store.encode(data, answer)
	}
	return data
}

// combine makes some of the whole signatures for which there are enough partial ones.
func (c *collector) combine(chain Chain) {
	var batch []signer.Partial
	for _, validator := range c.someOf(func(validator int) bool {
		s, wanted := c.wanted[validator]
		return wanted && c.hasThreshold(validator) && len(c.store.partials(validator, s)) >= c.threshold()
	}) {
		if message, err := c.message(validator, c.wanted[validator], chain); err == nil {
			partials := c.store.partials(validator, c.wanted[validator])
			batch = append(batch, signer.Partial{Validator: validator, Root: message.SigningRoot(), Shares: partials})
		}
	}
	for i, result := range c.Signer.Combine(batch) {
		for _, operator := range result.Bad { // It was checked against another index than the validator has now.
			delete(batch[i].Shares, operator)
		}
		if validator := batch[i].Validator; result.OK {
			c.keep(wholeSignature{c.wanted[validator], tbls.Signature(result.Signature)}.record(validator))
		}
	}
}
