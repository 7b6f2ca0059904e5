package duties

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// errUnverified is the finding on votes that this operator has no means to verify.
var errUnverified = errors.New("its votes could not be verified")

// electorate says who may have voted, and on what.
type electorate struct {
	signingRoot phase0.Root
	seats       func(context.Context, phase0.Slot) (beacon.Seats, error)
	keys        func(context.Context, []phase0.ValidatorIndex) (map[phase0.ValidatorIndex]phase0.BLSPubKey, error)
}

// forgeryJudge keeps a bundle with a wrong signature from winning, which no beacon node would take.
// It trusts the votes that the own beacon node gave, and verifies how a peer's differ from them.
// Mostly they do not, and then it asks nothing.
type forgeryJudge struct {
	*job
	electorate
	learned *await.Signal
	// opens is when the own beacon node is asked.
	opens time.Time
	// own is set once the own beacon node has answered, with whatever it had.
	own await.Future[map[uint64]eth.Votes]

	mu       sync.Mutex
	findings map[string]error
	members  await.Future[beacon.Seats]
}

// check returns nil, errUnverified, the reason why the votes are forged, or a notYetError while it finds out.
func (f *forgeryJudge) check(bundle []byte, votes map[uint64]eth.Votes) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, begun := f.findings[string(bundle)]; !begun {
		key := string(bundle)
		f.findings[key] = notYetError("its votes were still being verified")
		f.running.Go(func() {
			finding := f.examine(votes)
			f.mu.Lock()
			f.findings[key] = finding
			f.mu.Unlock()
			f.learned.Raise()
		})
	}
	return f.findings[string(bundle)]
}

func (f *forgeryJudge) examine(votes map[uint64]eth.Votes) (finding error) {
	ctx, cancel := context.WithTimeout(f.ctx, max(0, time.Until(f.opens))+f.patience())
	defer cancel()
	own, _ := f.own.Get(ctx)
	var differing []eth.Votes
	for committee, v := range votes {
		switch known, fetched := own[committee]; {
		case !fetched:
			finding = errUnverified
		case len(v.Bits) != len(known.Bits):
			return errors.New("its votes are for a committee of another size")
		case len(v.Differences(known)) > 0:
			differing = append(differing, v)
		case v.Signature != known.Signature:
			return forged(committee)
		}
	}
	if len(differing) == 0 {
		return finding
	}
	if err := f.verify(ctx, differing, own); err != nil {
		return err
	}
	return finding
}

func (f *forgeryJudge) verify(ctx context.Context, differing []eth.Votes, own map[uint64]eth.Votes) error {
	seats, fetched := f.members.Peek()
	if !fetched {
		var err error
		if seats, err = f.seats(ctx, f.slot); err != nil {
			return errUnverified
		}
		f.members.Set(seats)
	}
	var voters []phase0.ValidatorIndex
	for _, v := range differing {
		members := seats[v.Committee]
		if len(members) == 0 {
			return errUnverified
		}
		for _, seat := range v.Differences(own[v.Committee]) {
			if seat >= len(members) {
				return forged(v.Committee)
			}
			voters = append(voters, members[seat])
		}
	}
	keys, err := f.keys(ctx, voters)
	if err != nil {
		return errUnverified
	}
	for _, v := range differing {
		if !v.Genuine(own[v.Committee], f.signingRoot, func(seat int) phase0.BLSPubKey { return keys[seats[v.Committee][seat]] }) {
			return forged(v.Committee)
		}
	}
	return nil
}

func forged(committee uint64) error {
	return fmt.Errorf("its signature is not that of the votes that it names in committee %d", committee)
}
