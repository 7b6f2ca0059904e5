package duties

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
)

// sourceJudge decides which source checkpoint this operator signs. A vote from a wrongly justified
// fork traps a validator there, since going back would be a surround vote. So the source must be
// the own beacon node's or, only while that gives no answer, the one that f+1 others propose.
type sourceJudge struct {
	*job
	ask     voteSource
	learned *await.Signal
	sources witnesses[phase0.Checkpoint]
	// doubted has room for one call to ask the beacon node out of turn.
	doubted chan struct{}

	mu         sync.Mutex
	own        *phase0.Checkpoint
	asked      int
	unanswered bool
}

// voteSource is the operator's own beacon nodes.
type voteSource func(context.Context, phase0.Slot) (*phase0.AttestationData, error)

func newSourceJudge(j *job, ask voteSource, learned *await.Signal) *sourceJudge {
	return &sourceJudge{job: j, ask: ask, learned: learned, sources: witnesses[phase0.Checkpoint]{learned: learned}, doubted: make(chan struct{}, 1)}
}

// run asks the beacon node whenever check is in doubt, until ctx ends.
func (s *sourceJudge) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.doubted:
			_, _ = s.fetch(ctx)
			await.Sleep(ctx, s.spec.SlotDuration/8)
		}
	}
}

func (s *sourceJudge) fetch(ctx context.Context) (*phase0.AttestationData, error) {
	var question int
	s.update(func() { s.asked++; question = s.asked })
	giveUp := func() { s.update(func() { s.unanswered = true }) }
	defer time.AfterFunc(s.patience(), giveUp).Stop()
	data, err := s.ask(ctx, s.slot)
	if err != nil {
		giveUp()
		return nil, err
	}
	s.update(func() {
		if s.own == nil || question == s.asked {
			s.own = data.Source
		}
	})
	return data, nil
}

func (s *sourceJudge) update(change func()) {
	s.mu.Lock()
	change()
	s.mu.Unlock()
	s.learned.Raise()
}

func (s *sourceJudge) check(proposer int, source phase0.Checkpoint) error {
	vouchedFor := s.othersVouch(s.sources.add(proposer, source))
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.own != nil && *s.own == source || s.own == nil && s.unanswered && vouchedFor {
		return nil
	}
	// The others have seen a block that this operator has not. Its beacon node may have the source
	// long before the deadline or, if it was behind when it was asked, have caught up.
	if (vouchedFor || proposer == theCluster) && (s.asked == 0 || s.own != nil) {
		select {
		case s.doubted <- struct{}{}:
		default:
		}
	}
	if s.own != nil {
		return notYetError(fmt.Sprintf("its source is %s in epoch %d, and this operator's beacon node has %s in epoch %d",
			source.Root, source.Epoch, s.own.Root, s.own.Epoch))
	}
	return notYetError("neither this operator's beacon node nor enough other operators confirmed its source")
}
