package rules

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// maxParts is the number of committees in a mainnet slot.
const maxParts = 64

// Part is one committee's aggregate, or one sync subcommittee's contribution.
type Part interface {
	*eth.Aggregate | *altair.SyncCommitteeContribution
	eth.Container
}

// Bundle is what aggregators agree on: a part for each committee, so that one instance serves any
// number of validators. It is encoded as each part's SSZ form behind its length.
type Bundle[P Part] struct {
	Parts   map[uint64]P
	Votes   Tally
	encoded []byte
}

// Bundles is the rule for a slot's aggregates, or its contributions.
type Bundles[P Part] struct {
	Spec *eth.Spec
	// Vote is the attestation data that the cluster decided.
	Vote *phase0.AttestationData
	// Committees are those in which the cluster has an aggregator.
	Committees []uint64
	Due        time.Duration
}

// UsuallyAgree is false: each beacon node has heard other votes.
func (Bundles[P]) UsuallyAgree() bool { return false }

// Bundle puts parts together.
func (r Bundles[P]) Bundle(parts ...P) (*Bundle[P], error) {
	var bundle []byte
	for _, part := range parts {
		encoded, err := r.Spec.Encode(part)
		if err != nil {
			return nil, err
		}
		bundle = append(binary.LittleEndian.AppendUint32(bundle, uint32(len(encoded))), encoded...)
	}
	return r.Decode(bundle)
}

// Encode gives the form that Decode reads.
func (Bundles[P]) Encode(b *Bundle[P]) ([]byte, error) { return b.encoded, nil }

// Decode reads a bundle of at least one part.
func (r Bundles[P]) Decode(encoded []byte) (*Bundle[P], error) {
	b := &Bundle[P]{Parts: map[uint64]P{}, Votes: Tally{}, encoded: encoded}
	for rest := encoded; len(rest) > 0 || len(b.Parts) == 0; {
		if len(rest) < 4 || len(b.Parts) == maxParts || uint64(binary.LittleEndian.Uint32(rest)) > uint64(len(rest)-4) {
			return nil, errors.New("it is malformed")
		}
		end, part := 4+int(binary.LittleEndian.Uint32(rest)), newPart[P]()
		if err := r.Spec.Decode(part, rest[4:end]); err != nil {
			return nil, err
		}
		votes, err := r.VotesOf(part)
		if err != nil {
			return nil, err
		} else if b.Parts[votes.Committee] != nil {
			return nil, errors.New("it has a committee twice")
		}
		b.Parts[votes.Committee], b.Votes[votes.Committee], rest = part, votes, rest[end:]
	}
	return b, nil
}

func newPart[P Part]() P {
	if part, ok := eth.Container(new(eth.Aggregate)).(P); ok {
		return part
	}
	return eth.Container(new(altair.SyncCommitteeContribution)).(P)
}

// VotesOf reads a part, which must hold one committee's votes for what the cluster decided.
func (r Bundles[P]) VotesOf(part P) (eth.Votes, error) {
	switch p := eth.Container(part).(type) {
	case *eth.Aggregate:
		committees := eth.Committees(p)
		if len(committees) == 1 && p.AggregationBits.Count() > 0 && eth.SameVote(p.Data, r.Vote) {
			return eth.Votes{Committee: uint64(committees[0]), Bits: p.AggregationBits, Signature: p.Signature}, nil
		}
	case *altair.SyncCommitteeContribution:
		hasVotes := slices.ContainsFunc(p.AggregationBits, func(b byte) bool { return b != 0 })
		if hasVotes && p.Slot == r.Vote.Slot && p.BeaconBlockRoot == r.Vote.BeaconBlockRoot {
			return eth.Votes{Committee: p.SubcommitteeIndex, Bits: p.AggregationBits, Signature: p.Signature}, nil
		}
	}
	return eth.Votes{}, errors.New("it has an aggregate that is not one committee's votes for the agreed data")
}

// Validate accepts whatever could be decoded: VotesOf has checked each part.
func (Bundles[P]) Validate(*Bundle[P], View[*Bundle[P]]) error { return nil }

// Support keeps a forged bundle from winning, which no beacon node would take. A whole and verified
// one is best, but after a while one that is neither is better than none.
func (r Bundles[P]) Support(p Proposal[*Bundle[P]], view View[*Bundle[P]], now time.Duration) error {
	if !slices.ContainsFunc(r.Committees, func(committee uint64) bool { return p.Value.Parts[committee] != nil }) {
		return errors.New("it has no committee with an aggregator of the cluster")
	}
	if view.believed(func(other *Bundle[P]) bool { return bytes.Equal(other.encoded, p.Value.encoded) }) {
		return nil
	}
	err := error(NotYet{Reason: "this operator has no votes to compare it with"})
	if view.Answer == Given {
		err = compare(p.Value.Votes, view.Own.Votes, p.Verified, p.Finding)
	}
	doubt, notYet := errors.AsType[NotYet](err)
	if !notYet {
		return err
	}
	if doubt.Until = r.Due + r.Spec.Scale(timing.Settle); now < doubt.Until {
		return doubt
	}
	return nil
}
