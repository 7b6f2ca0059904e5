package duties

import (
	"context"
	"fmt"
	"maps"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// maxDifferences bounds the keys that one peer's bundle can have fetched.
const maxDifferences = 2048

// tallies is a bundle's votes, by committee.
type tallies map[uint64]eth.Votes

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
	own     await.Future[tallies]
	// cases has room for one from each operator.
	cases chan forgeryCase

	mu       sync.Mutex
	findings map[string]error
}

type forgeryCase struct {
	bundle    string
	differing []eth.Votes
}

func newForgeryJudge(j *job, e electorate, learned *await.Signal) *forgeryJudge {
	return &forgeryJudge{job: j, electorate: e, learned: learned, cases: make(chan forgeryCase, j.config.Operators), findings: map[string]error{}}
}

// check returns nil if the peer has genuine votes for each committee that this operator has votes
// for, and a notYetError if they are not known to be forged.
func (f *forgeryJudge) check(bundle string, peers tallies) error {
	own, fetched := f.own.Peek()
	if !fetched {
		return notYetError("this operator has no votes to compare it with")
	}
	var differing []eth.Votes
	var doubt error
	differences := 0
	for committee, known := range own {
		switch v, present := peers[committee]; {
		case !present:
			doubt = notYetError("it leaves out a committee")
		case len(v.Bits) != len(known.Bits):
			return forged(committee)
		case len(v.Differences(known)) > 0:
			differing, differences = append(differing, v), differences+len(v.Differences(known))
		case v.Signature != known.Signature:
			return forged(committee)
		}
	}
	if differences > maxDifferences {
		return notYetError("its votes differ too much from this operator's to be verified")
	} else if len(differing) == 0 {
		return doubt
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, begun := f.findings[bundle]; !begun {
		f.findings[bundle] = notYetError("its votes were still being verified")
		f.cases <- forgeryCase{bundle, differing}
	}
	if finding := f.findings[bundle]; finding != nil {
		return finding
	}
	return doubt
}

// run verifies the cases in turn, so that the beacon node is asked nothing twice.
func (f *forgeryJudge) run(ctx context.Context) {
	seats := sync.OnceValues(func() (beacon.Seats, error) { return f.seats(ctx, f.slot) })
	keys := map[phase0.ValidatorIndex]phase0.BLSPubKey{}
	for {
		select {
		case <-ctx.Done():
			return
		case c := <-f.cases:
			members, _ := seats() // Without them nothing can be verified.
			finding := f.verify(ctx, c.differing, members, keys)
			f.mu.Lock()
			f.findings[c.bundle] = finding
			f.mu.Unlock()
			f.learned.Raise()
		}
	}
}

func (f *forgeryJudge) verify(ctx context.Context, differing []eth.Votes, seats beacon.Seats, keys map[phase0.ValidatorIndex]phase0.BLSPubKey) error {
	const unverified = notYetError("this operator's beacon node did not give the keys of its voters")
	own, _ := f.own.Peek()
	var unknown []phase0.ValidatorIndex
	for _, v := range differing {
		members := seats[v.Committee]
		if len(members) == 0 {
			return unverified
		}
		for _, seat := range v.Differences(own[v.Committee]) {
			if seat >= len(members) {
				return forged(v.Committee)
			} else if _, known := keys[members[seat]]; !known {
				unknown = append(unknown, members[seat])
			}
		}
	}
	fetched, err := f.keys(ctx, unknown)
	if err != nil {
		return unverified
	}
	maps.Copy(keys, fetched)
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
