package approval

import (
	"cmp"
	"context"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	// submitBatch is the most exits that are submitted in one step. A block takes 16.
	submitBatch = 32
	// restFactor keeps this work to a quarter of the time, so that it never crowds out a duty.
	restFactor = 3
	// surveyPause, for each validator, is the time between passes over all of them.
	surveyPause = 100 * time.Microsecond
	// capellaDelay is how long an exit with a recent epoch may make no headway, before this node also signs the one
	// that the first release can help with.
	capellaDelay = 20 * time.Second
)

// executor acts on approvals: it collects their signatures, and submits the exits.
type executor struct {
	Config
	collectors [purposes]*collector
	indices    *indexKeeper

	ledger     *Ledger
	nextSurvey time.Time
	lines      []string
	outgoing   map[int]*outgoing // by validator

	// legacyPeer means that a node of the first release has been heard to work on an exit.
	legacyPeer bool
	// waitingSince is when an exit that a threshold has approved began to wait for its signature, or zero.
	waitingSince time.Time
}

// outgoing is how the submission of an exit stands.
type outgoing struct {
	next     time.Time
	pause    time.Duration
	accepted bool
	refusal  string
}

func newExecutor(config Config) (e *executor, err error) {
	e = &executor{Config: config, indices: newIndexKeeper(config.Member), outgoing: map[int]*outgoing{}}
	for purpose := range purposes {
		if e.collectors[purpose], err = newCollector(config, purpose); err != nil {
			return nil, err
		}
	}
	e.legacyPeer = len(e.collectors[capellaExit].store.partial) > 0
	return e, nil
}

// step does a bounded part of the work, and says how long to rest after it.
func (e *executor) step(ctx context.Context, ledger *Ledger, network Network, chain Chain) (report, time.Duration) {
	began := time.Now()
	surveying := ledger != e.ledger || !began.Before(e.nextSurvey)
	if surveying {
		e.survey(ledger, chain)
	}
	problem := e.indices.step(chain)
	e.legacyPeer = e.legacyPeer || e.collectors[capellaExit].inbox.hasAny()
	for purpose, c := range e.collectors {
		problem = cmp.Or(problem, c.step(ctx, network, chain, Purpose(purpose) != capellaExit || e.needsCapellaExits()))
	}
	rest := max(tick, restFactor*time.Since(began))
	if e.submit(ctx, chain); surveying {
		e.lines = slices.Concat(e.describeExits(chain), e.describePresigning(chain), e.describeDeposits())
	}
	return report{e.lines, problem}, min(rest, signerPause)
}

func (e *executor) survey(ledger *Ledger, chain Chain) {
	approved := 0
	for _, c := range e.collectors {
		if ledger != e.ledger {
			c.follow(ledger)
		}
		c.plan(ledger, chain)
		approved += len(c.approved)
	}
	e.ledger, e.nextSurvey = ledger, time.Now().Add(time.Duration(approved)*surveyPause)

	capella, waiting := e.collectors[capellaExit], false
	for validator := range capella.wanted {
		if _, ok := e.collectors[Exit].finished(validator); ok {
			delete(capella.wanted, validator)
		} else if capella.hasThreshold(validator) {
			waiting = true
		}
	}
	if !waiting {
		e.waitingSince = time.Time{}
	} else if e.waitingSince.IsZero() {
		e.waitingSince = time.Now()
	}
}

// needsCapellaExits reports whether exits depend on nodes of the first release. Otherwise none with Capella's epoch is
// made, since a beacon node that has one in its pool would turn away the exit that all clients pass on.
func (e *executor) needsCapellaExits() bool {
	declared := len(e.Member.Cluster.Operators) - e.ledger.undeclared().Len()
	stalled := !e.waitingSince.IsZero() &&
		min(time.Since(e.waitingSince), time.Since(e.collectors[Exit].gained)) > capellaDelay
	return e.legacyPeer && (declared < e.ledger.threshold() || stalled)
}

