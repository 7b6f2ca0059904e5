package rules

import (
	"fmt"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// maxDifferences bounds the keys that one peer's bundle can have fetched.
const maxDifferences = 2048

// Tally is a bundle's votes, by committee. An operator trusts the votes that its own beacon node gave,
// and verifies only how a peer's differ from them. Mostly they do not.
type Tally map[uint64]eth.Votes

// compare returns nil if the peer has genuine votes for each committee that this operator has votes
// for, and NotYet while they are not known to be forged.
func compare(peers, own Tally, verified bool, finding error) (doubt error) {
	differences := 0
	for committee, known := range own {
		switch votes, present := peers[committee]; {
		case !present:
			doubt = NotYet{Reason: "it leaves out a committee"}
		case len(votes.Bits) != len(known.Bits):
			return forged(committee)
		case len(votes.Differences(known)) > 0:
			differences += len(votes.Differences(known))
		case votes.Signature != known.Signature:
			return forged(committee)
		}
	}
	switch {
	case differences > maxDifferences:
		return NotYet{Reason: "its votes differ too much from this operator's to be verified"}
	case differences > 0 && !verified:
		return NotYet{Reason: "its votes were still being verified", Verify: true}
	case finding != nil:
		return finding
	}
	return doubt
}

// Voters lists the validators whose votes are in only one of the two tallies. Seats has the members of
// each committee.
func Voters(peers, own Tally, seats map[uint64][]phase0.ValidatorIndex) (voters []phase0.ValidatorIndex, _ error) {
	for committee, known := range own {
		votes, present := peers[committee]
		if !present {
			continue
		}
		for _, seat := range votes.Differences(known) {
			switch members := seats[committee]; {
			case len(members) == 0:
				return nil, NotYet{Reason: "this operator's beacon node did not name its voters"}
			case seat >= len(members):
				return nil, forged(committee)
			default:
				voters = append(voters, members[seat])
			}
		}
	}
	return voters, nil
}

// Genuine verifies the peer's signatures, given the keys of all that Voters listed.
func Genuine(peers, own Tally, signingRoot phase0.Root,
	seats map[uint64][]phase0.ValidatorIndex, keys map[phase0.ValidatorIndex]phase0.BLSPubKey,
) error {
	for committee, known := range own {
		keyOf := func(seat int) phase0.BLSPubKey { return keys[seats[committee][seat]] }
		if votes, present := peers[committee]; present && !votes.Genuine(known, signingRoot, keyOf) {
			return forged(committee)
		}
	}
	return nil
}

func forged(committee uint64) error {
	return fmt.Errorf("its signature is not that of the votes that it names in committee %d", committee)
}