// signedExit returns how to submit a validator's exit, or nil while it is not approved and signed. It never looks at
// pre-signed exits.
func (e *executor) signedExit(validator int, chain Chain) (submit func(context.Context) error) {
	if !e.collectors[Exit].hasThreshold(validator) {
		return nil
	}
	if whole, ok := e.collectors[Exit].finished(validator); ok {
		return func(ctx context.Context) error { return chain.SubmitDatedExit(ctx, whole.exit()) }
	}
	if whole, ok := e.collectors[capellaExit].finished(validator); ok {
		signature := phase0.BLSSignature(whole.signature)
		return func(ctx context.Context) error { return chain.SubmitExit(ctx, validator, signature) }
	}
	return nil
}

// submit repeats an exit until the chain shows it, since a pool may lose it, and since the chain
// takes none from a validator that is too young. The pauses grow from a slot to two epochs.
func (e *executor) submit(ctx context.Context, chain Chain) {
	exits, now := e.collectors[Exit], time.Now()
	if len(exits.approved) == 0 || e.Clock() == nil {
		return
	}
	due := exits.someOf(func(validator int) bool {
		_, state := chain.Validator(validator)
		out := e.outgoing[validator]
		return state == apiv1.ValidatorStateActiveOngoing && (out == nil || now.After(out.next)) &&
			e.signedExit(validator, chain) != nil
	})
	clock := e.Clock()
	ctx, cancel := context.WithTimeout(ctx, clock.SlotDuration)
	defer cancel()
	longest := 2 * clock.SlotDuration * time.Duration(clock.SlotsPerEpoch)
	for _, validator := range due[:min(len(due), submitBatch)] {
		out := cmp.Or(e.outgoing[validator], new(outgoing))
		e.outgoing[validator] = out
		err := e.signedExit(validator, chain)(ctx)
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

const beingSigned = "; its signature is being put together"

// describeProgress gives a line to the approved validators that stand alike, unless progress says that they are done.
func (e *executor) describeProgress(c *collector, progress func(validator int) (text string, done bool)) []string {
	type stage struct {
		approvers quorum.Set
		progress  string
	}
	return shorten(describeEach(e.ledger, c.approved, func(validator int) stage {
		text, done := progress(validator)
		if done {
			return stage{}
		} else if !c.hasThreshold(validator) {
			text = ""
		}
		return stage{c.approvers[validator], text}
	}, func(whom string, s stage) string {
		return c.purpose.String() + " of " + whom + ": " + e.ledger.describeApprovers(s.approvers) + s.progress
	}))
}

// describeExits tells of the exits that the chain does not show yet.
func (e *executor) describeExits(chain Chain) []string {
	var refusal string // Each may name its validator, so one stands for all.
	return e.describeProgress(e.collectors[Exit], func(validator int) (string, bool) {
		_, state := chain.Validator(validator)
		switch out := e.outgoing[validator]; {
		case state == apiv1.ValidatorStateUnknown: // Just after a start, so is one that has long exited.
			return "; no beacon node has told of the validator yet", false
		case !staying(state):
			return "", true
		case state != apiv1.ValidatorStateActiveOngoing:
			return "; it goes out once the chain shows the validator as active", false
		case out == nil:
			return beingSigned, false
		case out.accepted:
			return "; it has gone out", false
		default:
			refusal = cmp.Or(refusal, out.refusal)
			return "; it is tried again until the chain takes it (" + refusal + ")", false
		}
	})
}

func (e *executor) describePresigning(chain Chain) []string {
	c := e.collectors[Presign]
	return e.describeProgress(c, func(validator int) (string, bool) {
		_, done := c.finished(validator)
		if _, state := chain.Validator(validator); state == apiv1.ValidatorStateUnknown {
			return "; it is signed once the validator has an index", done
		} else if !staying(state) {
			done = true
		}
		return beingSigned, done
	})
}

func (e *executor) describeDeposits() (lines []string) {
	signed := e.collectors[Deposit].store.whole
	for _, r := range e.ledger.depositRequests() {
		s := depositSubject(r.Terms)
		if !slices.ContainsFunc(r.Validators, func(validator int) bool { return signed[validator].subject != s }) {
			continue
		}
		line := e.ledger.DescribeDeposit(r)
		if e.ledger.DepositApprovers(r).Len() >= e.ledger.threshold() {
			line += beingSigned
		}
		lines = append(lines, line)
	}
	return shorten(lines)
}
